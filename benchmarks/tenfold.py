"""Each kind of model at a usual size and at ten times that, beside the growth of its largest sparse factor.

All data are simulated. Each fit has a process to itself, and its memory is the peak above that of a warm process.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from harness import options, peak_gib, report, timed, warm_up

import gpmanifold as gm
from gpmanifold._laplacian.pattern import _ANALYSES

WHOLE = {"beta": 1}
rng = np.random.default_rng(0)


def draw(domain, kappa, *shape):
    return gm.ManifoldPrior(domain, gm.Matern(kappa, 1.0)).double().sample(shape).numpy()


def noisy(values):
    return values + rng.normal(0, 0.3, values.shape)


def scattered(scale, metric=None):
    """5,000 rows on as many vertices. The domain grows, so that a range has as many rows at each size."""
    count = 5000 * scale
    side = round(count**0.5)
    mesh = gm.meshes.rectangle(side, bounds=((0, scale**0.5),) * 2)
    table = {"at": rng.random((count, 2)) * scale**0.5, "depth": rng.normal(size=count)}
    domain = gm.Laplacian.from_mesh(mesh, metric=None if metric is None else metric(mesh))
    return mesh, table, lambda kappa: (mesh.projector(table["at"]) @ torch.from_numpy(draw(domain, kappa))).numpy()


def several_terms(scale):
    mesh, table, field = scattered(scale)
    table["group"] = rng.integers(25, size=len(table["at"]))
    y = noisy(field(15.0) + table["depth"] * field(8.0) + rng.normal(size=25)[table["group"]])
    terms = {"space": gm.Term(mesh, "at"), "slope": gm.Term(mesh, "at", by="depth"), "groups": gm.Groups("group")}
    return lambda: gm.fit(terms, table, y, fixed=WHOLE)


def anisotropy(scale):
    mesh, table, field = scattered(scale, lambda mesh: gm.Anisotropy(2.0, 30.0))
    domain, y = gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), noisy(field(15.0))
    return lambda: gm.fit(domain, table["at"], y, fixed=WHOLE)


def local_range(scale):
    def metric(mesh):
        return gm.LocalRange(mesh.vertices[:, 0].mul(6).sin())

    mesh, table, field = scattered(scale)
    domain, y = gm.Laplacian.from_mesh(mesh, metric=metric(mesh)), noisy(field(15.0))
    return lambda: gm.fit(domain, table["at"], y, fixed=WHOLE)


def counts(scale):
    mesh, table, field = scattered(scale)
    y = rng.poisson(np.exp(field(15.0)))
    return lambda: gm.fit(mesh, table["at"], y, likelihood="poisson")


def posterior(scale):
    mesh, table, field = scattered(scale)
    return gm.fit(mesh, table["at"], noisy(field(15.0)), fixed=WHOLE).posterior


def hurdle(scale):
    mesh, table, field = scattered(scale)
    y = (rng.logistic(size=5000 * scale) < field(15.0)) * rng.gamma(2.0, np.exp(field(8.0) / 2) / 2)
    return lambda: gm.fit(mesh, table["at"], y, likelihood=gm.Hurdle("gamma"), fixed=WHOLE)


def two_responses(scale):
    mesh, table, field = scattered(scale)
    shared = field(15.0)
    table |= {"a": noisy(shared), "b": rng.poisson(np.exp(1 - shared / 2))}
    responses = {"a": gm.Response("a"), "b": gm.Response("b", likelihood="poisson")}
    return lambda: gm.fit(gm.Term(mesh, "at"), table, responses, fixed=WHOLE)


def smooth_and_folds(scale):
    mesh, table, field = scattered(scale)
    y, terms = noisy(field(15.0) + np.sin(2 * table["depth"])), {"space": gm.Term(mesh, "at"), "f": gm.Smooth("depth")}

    def run():
        fit = gm.fit(terms, table, y, fixed=WHOLE, reml=True)
        fit.cross_validate(5)
        return fit

    return run


def local_and_total(scale):
    mesh, table, field = scattered(scale)
    y = rng.poisson(np.exp(field(15.0)))

    def run():
        fit = gm.fit(gm.Term(mesh, "at", normalize="local"), table, y, likelihood="poisson", fixed=WHOLE)
        fit.total({"at": mesh.vertices})
        return fit

    return run


def over_time(mesh, times, sites, dynamics, fixed):
    """`sites` gives the vertices that are seen at one time."""
    fields = draw(mesh, 6.0, times)
    for time in range(1, times if dynamics == "ar1" else 0):
        fields[time] = 0.8 * fields[time - 1] + 0.6 * fields[time]
    seen = np.stack([sites() for _ in range(times)])
    table = {"vertex": seen.ravel(), "time": np.repeat(np.arange(times), seen.shape[1])}
    term = gm.Term(mesh, "vertex", inputs="indices", over="time", dynamics=dynamics)
    y = noisy(fields[table["time"], table["vertex"]])
    return lambda: gm.fit(term, table, y, fixed=fixed)


def stations(scale):
    return over_time(gm.meshes.sphere(4), 50 * scale, lambda: np.arange(500), "ar1", None)


def gaps(scale):
    return over_time(gm.meshes.sphere(3), 12 * scale, lambda: rng.choice(642, 400, replace=False), "ar1", WHOLE)


def moving_sites(scale):
    return over_time(gm.meshes.sphere(3), 40 * scale, lambda: rng.choice(642, 120, replace=False), "ar1", WHOLE)


def replicates(scale):
    return over_time(gm.meshes.sphere(5), 20 * scale, lambda: np.arange(10_242), "independent", None)


KINDS = {
    "field, slope and groups, 5,000 rows, β = 1": several_terms,
    "anisotropy, 5,000 rows, β = 1": anisotropy,
    "local range, 5,000 rows, β = 1": local_range,
    "counts, 5,000 rows, β free": counts,
    "posterior, 5,000 rows, β = 1": posterior,
    "a hurdle, 5,000 rows, β = 1": hurdle,
    "two responses, 5,000 rows, β = 1": two_responses,
    "a smooth under REML and five folds, 5,000 rows, β = 1": smooth_and_folds,
    "local normalisation and a total, 5,000 counts, β = 1": local_and_total,
    "AR(1), 500 stations at 50 times, β free": stations,
    "AR(1), 400 of 642 stations at 12 times, β = 1": gaps,
    "AR(1), 120 moving sites at 40 times, β = 1": moving_sites,
    "20 replicates at 10,242 vertices, β free": replicates,
}


def measure(kind, scale):
    """The route; and seconds, GiB, and the largest factor's flops and entries."""
    warnings.simplefilter("ignore")
    warm_up(["iterative"])
    torch.manual_seed(0)
    before = peak_gib()
    result, seconds = timed(kind(scale))
    assert getattr(result, "converged", True)
    largest = max(((analysis.flops, analysis.entries) for analysis in _ANALYSES.values()), default=(0, 0))
    return result._record.estimates.route, np.array([seconds, peak_gib() - before, *largest])


def in_a_process(kind, scale):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, kind, scale).result()


if __name__ == "__main__":
    options(__doc__)
    for label, kind in KINDS.items():
        (route, usual), (large_route, large) = in_a_process(kind, 1), in_a_process(kind, 10)
        time, memory, flops, entries = large / usual.clip(1e-9)
        figures = (
            f"{usual[0]:.1f} to {large[0]:.1f} s, {time:.1f}×; {usual[1]:.2f} to {large[1]:.2f} GiB, {memory:.1f}×"
        )
        factor = f"the factor's flops {flops:.1f}× and entries {entries:.1f}×" if flops > 1 else "no factor grows"
        report(label, f"{figures}; {factor}; {route} route, then {large_route}")
