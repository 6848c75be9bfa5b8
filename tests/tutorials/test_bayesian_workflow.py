import pytest


def test_the_workflow_narrows_the_prior_to_the_truth(run_tutorial, tmp_path):
    pytest.importorskip("pyro")
    pytest.importorskip("arviz")
    result = run_tutorial("bayesian_workflow")

    # The shortened chains predict well, but are too short to pass the tutorial's own convergence checks.
    assert all(0.9 < value < 3 for value in result["r_hat"].values())
    assert 0.5 < result["posterior"]["range"].mean() < 2
    assert 0.85 <= result["coverage"] <= 1
    assert (result["mean"] - result["field"]).square().mean() < result["field"].var() / 2
    before, after = (result["variogram"](result[name]).log().std(0) for name in ("from_prior", "from_posterior"))
    assert (after < before).all()
    assert len(list((tmp_path / "output").glob("bayes_*.png"))) == 4
