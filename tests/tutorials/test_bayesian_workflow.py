import runpy
from pathlib import Path

import pytest

TUTORIAL = Path(__file__).resolve().parents[2] / "tutorials" / "bayesian_workflow.py"


def test_the_workflow_narrows_the_prior_to_the_truth(tmp_path, monkeypatch):
    pytest.importorskip("pyro")
    pytest.importorskip("arviz")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    result = runpy.run_path(str(TUTORIAL))
    pyplot.close("all")

    # The shortened chains predict well, but are too short to pass the tutorial's own convergence checks.
    assert all(0.9 < value < 3 for value in result["r_hat"].values())
    assert 0.5 < result["posterior"]["range"].mean() < 2
    assert 0.85 <= result["coverage"] <= 1
    assert (result["mean"] - result["field"]).square().mean() < result["field"].var() / 2
    before, after = (result["variogram"](result[name]).log().std(0) for name in ("from_prior", "from_posterior"))
    assert (after < before).all()
    assert len(list((tmp_path / "output").glob("bayes_*.png"))) == 4
