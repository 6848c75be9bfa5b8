import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest


@pytest.fixture
def run_tutorial(tmp_path, monkeypatch):
    """Runs a tutorial, shortened and in `tmp_path`, and returns its variables."""
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield lambda name: runpy.run_path(str(Path(__file__).parents[2] / "tutorials" / f"{name}.py"))
    plt.close("all")
