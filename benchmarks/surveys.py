"""sdmTMB's models of Pacific cod, in CPU seconds on one thread. `--against` names another checkout to run them too.

All are Tweedie, with β = 1 and one range. `--simulated` replaces the catches by two other sets at the same tows,
one with a short range and one with a long one.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import describe, report

import gpmanifold as gm

AT, DEPTH = ["X", "Y"], ["depth_scaled", "depth_scaled2"]
# The description, the tows, the mesh, the dynamics of a second field, and the covariates.
CASES = {
    "small": ("One field, 76 vertices", "pcod_2011.csv", "pcod_mesh_2011_fem.npz", None, DEPTH),
    "yearly": ("A field and yearly ones, 205 vertices", "pcod.csv", "pcod_cutoff10.npz", "independent", ["season"]),
    "ar1": ("A field and an AR(1) one, 205 vertices", "pcod.csv", "pcod_cutoff10.npz", "ar1", DEPTH),
    "ar1_fine": ("A field and an AR(1) one, 1,084 vertices", "pcod.csv", "pcod_cutoff3.npz", "ar1", DEPTH),
    "around": ("A field and yearly ones, on the default mesh", "pcod.csv", None, "independent", ["season"]),
}


def simulated_catches(table, wavelength):
    """Compound Poisson–gamma catches over random waves, of which one part changes from survey to survey."""
    rng = np.random.default_rng(wavelength)
    phases = table[AT].to_numpy() @ rng.normal(0, 2 * np.pi / wavelength, (2, 60))
    own = rng.uniform(0, 2 * np.pi, (table.survey.max() + 1, 60)).cumsum(0)[table.survey] / 6
    mean = np.exp((np.cos(phases + rng.uniform(0, 2 * np.pi, 60)).sum(1) + np.cos(phases + own).sum(1)) / 6)
    return rng.gamma(rng.poisson(np.sqrt(mean)), 30 * np.sqrt(mean))


def fit_case(name, data, wavelength):
    _, tows, shape, dynamics, covariates = CASES[name]
    table = pd.read_csv(data / tows)
    table = table.assign(survey=np.unique(table.year, return_inverse=True)[1], season=table.year.astype("category"))
    y = simulated_catches(table, wavelength) if wavelength else table.density
    start, shared = time.process_time(), gm.Matern()
    saved = shape and np.load(data / shape)
    mesh = gm.Mesh(saved["vertices"], saved["faces"]) if shape else gm.meshes.around(table[AT])
    terms = {"space": gm.Term(mesh, AT, density=shared)}
    if dynamics:
        terms["years"] = gm.Term(mesh, AT, density=shared, over="survey", dynamics=dynamics)
    fit = gm.fit(terms, table, y, covariates=covariates, likelihood="tweedie", fixed={"beta": 1})
    return fit, time.process_time() - start


def measure(arguments):
    warnings.simplefilter("ignore")
    for name in ("small", "yearly"):  # These load the machine code.
        fit_case(name, arguments.data, 0)
    for name in arguments.cases:
        for wavelength in (60, 250) if arguments.simulated else (0,):
            fit, seconds = fit_case(name, arguments.data, wavelength)
            label = CASES[name][0] + (f", waves of {wavelength} km" if wavelength else "")
            report(label, f"{seconds:.2f} s, {fit._record.estimates.route}; {describe(fit)}")


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=root.parent / "shared" / "data", help="the folder of real data")
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_known_args()[0]
    if not (arguments.data / "pcod.csv").exists():
        print(f"skipped: pcod.csv is not in {arguments.data}")
    elif arguments.inside:
        measure(arguments)
    else:
        for checkout in filter(None, (root, arguments.against)):
            print(f"At {checkout}:", flush=True)
            threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(checkout)}
            subprocess.run([sys.executable, __file__, "--inside", *sys.argv[1:]], env=os.environ | threads, check=True)
