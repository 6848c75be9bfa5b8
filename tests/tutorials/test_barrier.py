import matplotlib.pyplot as plt


def test_barrier(run_tutorial, tmp_path):
    result = run_tutorial("barrier")

    errors, fits = result["errors"], result["fits"]
    assert errors["inside"] < min(0.1 * result["truth"].std(), errors["around"] / 2)
    assert fits["inside"].log_likelihood > fits["around"].log_likelihood + 50
    variances = result["variances"]
    assert variances[True].max() > 5 * variances[True].min()
    assert (variances["local"] - 1).abs().max() < 0.01
    for name in ["barrier", "barrier_variance"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
