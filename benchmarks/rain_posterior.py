"""A posterior with ridges and two modes, in CPU seconds on one thread. `--against` names another checkout to run too.

Paraná's rain is gamma, with a field whose β is free, and a Matérn term along the distance from the sea with ν = 0.5.
Two simulated sets at fewer of the gauges follow.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from euclidean import exact_data
from harness import cpu_timed, data_file, in_each_checkout, parser_for, report

import gpmanifold as gm

AT = ["lon", "lat"]


def simulated(table, count, length, nu):
    rng = np.random.default_rng(count)
    table = table.drop_duplicates(AT).sample(count, random_state=0)
    predictor = 2 + 0.25 * exact_data(table[AT].to_numpy(), length, nu, 1e-6, rng) + 0.4 * np.exp(-table.sea / 80)
    return table.assign(rain=rng.gamma(15, np.exp(predictor) / 15))


def fitted(table):
    space, sea = gm.meshes.around(table[AT], edge=0.25), gm.meshes.around(table[["sea"]])
    terms = {"space": gm.Term(space, AT), "sea": gm.Term(sea, ["sea"])}
    return gm.fit(terms, table, "rain", likelihood="gamma", fixed={"sea.nu": 0.5}, progress=False)


def measure(table):
    warnings.simplefilter("ignore")
    cases = {
        "Paraná, 604 gauges": table,
        "300 simulated, a range of 1°, ν = 1.5": simulated(table, 300, 1.0, 1.5),
        "200 simulated, a range of 3°, ν = 0.5": simulated(table, 200, 3.0, 0.5),
    }
    for label, rows in cases.items():
        posterior, seconds = cpu_timed(fitted(rows).posterior, progress=False)
        report(label, f"{seconds:.0f} s, {posterior.summary().splitlines()[0]}")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    table = pd.read_csv(data_file(arguments, "parana_january.csv"))
    measure(table) if arguments.inside else in_each_checkout(arguments)
