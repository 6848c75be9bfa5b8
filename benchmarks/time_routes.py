"""Fields over time, in CPU seconds on one thread. `--against` names another checkout, which runs the same cases.

A search is stopped after `--evaluations` evaluations with their gradients, so that both checkouts do the same work
from the same start. With 0 it runs to its end. Each case has a process of its own, and 400 CPU seconds.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
from harness import ROOT, describe, on_one_thread, parser_for, peak_gib, report, warm_up

import gpmanifold as gm
from gpmanifold._inference.router import Router

MOST_SECONDS = 400
HELD = {"kappa": 6.0, "beta": 1.2, "variance": 1.0, "rho": 0.9, "noise": 0.1}


def ar1(innovations, rho):
    """A stationary AR(1) series along the first axis."""
    series = innovations.copy()
    for day in range(1, len(series)):
        series[day] = rho * series[day - 1] + np.sqrt(1 - rho**2) * series[day]
    return series


def record(stations, days, missing):
    """A mesh, a table with gaps, and the stations on the next day."""
    rng = np.random.default_rng(0)
    places = rng.random((stations, 2))
    distances = 6 * np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky((1 + distances) * np.exp(-distances) + 1e-9 * np.eye(stations))
    values = ar1(rng.normal(size=(days, stations)) @ root.T, 0.9) + rng.normal(0, 0.1**0.5, (days, stations))
    day, station = np.nonzero(rng.random((days, stations)) >= missing)
    table = {"at": places[station], "day": day, "y": values[day, station]}
    return gm.meshes.around(places, edge=0.03, margin=0.8), table, {"at": places, "day": np.full(stations, days)}


def moving(mesh):
    return gm.Term(mesh, "at", over="day", dynamics="ar1")


def forecast(stations, days, fields):
    mesh, table, tomorrow = record(stations, days, 0.4)
    terms = dict(zip(["slow", "fast"], [moving(mesh) for _ in range(fields)], strict=False))
    held = HELD | ({"fast.rho": 0.3, "fast.kappa": 12.0} if fields > 1 else {})

    def run():
        fit = gm.fit(terms, table, "y", fixed=held)
        fit.predict(tomorrow)
        return fit

    return run


def stations(arguments):
    mesh, table, _ = record(100, 2000, 0.3)
    return lambda: gm.fit(moving(mesh), table, "y")


def surface(arguments):
    mesh, rng = gm.meshes.sphere(5), np.random.default_rng(0)
    points = mesh.vertices.double().numpy()
    # Random waves whose wave numbers have a heavy tail make a field like a Matérn.
    waves = rng.normal(size=(3, 2000)) * 8 / np.sqrt(rng.chisquare(2.6, 2000))
    features = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 2000)) / np.sqrt(1000)
    values = ar1(rng.normal(size=(30, 2000)) @ features.T, 0.8) + rng.normal(0, 0.3, (30, len(points)))
    day, vertex = np.divmod(np.arange(values.size), len(points))
    return lambda: gm.fit(moving(mesh), {"at": points[vertex], "day": day}, values.ravel())


def pacific(arguments):
    data = np.load(arguments.data / "sst_pacific.npz")
    cells, anomalies = data["lonlat"], data["anomaly_millideg"].ravel() / 1000
    rows = np.flatnonzero(np.random.default_rng(0).random(anomalies.size) > 0.02)
    day, cell = np.divmod(rows, len(cells))
    mesh = gm.meshes.around(cells, edge=2, margin=40)
    return lambda: gm.fit(moving(mesh), {"at": cells[cell], "day": day}, anomalies[rows])


CASES = {
    "gaps": ("40 stations × 1,200 days, 40% missing: a forecast", lambda _: forecast(40, 1200, 1)),
    "two": ("The same with two AR(1) fields", lambda _: forecast(40, 1200, 2)),
    "long": ("One field over 12,000 days", lambda _: forecast(40, 12_000, 1)),
    "longer": ("One field over 120,000 days", lambda _: forecast(40, 120_000, 1)),
    "stations": ("100 stations × 2,000 days, 30% missing, β free", stations),
    "surface": ("30 times × 10,242 vertices, β free", surface),
    "pacific": ("The Pacific with 2% removed, β free", pacific),
}
SEARCHES = ("stations", "surface", "pacific")


class Enough(BaseException):
    """The search has had its evaluations."""


def measure(name, arguments):
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    warnings.simplefilter("ignore")
    warm_up(("dense", "iterative") if name == "surface" else ())
    mesh, table, tomorrow = record(10, 150, 0.4)
    gm.fit(moving(mesh), table, "y", fixed={"beta": 1.2}).predict(tomorrow)
    run, build, routes, marks = CASES[name][1](arguments), Router.system, [], []

    def system(*positional, **options):
        marks.append(time.process_time())
        if name in SEARCHES and 0 < arguments.evaluations == len(routes):
            raise Enough
        routes.append((built := build(*positional, **options)).route)
        return built

    Router.system, memory, start = system, peak_gib(), time.process_time()
    try:
        result = describe(run())
    except Enough:
        result = "the evaluations took " + ", ".join(f"{each:.2f} s" for each in np.diff(marks))
    seconds, memory = time.process_time() - start, peak_gib() - memory
    print(f"{seconds:.2f} s, {memory:.2f} GiB more, {len(routes)} systems by {routes[-1]!r}; {result}")


def in_own_process(name, checkout):
    return on_one_thread(checkout, "--inside", name) or f"failed, or stopped at {MOST_SECONDS} s"


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--evaluations", type=int, default=2)
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside:
        measure(arguments.inside, arguments)
        sys.exit(0)
    for name in arguments.cases:
        if name == "pacific" and not (arguments.data / "sst_pacific.npz").exists():
            print(f"skipped: sst_pacific.npz is not in {arguments.data}")
            continue
        report(CASES[name][0], in_own_process(name, ROOT))
        if arguments.against:
            report(f"  at {arguments.against}", in_own_process(name, arguments.against))
