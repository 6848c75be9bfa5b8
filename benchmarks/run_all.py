"""Every benchmark, one process after another. Options are passed on. Keep the machine idle meanwhile."""

import subprocess
import sys
from pathlib import Path

NAMES = (
    "sampling processes growth metric_gradient variance real_meshes cortex satellite argo million routes calibration "
    "nuts pcod"
)

failed = [
    name
    for name in NAMES.split()
    if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]]).returncode
]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
