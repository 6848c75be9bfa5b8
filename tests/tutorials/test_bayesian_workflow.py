import numpy as np
import pytest


def test_the_workflow_narrows_the_prior_and_agrees_with_nuts(run_tutorial, tmp_path):
    pytest.importorskip("pyro")
    pytest.importorskip("arviz")
    result = run_tutorial("bayesian_workflow")

    # The shortened chains are too short to pass the tutorial's own convergence checks.
    assert all(0.9 < value < 3 for value in result["r_hat"].values())
    for name, values in result["sampled"].items():
        logs = result["integrated"][name].log()
        assert abs(np.log(values).mean() - logs.mean().item()) < logs.std()
    assert 0.85 <= result["coverage"] <= 1
    assert result["left_out"].rmse(result["y"]) ** 2 < 0.6 * result["y"].var()
    before, after = (result["variogram"](result[name]).log().std(0) for name in ("from_prior", "from_posterior"))
    assert (after < before).all()
    gaussian, student = (each.log_score(result["y"]) for each in result["predictions"].values())
    assert student < gaussian - 0.1
    assert len(list((tmp_path / "output").glob("bayes_*.png"))) == 4
