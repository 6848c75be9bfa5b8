import matplotlib.pyplot as plt
import pytest


def test_survey(run_tutorial, tmp_path):
    result = run_tutorial("survey")

    tows, tonnes, scores = result["tows"], result["tonnes"], result["scores"]
    assert result["fit"].converged
    assert result["low"] < (tows.kg == 0).mean() < result["high"]
    assert result["residuals"].std() == pytest.approx(1, abs=0.15)
    assert scores.AIC["with fields"] < scores.AIC["without fields"] - 20

    # The truth is the simulation's own sum over the cells.
    assert tonnes.truth.between(tonnes.lower, tonnes.upper).all()
    assert (tonnes.standard_error < 0.4 * tonnes.estimate).all()
    stormy = tonnes.loc[2021]
    assert abs(stormy.estimate - stormy.truth) < abs(stormy["mean catch"] - stormy.truth)
    assert result["lower"] < tonnes.truth[2024] / tonnes.truth[2019] - 1 < result["upper"]

    summed = (result["grid"].density * result["grid"].km2).groupby(result["grid"].year).sum() / 1000
    assert tonnes.estimate.to_numpy() == pytest.approx(summed.to_numpy(), rel=0.01)
    assert result["sides"][["estimate", "truth"]].sum().to_numpy() == pytest.approx([stormy.estimate, stormy.truth])
    for name in ["tows", "depth", "residuals", "map", "index"]:
        assert plt.imread(tmp_path / "output" / f"survey_{name}.png")[..., :3].std() > 0.05
