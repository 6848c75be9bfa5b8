import matplotlib.pyplot as plt
import pytest


def test_training_loop(run_tutorial, tmp_path):
    result = run_tutorial("training_loop")

    assert result["best_error"] < result["network_error"] < 0.2
    assert result["kappa"] == pytest.approx(result["true_kappa"], rel=0.15)
    assert result["beta"] == pytest.approx(result["true_beta"], rel=0.1)
    errors = result["errors"]
    assert (errors["network"] < 0.8 * errors["constant guess"]).all()
    assert (errors["maximum likelihood"] < 0.8 * errors["constant guess"]).all()
    fields, prior_at = result["fields"], result["prior_at"]
    for other in (result["truth"], result["inferred"]):
        assert (prior_at(result["likeliest"]).log_prob(fields) > prior_at(other).log_prob(fields) - 1e-3).all()
    for name in ["training_network", "training_parameters", "training_inference"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
