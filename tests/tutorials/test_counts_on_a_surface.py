import runpy
from pathlib import Path

import pytest

TUTORIAL = Path(__file__).resolve().parents[2] / "tutorials" / "counts_on_a_surface.py"


def test_the_counts_recover_the_rate(tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    result = runpy.run_path(str(TUTORIAL))
    pyplot.close("all")

    assert result["error"] < 0.5 * result["log_rate"].std()
    assert result["coverage"] > 0.88
    assert 0.75 < result["model"].density.range < 3
    assert (result["log_rate"][result["above"] > 0.9].exp() > 3).double().mean() > 0.9
    assert (tmp_path / "output" / "counts.png").stat().st_size > 10_000
