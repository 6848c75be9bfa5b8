"""Totals: sparse data against a long chain, the coverage of intervals, the cod index, and what they cost.

Times are CPU seconds on one thread.
"""

import warnings

import numpy as np
import pandas as pd
import torch
from harness import chosen_parts, cpu_timed, data_file, peak_gib, report, warm_up
from scipy.special import expit

import gpmanifold as gm

AT = ["X", "Y"]
# For the four surveys: sdmTMB's totals with its bias correction, and the errors of their logs.
INDEX, LOG_ERRORS = np.array([1_111_625, 1_351_537, 1_481_198, 751_253]), np.array([0.132, 0.146, 0.139, 0.168])
CENTRE = {"X": (466.97, 6.3), "Y": (5749.82, 6.5)}  # Its centre of gravity in 2011, with the errors.


def covariance_of(mesh, kappa, variance, points):
    """That of a field with β = 1 at the points."""
    kernel = gm.ManifoldKernel(mesh, gm.Matern(kappa=float(kappa), beta=1.0)).double()
    return variance * kernel(torch.as_tensor(points)).to_dense().detach().numpy()


def sparse_data(kind, seed):
    """A mesh, a table and its likelihood. The data are mostly zeros."""
    rng, mesh = np.random.default_rng(seed), gm.meshes.rectangle(20)
    if kind == "clustered points":
        points = np.repeat([[0.3, 0.3], [0.7, 0.65]], 100, 0) + rng.normal(0, 0.04, (200, 2))
        counts, exposure = mesh.bin(points.clip(0, 1))
        table = pd.DataFrame(mesh.vertices.numpy(), columns=AT).assign(y=np.asarray(counts), size=np.asarray(exposure))
        return mesh, table, "point_process"
    table = pd.DataFrame(rng.random((400, 2)), columns=AT).assign(size=1.0)
    bump = np.exp(-((table.X - 0.3) ** 2 + (table.Y - 0.6) ** 2) / 0.03)
    if kind == "rare presences":
        return mesh, table.assign(y=rng.binomial(1, expit(5.5 * np.sqrt(bump) - 4.5))), "binomial"
    return mesh, table.assign(y=rng.poisson(np.exp(-4.5 + 6.5 * bump))), "poisson"


def fit_sparse(mesh, table, likelihood, fixed=None, **others):
    sizes = {"trials" if likelihood == "binomial" else "exposure": "size"}
    fixed = {"beta": 1} | (fixed or {})
    return gm.fit(gm.Term(mesh, AT), table, "y", likelihood=likelihood, fixed=fixed, **sizes, **others)


def hamiltonian_draws(covariance, table, likelihood, start, chains=32, rounds=300):
    """Draws of the predictor with a flat intercept. The `start` only chooses coordinates in which the chains mix."""
    rng, (values, vectors) = np.random.default_rng(0), np.linalg.eigh(covariance)
    kept = values > 1e-9 * values.max()
    root = np.column_stack([vectors[:, kept] * values[kept] ** 0.5, np.ones(len(table))])
    shrunk, y, size = np.append(np.ones(kept.sum()), 0), table.y.to_numpy(), table["size"].to_numpy()

    def partition(eta):
        """The log of the likelihood's normaliser, and its slope."""
        if likelihood == "binomial":
            return np.logaddexp(0, eta), expit(eta)
        return (size * np.exp(eta.clip(max=50)),) * 2

    weights = partition(start)[1] * (1 - partition(start)[1] * (likelihood == "binomial"))
    whiten = np.linalg.inv(np.linalg.cholesky(np.diag(shrunk) + root.T * weights @ root))
    to_eta, prior = whiten @ root.T, whiten * shrunk @ whiten.T

    def at(points):
        eta, shrinking = points @ to_eta, points @ prior
        logs, means = partition(eta)
        return (y * eta - logs).sum(1) - (shrinking * points).sum(1) / 2, (y - means) @ to_eta.T - shrinking

    points, draws = np.tile(to_eta @ (weights * start), (chains, 1)), []
    for _ in range(rounds):
        speed, step = rng.normal(size=points.shape), rng.uniform(0.03, 0.2, (chains, 1))
        (height, force), end = at(points), points
        before = height - (speed**2).sum(1) / 2
        for _ in range(12):
            speed = speed + step * force / 2
            height, force = at(end := end + step * speed)
            speed = speed + step * force / 2
        is_accepted = np.log(rng.random(chains)) < height - (speed**2).sum(1) / 2 - before
        points = np.where(is_accepted[:, None], end, points)
        draws.append(points @ to_eta)
    return np.concatenate(draws[rounds // 5 :])


def chain(_):
    for kind in ("clustered points", "rare presences", "sparse counts"):
        mesh, table, likelihood = sparse_data(kind, 0)
        fit = fit_sparse(mesh, table, likelihood)
        link, covariance = fit.predict(table), covariance_of(mesh, fit.kappa, fit.variance, table[AT].to_numpy())
        draws = hamiltonian_draws(covariance, table, likelihood, (link.mean + link.variance.clamp_max(1) / 2).numpy())
        errors, ratios = (link.mean.numpy() - draws.mean(0)) / draws.std(0), link.stddev.numpy() / draws.std(0)
        totals = [model.total(table, area="size").mean.item() for model in (fit, fit.posterior(draws=200))]
        report(
            f"{kind}, variance {fit.variance:.1f}",
            f"observed {table.y.sum():.0f}, fit {totals[0]:.1f}, posterior {totals[1]:.1f}; means off by "
            f"{np.sqrt(np.mean(errors**2)):.3f} deviations, median ratio of deviations {np.median(ratios):.3f}",
        )


def coverage(_, surveys=200):
    """Each survey has a new field and 150 hauls. The range, the variance and the intercept are estimated."""
    mesh, rng = gm.meshes.rectangle(13, bounds=((-0.25, 1.25), (-0.25, 1.25))), np.random.default_rng(0)
    grid = pd.DataFrame(np.mgrid[0.025:1:0.05, 0.025:1:0.05].reshape(2, -1).T, columns=AT)
    root = np.linalg.cholesky(covariance_of(mesh, 7.0, 1.0, mesh.vertices))
    for name, level, spread in (("ordinary", 1.0, 1.0), ("sparse", -3.0, 1.7)):
        held, zeros = [], []
        while len(held) < surveys // 2:
            field = level + spread * root @ rng.normal(size=len(root))
            table = pd.DataFrame(rng.random((150, 2)), columns=AT).assign(size=1.0)
            rates = [np.exp(mesh.projector(each[AT].to_numpy()).to_dense().numpy() @ field) for each in (table, grid)]
            table["y"] = rng.poisson(rates[0])
            if table.y.any():  # A survey that has seen nothing has no estimate.
                lower, upper = fit_sparse(mesh, table, "poisson").total(grid).interval()
                held.append(lower.item() < rates[1].sum() < upper.item())
                zeros.append((table.y == 0).mean())
        report(f"{len(held)} {name} surveys, {np.mean(zeros):.0%} zeros", f"{sum(held)} intervals hold the true total")


def cod_data(arguments):
    fem = np.load(data_file(arguments, "pcod_mesh_2011_fem.npz"))
    table = pd.read_csv(data_file(arguments, "pcod_2011.csv"))
    return gm.Mesh(fem["vertices"], fem["faces"]), table.assign(year=table.year.astype("category"))


def cod_fit(mesh, table):
    density = gm.Matern()
    terms = {"space": gm.Term(mesh, AT, density=density), "years": gm.Term(mesh, AT, density=density, over="year")}
    return gm.fit(terms, table, "density", covariates="year", likelihood="tweedie", fixed={"beta": 1})


def cod(arguments):
    fit, cells = cod_fit(*cod_data(arguments)), pd.read_csv(data_file(arguments, "qcs_grid.csv"))
    grid = pd.concat([cells.assign(year=year) for year in (2011, 2013, 2015, 2017)])
    index, seconds = cpu_timed(lambda: fit.total(grid, area=4.0, by="year"))
    report("cod index over sdmTMB's", f"{(index.mean.numpy() / INDEX).round(3)}, in {seconds:.1f} s")
    report("the errors of its log over sdmTMB's", (index.draws.log().std(0).numpy() / LOG_ERRORS).round(3))
    for axis, (value, error) in CENTRE.items():
        centre = fit.total(cells.assign(year=2011), average=axis)
        gap, ratio = (centre.mean.item() - value) / error, centre.stddev.item() / error
        report(f"its centre in {axis}", f"{gap:+.2f} errors from sdmTMB's, with {ratio:.2f} times its error")
    for name in ("pcod_cutoff10.npz", "pcod_cutoff3.npz"):
        finer = np.load(data_file(arguments, name))
        other = cod_fit(gm.Mesh(finer["vertices"], finer["faces"]), cod_data(arguments)[1])
        ratios = other.total(grid, area=4.0, by="year", draws=2).mean.numpy() / INDEX
        report(f"the index on {len(finer['vertices']):,} vertices, over the same figures", ratios.round(3))


def local(_):
    mesh, rng = gm.meshes.rectangle(100), np.random.default_rng(0)
    table = pd.DataFrame(rng.random((5000, 2)), columns=AT)
    field = gm.ManifoldPrior(mesh, gm.Matern(kappa=15.0, beta=1.2)).double().sample().detach()
    table["y"] = (mesh.projector(table[AT].to_numpy()) @ field).numpy() + rng.normal(0, 0.3, len(table))
    for name, fixed in (("β = 1", {"beta": 1}), ("β free", {})):
        plain, even = (
            cpu_timed(lambda: gm.fit(gm.Term(mesh, AT, normalize=normalize), table, "y", fixed=fixed))[1]  # noqa: B023
            for normalize in (True, "local")
        )
        report(f"a fit on 10,000 vertices, {name}", f"{plain:.1f} s, and locally normalised {even:.1f} s")


def first(arguments):
    def measure(name, fit, targets):
        def once():
            vars(fit).pop("_posterior", None), vars(fit).pop("_conditional", None)  # What a first prediction caches.
            return cpu_timed(lambda: fit.predict(targets, scale="response"))[1]

        report(f"first prediction, {name}", f"{min(once() for _ in range(3)):.3f} s")

    mesh, table = cod_data(arguments)
    presence = gm.fit(gm.Term(mesh, AT), table, "present", covariates="year", likelihood="binomial", fixed={"beta": 1})
    measure("cod presence", presence, table)
    measure("cod biomass", cod_fit(mesh, table), table)
    for side, count, beta in ((30, 500, 1.0), (100, 8000, 1.0), (100, 8000, 0.8)):
        mesh, rng = gm.meshes.rectangle(side), np.random.default_rng(0)
        table = pd.DataFrame(rng.random((count, 2)), columns=AT).assign(size=1.0)
        eta = 0.5 + 1.5 * np.sin(12 * table.X) * np.cos(9 * table.Y)
        fixed, grid = {"kappa": 12.0, "beta": beta, "variance": 1.0}, pd.DataFrame(mesh.vertices.numpy(), columns=AT)
        for likelihood, y in (("poisson", rng.poisson(np.exp(eta))), ("binomial", rng.logistic(size=count) < eta)):
            fit = fit_sparse(mesh, table.assign(y=y), likelihood, fixed)
            measure(f"{count:,} {likelihood} rows, β = {beta}", fit, grid)


def million(_):
    mesh, rng = gm.meshes.rectangle(40), np.random.default_rng(0)
    table, grid = (
        pd.DataFrame(rng.random((count, 2)), columns=AT).assign(year=rng.integers(4, size=count))
        for count in (1000, 1_000_000)
    )
    table["y"] = rng.poisson(np.exp(1 + np.sin(6 * table.X + table.year)))
    terms = {"space": gm.Term(mesh, AT), "years": gm.Term(mesh, AT, over="year")}
    fit = gm.fit(terms, table, "y", likelihood="poisson", fixed={"beta": 1, "kappa": 6.0, "variance": 0.5})
    seconds = cpu_timed(lambda: fit.total(grid, by="year"))[1]
    report("a total over a million rows, 1,000 draws", f"{seconds:.0f} s, peak {peak_gib():.2f} GiB")


if __name__ == "__main__":
    # The peak of memory is that of the whole process, so the part that reports it comes first.
    arguments, parts = chosen_parts(__doc__, million, chain, coverage, cod, local, first)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", UserWarning)
    warm_up()
    for part in parts:
        part(arguments)
