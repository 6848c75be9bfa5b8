import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.skipif(find_spec("botorch") is None, reason="BoTorch is not installed")
def test_botorch_finds_the_peak_among_the_vertices():
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(here.parent), *sys.path])}
    result = subprocess.run(
        [sys.executable, here / "botorch_search.py"], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    start, end = map(float, result.stdout.split())
    assert start < 0.9
    assert end == 1
