import matplotlib.pyplot as plt
import numpy as np


def test_space_time(run_tutorial, tmp_path):
    result = run_tutorial("space_time")

    parameters = result["fit"].parameters
    assert result["fit"].converged
    assert parameters["changing.ratio"] > 3 and abs(parameters["changing.angle"] - 90) > 80
    assert result["rmse"] < 0.25 * np.nanstd(result["celsius"])
    assert 0.88 < result["coverage"] < 0.99
    means = result["means"]
    assert (means.estimate - means.truth).abs().max() < 0.3
    assert means.truth.between(means.lower, means.upper).mean() >= 0.75
    assert result["held"].mean() >= 0.75
    assert np.mean(result["upper"] - result["lower"]) < 0.25 * result["truth"].mean()
    for name in ["space_time_maps", "space_time_total"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
