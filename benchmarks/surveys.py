"""sdmTMB's models of Pacific cod, in CPU seconds on one thread. `--against` names another checkout to run them too.

All are Tweedie, with β = 1 and one range. Each is also fitted to two sets of simulated catches: over short waves at
half the tows, and over long waves at two thirds of them.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from harness import data_file, describe, in_each_checkout, parser_for, report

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
SHARES = {0: 1, 60: 1 / 2, 250: 2 / 3}  # Of the tows, for each wavelength in km. At 0, the catches are the real ones.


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
    table = table[np.random.default_rng(0).random(len(table)) < SHARES[wavelength]]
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
        for wavelength in SHARES:
            fit, seconds = fit_case(name, arguments.data, wavelength)
            if seconds < 2:
                seconds = min(seconds, *(fit_case(name, arguments.data, wavelength)[1] for _ in range(2)))
            label = CASES[name][0] + (f", waves of {wavelength} km" if wavelength else "")
            report(label, f"{seconds:.2f} s, {fit._record.estimates.route}; {describe(fit)}")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    data_file(arguments, "pcod.csv")
    (measure if arguments.inside else in_each_checkout)(arguments)
