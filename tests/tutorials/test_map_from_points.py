import matplotlib.pyplot as plt
import pytest


def test_map_from_points(run_tutorial, tmp_path):
    result = run_tutorial("map_from_points")

    fit, y, truth = result["fit"], result["y"], result["height"][result["held_out"]]
    assert fit.converged
    assert (fit.coefficients[1:] > 0).all()
    assert result["predicted"].rmse(truth) < 0.6 * truth.std()
    assert 0.9 < result["predicted"].coverage(truth) < 0.97
    assert result["left_out"].rmse(y) == pytest.approx(result["predicted"].rmse(truth), rel=0.15)
    assert result["errors"][y < 0].std() < 1 < result["errors"][y > 500].std()
    land = result["mesh"].projector(result["places"]) @ result["land"]
    assert ((land.numpy() > 0.5) == (result["height"] > 0)).mean() > 0.75
    assert result["from_mean"] < result["shares"].mean()
    scores = result["scores"]
    (_, crps, _, _), (_, _, width, _), (*_, coverage) = (scores[key] for key in scores if key[1] == "one field")
    assert scores["everywhere", "two fields"][1] < crps
    assert scores["at sea", "two fields"][2] < 0.6 * width and scores["at sea", "two fields"][3] > 0.9
    assert scores["above 500 m", "two fields"][3] > coverage + 0.05
    for name in ["map", "map_mesh", "map_checks", "map_better"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
