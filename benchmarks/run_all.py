"""Every benchmark, one process after another, on an idle machine. `--data` names the folder of real data."""

import subprocess
import sys
from pathlib import Path

SIMULATED = "sampling first_run processes growth metric_gradient variance million routes composite calibration nuts"
SIMULATED += " ranks"
SIMULATED += " mesh_error everyday terms anisotropy"
REAL = "real_meshes ordering polygons cortex satellite satellite_metric clouds piemonte pacific argo pcod"
REAL += " cortex_posterior"

failed = [
    name
    for names, options in ((SIMULATED, []), (REAL, sys.argv[1:]))
    for name in names.split()
    if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *options]).returncode
]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
