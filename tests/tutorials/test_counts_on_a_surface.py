def test_the_counts_recover_the_rate(run_tutorial, tmp_path):
    result = run_tutorial("counts_on_a_surface")

    assert result["error"] < 0.5 * result["log_rate"].std()
    assert result["coverage"] > 0.88
    assert 0.75 < result["model"].density.range < 3
    assert (result["log_rate"][result["above"] > 0.9].exp() > 3).double().mean() > 0.9
    assert (tmp_path / "output" / "counts.png").stat().st_size > 10_000
