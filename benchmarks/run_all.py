"""Every benchmark, on an idle machine. `--data` names the folder of real data.

Timings run one after another. The statistical checks come last, and share the cores with one thread each. The release
that some scripts compare with is taken from git, unless `--against` names a checkout.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from zipfile import ZipFile

from harness import ONE_THREAD, ROOT, options

RELEASE = "b988e37"
TIMINGS = """sampling DATA, volumes, predictions, cortex_posterior DATA, argo_metric DATA, router, surveys DATA AGAINST,
    rain_posterior DATA AGAINST, first_run, processes, growth, metric_gradient, variance, million, everyday DATA, terms,
    tenfold, responses, nuts, real_meshes DATA, ordering DATA, polygons DATA, cortex DATA, satellite DATA,
    satellite_metric DATA, argo DATA, clouds DATA, piemonte DATA, pacific DATA, time_routes DATA,
    curves --parts costs, totals DATA --parts million local first"""
CHECKS = """notes --posteriors 0, notes --sound 0 --only, ranks, totals DATA --parts chain coverage cod,
    curves DATA --parts bands parana, mesh_error --seeds 21, routes, composite, calibration, anisotropy, pcod DATA"""
IN_CPU_SECONDS = ("router", "curves", "totals")


def release_in(folder):
    """The folder with the release's package in it, or None if git does not have that."""
    archive = Path(folder, "release.zip")
    if subprocess.run(["git", "archive", "--output", archive, RELEASE, "gpmanifold"], cwd=ROOT).returncode:
        return None
    with ZipFile(archive) as files:
        files.extractall(folder)
    return folder


def run(command, words, environment):
    """Whether a script succeeded. Its output is printed in one piece."""
    (name, *rest), start = command.split(), time.perf_counter()
    line = [sys.executable, ROOT / "benchmarks" / f"{name}.py", *(each for w in rest for each in words.get(w, [w]))]
    done = subprocess.run(line, env=os.environ | environment, stdout=subprocess.PIPE, text=True)
    print(f"{done.stdout}{name}.py took {time.perf_counter() - start:.0f} s\n", flush=True)
    return not done.returncode


arguments = options(__doc__)
timings, checks = ([command.strip() for command in text.split(",")] for text in (TIMINGS, CHECKS))
with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
    against = arguments.against or release_in(folder)
    words = {"DATA": ["--data", arguments.data, *["--no-peer"] * arguments.no_peer]}
    words["AGAINST"] = ["--against", against] if against else []
    results = [run(command, words, ONE_THREAD if command.split()[0] in IN_CPU_SECONDS else {}) for command in timings]
    results += pool.map(lambda command: run(command, words, ONE_THREAD), checks)
failed = [command for command, passed in zip(timings + checks, results, strict=True) if not passed]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
