import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

TUTORIAL = Path(__file__).resolve().parents[2] / "tutorials" / "training_loop.py"


def test_training_loop(tmp_path, monkeypatch):
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    result = runpy.run_path(str(TUTORIAL))
    plt.close("all")

    assert result["best_error"] < result["network_error"] < 0.2
    assert result["kappa"] == pytest.approx(result["true_kappa"], rel=0.15)
    assert result["beta"] == pytest.approx(result["true_beta"], rel=0.1)
    for name in ["training_network", "training_parameters"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
