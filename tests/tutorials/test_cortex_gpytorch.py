import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

TUTORIAL = Path(__file__).resolve().parents[2] / "tutorials" / "cortex_gpytorch.py"


def test_cortex_gpytorch(tmp_path, monkeypatch):
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    result = runpy.run_path(str(TUTORIAL))
    plt.close("all")

    assert result["log_likelihood"] == pytest.approx(-212.2, abs=0.5)
    assert result["rmse"] == pytest.approx(0.361, abs=0.01)
    assert result["model"].mean_module.constant.item() == pytest.approx(result["train_y"].mean().item())
    assert result["stddev"][result["train"]].mean() < 0.7 * result["stddev"][result["test"]].mean()
    for name in ["cortex"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
