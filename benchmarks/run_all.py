"""Every benchmark, one process after another, on an idle machine. `--data` names the folder of real data."""

import subprocess
import sys
import time
from pathlib import Path

SIMULATED = """sampling first_run processes growth metric_gradient variance million everyday terms tenfold routes
    router notes responses composite calibration anisotropy mesh_error nuts ranks"""
REAL = """real_meshes ordering polygons cortex cortex_posterior satellite satellite_metric argo argo_metric clouds
    piemonte pacific time_routes pcod surveys curves totals"""

failed = []
for names, options in ((SIMULATED, []), (REAL, sys.argv[1:])):
    for name in names.split():
        start = time.perf_counter()
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *options]).returncode:
            failed.append(name)
        print(f"{name}.py took {time.perf_counter() - start:.0f} s\n", flush=True)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
