"""Each fold's predictions against a real fit without that fold, and the folds themselves."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.cluster.vq import kmeans, vq

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
MESH, AT = gm.meshes.rectangle(9), ["X", "Y"]
SPACE = {"space": gm.Term(MESH, AT)}


def simulate(count=240):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((count, 3)), columns=[*AT, "depth"])
    table = table.assign(year=2000 + np.arange(count) % 6, boat=rng.integers(12, size=count), z=rng.normal(size=count))
    eta = np.sin(5 * table.X) * np.cos(4 * table.Y) + np.sin(6 * table.depth) / 2 + table.z / 3
    eta += np.sin(table.year) / 3 + rng.normal(0, 0.4, 12)[table.boat]
    present = rng.random(count) < 1 / (1 + np.exp(-1.5 * eta))
    return table.assign(
        y=eta + rng.normal(0, 0.3, count),
        n=rng.poisson(rng.gamma(4, np.exp(1 + eta) / 4)),
        present=present,
        kg=present * rng.gamma(3, np.exp(eta) / 3),
        fold=gm.spatial_folds(table[AT], 3),
    )


def held(fit):
    return {name: value for name, value in fit.parameters.items() if not name.endswith(("range", "nu"))}


def assert_as_without(validated, model, table, left_out, wanted, tolerance, fixed, response=None):
    """`model(table, fixed)` makes a fit. Both means and standard deviations are held to `tolerance` deviations."""
    expected = model(table[~left_out], fixed).predict(table[wanted], scale="response", noise=True, response=response)
    wanted = np.array(wanted)
    assert ((validated.mean[wanted] - expected.mean) / expected.stddev).abs().max() < tolerance
    assert validated.stddev[wanted] == pytest.approx(expected.stddev, rel=tolerance)
    return expected


@pytest.mark.parametrize(
    "y, likelihood, solver, beta, tolerance",
    [
        ("y", "gaussian", "dense", 0.8, 1e-6),
        ("y", "gaussian", "iterative", 1, 1e-4),
        ("y", "gaussian", "iterative", 0.8, 0.05),  # The variances of this route come from probes.
        ("n", "negative_binomial", "dense", 1, 0.01),
        ("present", "binomial", "iterative", 1, 0.01),
        ("kg", gm.Hurdle("gamma"), "auto", 1, 0.01),
    ],
)
def test_a_fold_is_predicted_as_by_a_fit_without_it(y, likelihood, solver, beta, tolerance):
    terms = SPACE | {"depth": gm.Smooth("depth", knots=np.linspace(0, 1, 12)), "boats": gm.Groups("boat")}
    terms["drift"] = gm.Groups("year", dynamics="walk")

    def model(table, fixed):
        return gm.fit(terms, table, y, covariates="z", likelihood=likelihood, fixed=fixed, solver=solver)

    table = simulate()
    table.loc[table.boat == 3, "fold"] = 1
    fit = model(table, {"beta": beta, "kappa": 5, "variance": 0.3})
    validated = fit.cross_validate(table.fold)
    assert_as_without(validated, model, table, table.fold == 1, table.fold == 1, tolerance, held(fit))


@pytest.mark.parametrize("dynamics, is_table", [("walk", False), ("ar1", True)])
def test_forward_folds_are_forecasts(dynamics, is_table):
    def model(table, fixed):
        return gm.fit(gm.Term(MESH, AT, over="year", dynamics=dynamics), table, "y", covariates="z", fixed=fixed)

    table = simulate(600 if is_table else 240)
    if is_table:
        table = table.assign(year=1995 + table.index % 20, **{name: table[name][::20].repeat(20).array for name in AT})
    fit = model(table, {"beta": 1, "kappa": 5})
    validated = fit.cross_validate((table.year - 1996).astype(str), forward=True)
    assert ("table" in fit.summary()) == is_table
    assert validated.mean.isnan().tolist() == (table.year == table.year.min()).tolist()
    for year in (2002, 2005):
        assert_as_without(validated, model, table, table.year >= year, table.year == year, 1e-4, held(fit))


def test_a_fold_for_each_row_is_leave_one_out():
    table = simulate(30)
    fit = gm.fit(SPACE, table, "y", covariates="z", weights=1 + table.depth, fixed={"beta": 1, "kappa": 5})
    validated, left_out = fit.cross_validate(30), fit.leave_one_out()
    assert validated.mean == pytest.approx(left_out.mean, abs=1e-7)
    assert validated.variance == pytest.approx(left_out.variance)


def test_all_the_responses_of_a_row_leave_together():
    responses = {"value": gm.Response("y", covariates="z"), "count": gm.Response("n", likelihood="poisson")}

    def model(table, fixed):
        return gm.fit(SPACE, table, responses, fixed=fixed)

    table = simulate()
    table.loc[150:, "y"], table.loc[:9, ["y", "n"]] = np.nan, np.nan
    fit = model(table, {"beta": 1, "kappa": 5})
    validated = fit.cross_validate(table.fold.mask(table.index < 10), response="count")
    assert torch.equal(validated.mean, fit.cross_validate(table.fold[10:], response="count").mean)
    is_in_fold = table.fold[10:] == 0
    assert_as_without(validated, model, table[10:], is_in_fold, is_in_fold, 0.01, held(fit), "count")
    assert validated.log_score(table.n) == validated.log_score(table.n[10:])


@pytest.mark.parametrize("y, likelihood", [("y", "gaussian"), ("n", "negative_binomial")])
def test_refitting_is_fitting_without_each_fold(y, likelihood):
    def model(table, fixed):
        return gm.fit(SPACE, table, y, covariates="z", likelihood=likelihood, fixed=fixed)

    table = simulate()
    validated, scores = model(table, {"beta": 1}).cross_validate(table.fold, refit=True), []
    validated = pickle.loads(pickle.dumps(validated))
    for fold in range(3):
        rows = (table.fold == fold).to_numpy(copy=True)
        expected = assert_as_without(validated, model, table, rows, rows, 0.02, {"beta": 1})
        scores.append([score(table[y][rows]) for score in (expected.log_score, expected.crps, expected.coverage)])
        assert validated.exceedance(1.5)[rows] == pytest.approx(expected.exceedance(1.5), abs=0.01)
        assert (validated.quantile(0.8)[rows] - expected.quantile(0.8)).abs().mean() < 0.1
    ours = [score(table[y]) for score in (validated.log_score, validated.crps, validated.coverage)]
    assert ours == pytest.approx(np.average(scores, 0, np.bincount(table.fold)), rel=0.01)
    assert validated.quantile_residuals(table[y]).std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("y, likelihood, refit", [("y", "gaussian", False), ("n", "poisson", True)])
def test_a_fold_that_holds_a_whole_level(y, likelihood, refit):
    def model(table, fixed):
        return gm.fit(SPACE, table, y, covariates="gear", likelihood=likelihood, fixed=fixed)

    table = simulate()
    is_rare = (table.fold == 0) & (table.year == 2000)
    table["gear"] = np.where(is_rare, "a", np.where(table.z > 0, "b", "c"))
    fit = model(table, {"beta": 1, "kappa": 5})
    with pytest.warns(UserWarning, match=f"NaN in rows {np.flatnonzero(is_rare)[0]}, "):
        validated = fit.cross_validate(table.fold, refit=refit)
    assert validated.mean.isnan().tolist() == is_rare.tolist() and np.isfinite(validated.crps(table[y]))
    fixed = {"beta": 1, "kappa": 5} if refit else held(fit)
    assert_as_without(validated, model, table, table.fold == 0, (table.fold == 0) & ~is_rare, 0.02, fixed)


@pytest.mark.parametrize("y, likelihood", [("n", "poisson"), ("present", "binomial"), ("kg", gm.Hurdle("gamma"))])
def test_the_only_catch_of_a_level(y, likelihood):
    table = simulate().assign(gear=lambda table: np.where(table.index < 5, "rare", "usual")).astype({y: float})
    table.loc[:4, y] = [0, 0, 1, 0, 0]
    options = {"covariates": "gear", "likelihood": likelihood, "fixed": {"beta": 1, "kappa": 5}}
    fit = gm.fit(SPACE, table, y, **options)
    with pytest.warns(UserWarning, match="`leave_one_out` is NaN in row 2:"):
        assert np.flatnonzero(fit.leave_one_out().mean.isnan()).tolist() == [2]
    with pytest.warns(UserWarning, match="`cross_validate` is NaN in row 2:"):
        assert np.isfinite(fit.cross_validate(table.index % 3).log_score(table[y]))
    with_prior = gm.fit(SPACE, table, y, priors={"coefficients": torch.distributions.Normal(0.0, 2.0)}, **options)
    assert with_prior.leave_one_out().mean.isfinite().all() and with_prior.cross_validate(3).mean.isfinite().all()


def test_a_fold_that_holds_a_whole_response():
    table = simulate()
    table.loc[table.fold == 0, "y"], table.loc[table.fold > 0, "n"] = np.nan, np.nan
    responses = {"value": gm.Response("y"), "count": gm.Response("n", likelihood="poisson")}
    fit = gm.fit(SPACE, table, responses, fixed={"beta": 1, "kappa": 5})
    assert fit.cross_validate(table.fold, response="value").mean.isfinite().all()
    with pytest.warns(UserWarning, match="is NaN in rows"):
        assert fit.cross_validate(table.fold, response="count").mean.isnan().all()


def test_a_posterior_mixes_over_its_parameters_and_a_saved_fit_agrees(tmp_path):
    table = simulate(12)
    fit = gm.fit(SPACE, table, "y", fixed={"beta": 1, "kappa": 5})
    posterior = fit.posterior(draws=100)
    assert posterior.cross_validate(12).variance == pytest.approx(posterior.leave_one_out().variance)
    fit.save(tmp_path / "fit.npz")
    again = gm.load(tmp_path / "fit.npz").cross_validate(3).mean
    assert torch.allclose(fit.cross_validate(3).mean, again)
    assert not torch.allclose(fit.cross_validate(3, seed=1).mean, again)


def test_bad_folds():
    fit = gm.fit(gm.Groups("boat"), simulate(20), "y")
    for folds, options, message in [
        (1, {}, "from 2 to the 20"),
        (21, {}, "from 2 to the 20"),
        (2.5, {}, "whole number or a label"),
        ("year", {}, "pass a column itself"),
        (np.arange(19), {}, "each of the 20 fitted rows, not 19"),
        (np.zeros(20), {}, "two different labels"),
        (np.append(np.arange(19), np.nan), {}, "missing values in row 19"),
        (5, {"forward": True}, "each row's time"),
        (["spring", "autumn"] * 10, {"forward": True}, "needs an order"),
        (5, {"refit": "yes"}, "True or False"),
        (5, {"response": "y"}, "only one response"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.cross_validate(folds, **options)
    seasons = pd.Categorical(["spring", "autumn"] * 10, ["spring", "autumn"], ordered=True)
    assert fit.cross_validate(seasons, forward=True).mean.isnan().tolist() == [True, False] * 10


@pytest.mark.parametrize("count, scales", [(2, [1]), (5, [1, 1]), (7, [6, 1]), (12, [1, 1, 1])])
def test_spatial_folds_are_even_and_about_as_compact_as_k_means(count, scales):
    points = np.random.default_rng(count).random((600, len(scales))) * scales
    labels = gm.spatial_folds(points + 5e6, count)
    sizes = np.bincount(labels)
    spread = sum(points[labels == label].var(0).sum() * size for label, size in enumerate(sizes))
    least = np.square(vq(points, kmeans(points, count, seed=0)[0])[1]).sum()
    assert len(sizes) == count and np.ptp(sizes) <= 2 and spread < 1.2 * least


def test_spatial_folds_keep_a_place_together_and_follow_the_seed():
    rng = np.random.default_rng(0)
    stations = rng.random((60, 2))[rng.integers(60, size=900)]
    table = pd.DataFrame(stations, columns=AT).assign(fold=gm.spatial_folds(stations, 4))
    assert (table.groupby(AT).fold.nunique() == 1).all() and np.ptp(np.bincount(table.fold)) < 40
    assert (gm.spatial_folds(table[AT][::-1], 4)[::-1] == table.fold).all()
    assert (gm.spatial_folds(stations, 4, seed=1) != table.fold).any()
    assert sorted(gm.spatial_folds([0, 0, 0, 0, 0, 1, 2], 3)[-3:]) == [0, 1, 2]
    for points, count, message in [(stations, 1, "2 or more"), (stations, 61, "only 60"), ([0, np.nan], 2, "row 1")]:
        with pytest.raises(ValueError, match=message):
            gm.spatial_folds(points, count)
