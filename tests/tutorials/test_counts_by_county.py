import matplotlib.pyplot as plt
import pytest


def test_counts_by_county(run_tutorial, tmp_path):
    result = run_tutorial("counts_by_county")

    fit, table, counties, rate = (result[name] for name in ("fit", "table", "counties", "rate"))
    assert fit.converged
    assert counties.area.sum() == pytest.approx(126_000, rel=0.03)  # North Carolina's land, in km².
    assert fit.predict(table, scale="response").mean.sum() == pytest.approx(table.deaths.sum(), rel=0.02)
    assert rate.mean.std() < 0.6 * counties.SIDR79.std()
    assert result["residuals"].std() == pytest.approx(1, abs=0.2)
    together, singly = result["together"] >= 0.9, result["singly"] >= 0.9
    assert 0 < together.sum() < singly.sum() and singly[together].all()
    for name in ["counts_residuals", "counts_map"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
