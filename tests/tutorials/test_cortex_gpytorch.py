import matplotlib.pyplot as plt
import pytest


def test_cortex_gpytorch(run_tutorial, tmp_path):
    result = run_tutorial("cortex_gpytorch")

    assert result["log_likelihood"] == pytest.approx(-212.2, abs=0.5)
    assert result["rmse"] == pytest.approx(0.361, abs=0.01)
    assert result["model"].mean_module.constant.item() == pytest.approx(result["train_y"].mean().item())
    density = result["model"].covar_module.base_kernel.density
    assert density.kappa.item() == pytest.approx(0.066, abs=0.01)  # Trained from 0.1,
    assert density.beta.item() == pytest.approx(0.955, abs=0.025)  # and from 1.
    assert result["stddev"][result["train"]].mean() < 0.7 * result["stddev"][result["test"]].mean()
    for name in ["cortex"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
