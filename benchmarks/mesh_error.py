"""What a mesh does to ν and to the log-likelihood, against the exact fit without a mesh; and what `fit` says of it."""

import argparse
import re
import warnings

import numpy as np
from euclidean import exact_data, exact_fit
from harness import report, timed

import gpmanifold as gm

COUNT, RANGE, NOISE = 2000, 0.25, 0.01

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nu", type=float, nargs="+", default=[0.5, 1.5])
parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22])
parser.add_argument("--edges", type=float, nargs="+", default=[0.04, 0.02, 0.012, 0.006])
parser.add_argument("--check-down-to", type=float, default=0.006, help="the shortest edge for `check_mesh`")
arguments = parser.parse_args()
warnings.simplefilter("ignore")


def measure(x, y, exact, edge, check):
    """It returns the edge that `fit` advises, if any."""
    mesh = gm.meshes.around(x, edge=edge)
    fit, seconds = timed(lambda: gm.fit(mesh, x, y, solver="iterative", progress=False))
    advice = re.search(r"too coarse.*edges of about ([\d.]*\d)", fit.summary())
    text = (
        f"ν {fit.nu:.2f} ({(fit.nu - exact.nu) / exact.nu_error:+.1f} s.e.), "
        f"{exact.log_likelihood - fit.log_likelihood:.1f} ± {fit.log_likelihood_error:.1f} short, "
        f"{f'advises {advice[1]}' if advice else 'no warning'}, {seconds:.1f} s"
    )
    if check:
        change, seconds = timed(fit.check_mesh)
        text += f"; check_mesh {change['log_likelihood']:+.1f}, β {change['beta']:+.1f} s.e., {seconds:.1f} s"
    report(f"  edge {edge}, {len(mesh.vertices):,} vertices", text)
    return advice and float(advice[1])


for nu in arguments.nu:
    for seed in arguments.seeds:
        x = np.random.default_rng(1000 + seed).random((COUNT, 2))
        y = exact_data(x, RANGE, nu, NOISE, seed)
        exact = exact_fit(x, y, RANGE, nu, NOISE)
        report(f"true ν {nu}, seed {seed}: no mesh", f"ν {exact.nu:.2f} ± {exact.nu_error:.2f}")
        advice = [measure(x, y, exact, edge, edge >= arguments.check_down_to) for edge in arguments.edges]
        if advice[0]:
            measure(x, y, exact, advice[0], False)
