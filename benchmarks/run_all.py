"""Every benchmark, one process after another, on an idle machine. `--data` names the folder of real data."""

import subprocess
import sys
from pathlib import Path

SIMULATED = """sampling first_run processes growth metric_gradient variance million everyday terms routes composite
    calibration anisotropy mesh_error nuts ranks"""
REAL = """real_meshes ordering polygons cortex cortex_posterior satellite satellite_metric argo argo_metric clouds
    piemonte pacific pcod"""

failed = [
    name
    for names, options in ((SIMULATED, []), (REAL, sys.argv[1:]))
    for name in names.split()
    if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *options]).returncode
]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
