"""The route that `solver="auto"` takes against the forced ones, over a seeded sweep of models, in CPU seconds.

A forced fit is stopped once it has taken as long as the automatic one, since it can then no longer be the faster.
One with a Monte Carlo error does not count.
"""

import argparse
import signal
import time
import warnings

import numpy as np
import torch
from harness import report, warm_up

import gpmanifold as gm

TIMES = 8
STRUCTURES = {
    "a field": lambda field: {"space": field()},
    "a field and groups": lambda field: {"space": field(), "boats": gm.Groups("boat")},
    "a field and a varying slope": lambda field: {"space": field(), "slope": field(by="depth")},
    "yearly fields": lambda field: {"years": field(over="year")},
    "a field and yearly ones": lambda field: {"space": field(), "years": field(over="year")},
    "an AR(1) field": lambda field: {"years": field(over="year", dynamics="ar1")},
    "a field and an AR(1) one": lambda field: {"space": field(), "years": field(over="year", dynamics="ar1")},
}


class TooSlow(BaseException):
    """A forced fit has taken as long as the automatic one."""


def waves(rng, points):
    """A smooth random function with a variance of about 1."""
    phases = points @ rng.normal(0, 6, (points.shape[1], 50)) + rng.uniform(0, 2 * np.pi, 50)
    return np.cos(phases).sum(1) / 5


def model(seed, most_rows, most_vertices):
    """A description, and a function that fits the model with a given solver."""
    rng = np.random.default_rng(seed)
    structure = list(STRUCTURES)[seed % len(STRUCTURES)]
    rows, vertices = (int(np.exp(rng.uniform(np.log(150), np.log(most)))) for most in (most_rows, most_vertices))
    dim, likelihood = (3 if rng.random() < 0.15 else 2), str(rng.choice(["gaussian", "poisson"]))
    beta = 1.0 if dim == 3 else float(rng.choice([1.0, 1.0, 1.5]))
    side = round(vertices ** (1 / dim))
    mesh = gm.meshes.rectangle(side) if dim == 2 else gm.meshes.box(side)
    at, year = rng.uniform(0.1, 0.9, (rows, dim)), rng.integers(TIMES, size=rows)
    table = {"at": at, "year": year, "depth": rng.normal(size=rows), "boat": rng.integers(30, size=rows)}
    yearly = np.cumsum([waves(rng, at) for _ in range(TIMES)], axis=0)[year, np.arange(rows)] / 3
    parts = {"space": waves(rng, at), "slope": waves(rng, at) * table["depth"] / 2, "years": yearly}
    parts["boats"] = rng.normal(0, 0.4, 30)[table["boat"]]

    def terms():
        shared = gm.Matern()
        return STRUCTURES[structure](lambda **options: gm.Term(mesh, "at", density=shared, **options))

    signal_ = sum(parts[name] for name in terms())
    y = rng.normal(signal_, 0.4) if likelihood == "gaussian" else rng.poisson(np.exp(1 + signal_ / 2))
    options = {"covariates": ["depth"], "likelihood": likelihood, "fixed": {"beta": beta}}
    text = f"{structure}, {rows:,} {likelihood} rows, {len(mesh.vertices):,} vertices in {dim}D, β = {beta:g}"
    return text, lambda solver: gm.fit(terms(), table, y, solver=solver, **options)


def stop(*_):
    raise TooSlow


def timed_fit(fit_with, solver, most_seconds):
    """The fit and its time, or None and infinity if it was stopped or refused."""
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, most_seconds)
    try:
        return fit_with(solver), time.process_time() - start
    except (TooSlow, gm.AccuracyError):
        return None, np.inf
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def route_of(fit):
    return fit._record.estimates.route


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=42)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--most-rows", type=int, default=2500)
    parser.add_argument("--most-vertices", type=int, default=4000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, stop)
    warm_up()
    for seed in range(len(STRUCTURES)):  # Each structure loads machine code of its own.
        model(seed, 150, 150)[1]("auto")
    stations = {"at": np.tile(np.random.default_rng(0).random((8, 2)), (300, 1)), "day": np.arange(2400) // 8}
    moving = gm.Term(gm.meshes.rectangle(12), "at", over="day", dynamics="ar1")
    gm.fit(moving, stations, np.random.default_rng(0).poisson(2, 2400), likelihood="poisson", fixed={"beta": 1})
    ratios = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        text, fit_with = model(seed, arguments.most_rows, arguments.most_vertices)
        chosen, seconds = timed_fit(fit_with, "auto", 0)
        best, least = route_of(chosen), seconds
        for solver, route in (("dense", "dense"), ("iterative", "sparse")):
            if route != route_of(chosen):
                forced, own = timed_fit(fit_with, solver, seconds)
                if own < least and not forced.log_likelihood_error:
                    best, least = route_of(forced), own
        ratios.append(seconds / least)
        verdict = "the best" if least == seconds else f"{ratios[-1]:.2f}× the {best} route"
        report(text, f"{route_of(chosen)}, {seconds:.2f} s, {verdict}")
    report(f"The worst of {len(ratios)}", f"{max(ratios):.2f}×; {np.sum(np.array(ratios) > 1.5)} are above 1.5×")
