"""Run the four experiments of Lang and Pereira, and write their figures and tables into the docs."""

import argparse
import json
import os
import platform
import re
import time
from pathlib import Path

import numpy as np
import torch

import gpmanifold as gm

from . import experiments as ex
from . import figures, tables

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "output" / "paper.json"


def truncation():
    orders, harmonics = [100, 1000, 10_000, 50_000, 100_000], gm.Laplacian.spherical_harmonics(999)
    return [{"sizes": orders, "errors": ex.truncation_errors(case, orders, harmonics)} for case in ex.SPHERE_CASES]


def lumped():
    return ex.sphere_errors(ex.SPHERE_CASES, range(3, 8), "lumped", timed=True)


def consistent():
    return ex.sphere_errors(ex.SPHERE_CASES, range(3, 8), "consistent", series_up_to=6, timed=True)


def hyperboloid():
    return ex.hyperboloid_errors(ex.HYPERBOLOID_CASE, [64, 90, 128, 180, 256, 360], 684)


def polynomial():
    degrees = np.geomspace(4, 4096, 41).round().astype(int).tolist()
    return [
        {"harmonic_degree": top, "degrees": degrees, "errors": ex.polynomial_errors(ex.POLYNOMIAL_CASE, top, degrees)}
        for top in (31, 99, 316, 999)
    ]


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    threads = torch.get_num_threads()
    return (
        f"{model[1] if model else platform.machine()}, {threads} of {os.cpu_count()} cores, torch {torch.__version__}"
    )


def run():
    results = {"machine": machine()}
    for experiment in (truncation, lumped, consistent, hyperboloid, polynomial):
        start = time.process_time()
        results[experiment.__name__] = experiment()
        print(f"{experiment.__name__}: {time.process_time() - start:.0f} s of CPU", flush=True)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redraw", action="store_true", help="use the numbers that the last run saved")
    if not parser.parse_args().redraw:
        RESULTS.parent.mkdir(exist_ok=True)
        RESULTS.write_text(json.dumps(run()))
    results = json.loads(RESULTS.read_text())
    figures.draw(results, ROOT / "docs" / "images")
    tables.write(results, ROOT / "docs" / "experiments.md")


if __name__ == "__main__":
    main()
