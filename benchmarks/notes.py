"""How often each note is raised: on sound models, where none should be, and on data that are made to have its trouble.

Every note on a sound model counts as false, but for separation where a rare level is all zeros or all ones by chance.
"""

import argparse
import time
import warnings
from collections import Counter
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
import shapely
import torch
from euclidean import exact_data
from harness import report
from scipy.special import expit

import gpmanifold as gm

AT, HELD = ["east", "north"], {"beta": 1}
METRES, ORIGIN = 1e5, np.array([4e5, 5.7e6])  # The unit square on a map.
LIKELIHOODS = "gaussian", "poisson", "binomial", "negative_binomial", "gamma", "presence"
TRENDS = (
    ["depth"],
    ["year", "year2"],
    ["east", "north", "east2", "north2", "cross"],
    ["depth", "gear"],
    ["year", "gear"],
)


@cache
def region(name):
    """The mesh, and the polygon in the unit square from which sites are drawn."""
    island = shapely.Point(0.5, 0.5).buffer(0.55, quad_segs=5)
    coast = island - shapely.Point(1.05, 0.5).buffer(0.25, quad_segs=3) - shapely.Point(0.3, 0.6).buffer(0.08, 2)
    creeks = shapely.union_all([island, shapely.box(0.9, 0.48, 1.7, 0.52), shapely.box(0.48, -0.6, 0.51, 0.1)])
    shape = {"coast": coast, "creeks": creeks}.get(name, shapely.box(0, 0, 1, 1))
    if name == "square":
        mesh = gm.meshes.rectangle(17)
    elif name == "margin":
        mesh = gm.meshes.around(np.array([[0.0, 0], [1, 1]]), edge=0.07)
    else:
        mesh = gm.meshes.inside(shape, edge=0.07)
    return gm.Mesh(mesh.vertices * METRES + torch.from_numpy(ORIGIN), mesh.cells), shape


def survey(rng, place="square", count=250, length=0.4, **prior):
    """The mesh, and a table with covariates, boats, a rare gear and a draw of the mesh's own field."""
    mesh, shape = region(place)
    points = rng.uniform(*np.reshape(shape.bounds, (2, 2)), (10 * count, 2))
    points = points[shapely.contains_xy(shape.buffer(-0.005), *points.T)][:count] * METRES + ORIGIN
    torch.manual_seed(rng.integers(2**31))
    field = gm.ManifoldPrior(mesh, gm.Matern(8**0.5 / (length * METRES), 1.0), **prior).double().sample()
    gear = np.where(np.arange(count) < rng.integers(3, 6), "rare", rng.choice(["net", "trawl"], count))
    table = pd.DataFrame(points, columns=AT).assign(
        field=(mesh.projector(points) @ field).numpy(),
        depth=rng.uniform(20, 300, count),
        year=rng.integers(2010, 2024, count),
        gear=gear,
        boat=rng.integers(15, size=count),
        hours=rng.uniform(0.5, 3, count),
    )
    return mesh, table.eval("year2 = year**2\neast2 = east**2\nnorth2 = north**2\ncross = east * north")


def observe(rng, table, likelihood, predictor):
    """The table with a column y, and the options of `fit` for it."""
    predictor, count = np.asarray(predictor), len(table)
    mean, options = np.exp(1 + 0.7 * predictor), {"likelihood": likelihood}
    if likelihood == "gaussian":
        y = np.round(10 + predictor + rng.normal(0, 0.5, count), rng.integers(1, 4))
    elif likelihood == "poisson":
        y, options["offset"] = rng.poisson(mean * table.hours), np.log(table.hours)
    elif likelihood == "negative_binomial":
        y, options["exposure"] = rng.poisson(mean * table.hours * rng.gamma(3, 1 / 3, count)), "hours"
    elif likelihood == "gamma":
        y = mean * rng.gamma(5, 1 / 5, count)
    elif likelihood == "binomial":
        y, options["trials"] = rng.binomial(8, expit(predictor)), 8
    else:
        y, options["likelihood"] = rng.binomial(1, expit(1.5 * predictor)), "binomial"
    return table.assign(y=y), options


def sound(seed):
    """A description of the model, the codes that are true of its data, and its fit."""
    rng = np.random.default_rng(seed)
    likelihood, covariates = LIKELIHOODS[seed % 6], TRENDS[seed % 5]
    place, has_boats = rng.choice(["square", "margin", "coast", "creeks"]), rng.random() < 0.4
    normalize = "local" if place == "creeks" else True
    has_free_beta = likelihood == "gaussian" and seed % 4 == 0
    count = 600 if likelihood == "presence" or has_free_beta else 250
    mesh, table = survey(rng, place, count, normalize=normalize)
    predictor = table.field + has_boats * rng.normal(0, 0.8, 15)[table.boat]
    predictor += {"depth": (table.depth - 160) / 200, "year": (table.year - 2017) / 15}.get(covariates[0], 0)
    has_smooth = "depth" not in covariates and rng.random() < 0.3
    table, options = observe(rng, table, likelihood, predictor + has_smooth * 0.7 * np.sin(table.depth / 50))
    terms = {"space": gm.Term(mesh, AT, normalize=normalize)} | ({"boats": gm.Groups("boat")} if has_boats else {})
    terms |= {"curve": gm.Smooth("depth")} if has_smooth else {}
    fit = gm.fit(terms, table, "y", covariates=covariates, fixed={} if has_free_beta else HELD, **options)
    rare = table.y[table.gear == "rare"]
    is_at_end = not rare.any() or (rare == {"presence": 1, "binomial": 8}.get(likelihood, -1)).all()
    true = {"separation"} if "gear" in covariates and is_at_end else set()
    return f"{likelihood}, {place}, {' '.join(covariates)}{', β free' * has_free_beta}", true, fit


def fitted(rng, likelihood="gaussian", change=lambda table: table, effect=1.0, extra=None, site=None, **options):
    """The fit to a survey whose field is times `effect`, after a `change` to its table."""
    mesh, table = survey(rng, **{"count": 150} | (site or {}))
    table, own = observe(rng, table, likelihood, effect * table.field)
    terms = {"space": gm.Term(mesh, AT)} | (extra or {})
    return gm.fit(terms, change(table), "y", **own | {"fixed": HELD} | options)


def any_count(rng):
    return rng.choice(["poisson", "negative_binomial", "binomial", "presence"])


def zeros_where(test):
    return lambda table: table.assign(y=table.y.mask(test(table), 0))


def separated_by_depth(rng):
    def change(table):
        return table.assign(y=table.depth > rng.uniform(50, 250))

    return fitted(rng, "presence", change, covariates=["depth", "year", "year2"])


def year_without_presences(rng):
    def change(table):
        return table.assign(y=table.y * (table.year != table.year[0]), year=table.year.astype("category"))

    return fitted(rng, "binomial", change, covariates=["year"])


def without_a_mesh(rng, length, nu, noise, count, **options):
    points = rng.random((count, 2))
    return gm.fit(gm.meshes.rectangle(9), points, exact_data(points, length, nu, noise, rng), **options)


def overdispersed(rng):
    """Poisson counts at the vertices, each with its own large effect."""
    mesh = gm.meshes.rectangle(15)
    predictor = 2 + np.sin(4 * mesh.vertices[:, 0].numpy() + rng.uniform(0, 6)) + rng.normal(0, 1, 225)
    return gm.fit(mesh, mesh.vertices, rng.poisson(np.exp(predictor)), likelihood="poisson")


def cut_short(rng):
    with mock.patch("gpmanifold._fitting.search.newton.MOST_STEPS", 1):
        return fitted(rng, any_count(rng))


def changed(**columns):
    return lambda table: table.assign(**columns)


def waves_on_six_knots(rng, count):
    change = changed(y=lambda table: table.y + np.sin(2 * np.pi * count * table.depth / 280))
    return fitted(rng, change=change, extra={"curve": gm.Smooth("depth", knots=6)})


TROUBLES = {
    ("separation", "a rare level of zeros"): lambda rng: fitted(
        rng, any_count(rng), zeros_where(lambda table: table.gear == "rare"), covariates=TRENDS[2] + ["gear"]
    ),
    ("separation", "a year without presences"): year_without_presences,
    ("separation", "presence beyond a depth"): separated_by_depth,
    ("not_identified", "groups without an effect"): lambda rng: fitted(
        rng, rng.choice(LIKELIHOODS[:3]), extra={"boats": gm.Groups("boat")}
    ),
    ("not_identified", "no field"): lambda rng: fitted(rng, rng.choice(LIKELIHOODS[:3]), effect=0),
    ("not_identified", "twin terms"): lambda rng: fitted(
        rng,
        change=changed(y=lambda table: table.y + rng.normal(size=15)[table.boat]),
        extra={"boats": gm.Groups("boat"), "crews": gm.Groups("boat")},
    ),
    ("duplicate_rows", "a fifth or all of the rows, 2 to 10 times"): lambda rng: fitted(
        rng, change=lambda table: pd.concat([table, *[table[: rng.choice([30, 150])]] * rng.integers(1, 10)])
    ),
    ("coarse_mesh", "data that vary within the cells"): partial(
        without_a_mesh, length=0.25, nu=1.5, noise=0.01, count=300
    ),
    ("coarse_mesh", "a range of one edge"): lambda rng: fitted(rng, site={"count": 400, "length": 1 / 16}, effect=2),
    ("long_range", "a trend that is not among the covariates"): lambda rng: fitted(
        rng, change=changed(y=lambda table: table.y + 20 * table.east / METRES), effect=0
    ),
    ("uneven_variance", "narrow creeks"): lambda rng: fitted(
        rng, rng.choice(LIKELIHOODS[:3]), site={"place": "creeks", "count": 250, "length": 0.6}
    ),
    ("field_as_noise", "overdispersed Poisson counts, β free"): overdispersed,
    ("unlogged_offset", "an offset from 2.5 to 15"): lambda rng: fitted(
        rng, "poisson", changed(hours=lambda table: 5 * table.hours), offset="hours"
    ),
    ("few_knots", "four waves on six knots"): partial(waves_on_six_knots, count=4),
    ("few_knots", "seven waves on six knots"): partial(waves_on_six_knots, count=7),
    ("unreliable_posterior", "five parameters from 25 evaluations"): lambda rng: fitted(
        rng, "gaussian", extra={"boats": gm.Groups("boat")}, fixed={}
    ).posterior(max_evaluations=25),
    ("not_converged", "a search of one step"): cut_short,
    ("collinear", "a covariate in two units"): lambda rng: fitted(
        rng, change=changed(feet=lambda table: table.depth / 0.3048), covariates=["depth", "year", "year2", "feet"]
    ),
    ("constant_response", "y that is a covariate"): lambda rng: fitted(
        rng, change=changed(y=lambda table: table.depth / 7), covariates=["depth"]
    ),
}


def measure_sound(seeds, verbose):
    false, noted, missed, separated = Counter(), 0, 0, 0
    for seed in seeds:
        model, true, fit = sound(seed)
        notes = fit.notes
        codes = {note.code for note in notes}
        false.update(codes - true)
        noted, missed, separated = noted + bool(codes - true), missed + len(true - codes), separated + len(true)
        for note in notes if verbose else ():
            if note.code not in true:
                print(f"  seed {seed} ({model}): {note.code}: {note.message[:130]}", flush=True)
    if not seeds:
        return
    report(f"Sound models with any false note, of {len(seeds)}", noted)
    for code, count in false.most_common():
        report(f"  {code}", f"{count} ({count / len(seeds):.1%})")
    report("  separated by chance; of those, missed", f"{separated}; {missed}")


def measure_posteriors(seeds, verbose):
    """The note on a posterior, for one field and a covariate."""
    noted = 0
    for seed in seeds:
        fit = fitted(np.random.default_rng(seed), LIKELIHOODS[seed % 3], covariates=["depth"])
        posterior = fit.posterior(draws=500)
        noted += bool(posterior.notes)
        if verbose and posterior.notes:
            print(f"  seed {seed}: {posterior.notes[0].message[:130]}", flush=True)
    if seeds:
        report(f"Sound posteriors with a note, of {len(seeds)}", noted)


def measure_trouble(code, trouble, seeds, verbose):
    raised, others, start = 0, Counter(), time.process_time()
    for seed in seeds:
        fit = TROUBLES[code, trouble](np.random.default_rng(seed))
        codes = {note.code for note in fit.notes}
        raised += code in codes
        others.update(codes - {code})
        if verbose and code not in codes:
            print(f"  seed {seed}: {codes}, {fit.parameters}", flush=True)
    report(f"{code}: {trouble}", f"{raised} of {len(seeds)}; also {dict(others)}; {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=240, help="the number of sound models")
    parser.add_argument("--posteriors", type=int, default=200, help="the number of sound posteriors")
    parser.add_argument("--each", type=int, default=20, help="the number of fits for each trouble")
    parser.add_argument("--first", type=int, default=2000, help="the first seed. Those below 2000 served for tuning")
    parser.add_argument("--only", nargs="*", help="the codes whose troubles are run")
    parser.add_argument("--verbose", action="store_true", help="show each false and each missing note")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gm.FitWarning)
    measure_sound(range(given.first, given.first + given.sound), given.verbose)
    measure_posteriors(range(given.first, given.first + given.posteriors), given.verbose)
    for code, trouble in TROUBLES:
        if given.only is None or code in given.only:
            measure_trouble(code, trouble, range(given.first, given.first + given.each), given.verbose)
