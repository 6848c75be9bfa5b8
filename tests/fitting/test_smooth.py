"""Smooths against the exact processes that they approximate, SciPy's smoothing spline, and sdmTMB."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import dense, uneven_square
from scipy.interpolate import make_smoothing_spline

import gpmanifold as gm

HELD = {"variance": 300.0, "noise": 0.09}


def curve(x):
    return np.sin(8 * x) + 2 * x


def simulate(count=200, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.beta(1.5, 2, count), "z": rng.normal(size=count)})
    table[["X", "Y"]] = rng.random((count, 2))
    return table.assign(y=curve(table.x) + rng.normal(0, 0.3, count))


def exact_covariance(x, fitted):
    """That of twice integrated white noise, less its least-squares line over the first `fitted` values."""
    distances = x - x.min()
    low, high = np.minimum.outer(distances, distances), np.maximum.outer(distances, distances)
    lines, residual = np.column_stack([np.ones(len(x)), x]), np.eye(len(x))
    residual[:, :fitted] -= lines @ np.linalg.pinv(lines[:fitted])
    return residual @ (low**2 * (3 * high - low) / 6) @ residual.T


def krige(covariance, design, y, noise):
    """The log-likelihood, and the posterior at the rows after the observed ones, with flat coefficients."""
    count = len(y)
    total = covariance[:count, :count] + noise * np.eye(count)
    inverse, cross, seen = np.linalg.inv(total), covariance[count:, :count], design[:count]
    of_coefficients = np.linalg.inv(seen.T @ inverse @ seen)
    coefficients = of_coefficients @ seen.T @ inverse @ y
    residual, leverage = y - seen @ coefficients, design[count:] - cross @ inverse @ seen
    log_likelihood = -(residual @ inverse @ residual + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    posterior = covariance[count:, count:] - cross @ inverse @ cross.T + leverage @ of_coefficients @ leverage.T
    return log_likelihood, design[count:] @ coefficients + cross @ inverse @ residual, posterior


def assert_near(prediction, mean, covariance, tolerance):
    stddev = np.sqrt(covariance.diagonal())
    assert np.abs((prediction.mean.numpy() - mean) / stddev).max() < tolerance
    assert prediction.stddev.numpy() == pytest.approx(stddev, rel=tolerance)


def test_it_is_scipys_smoothing_spline():
    table = simulate().sort_values("x")
    grid = np.linspace(table.x.min(), table.x.max(), 300)
    ours = gm.fit(gm.Smooth("x"), table, "y", fixed=HELD).predict({"x": grid})
    theirs = make_smoothing_spline(table.x, table.y, lam=HELD["noise"] / HELD["variance"])(grid)
    assert np.abs((ours.mean.numpy() - theirs) / ours.stddev.numpy()).max() < 0.05


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_it_is_the_exact_process_within_and_beyond_the_data(solver):
    table, grid = simulate(), np.linspace(-1, 2.5, 36)
    fit, x = gm.fit(gm.Smooth("x"), table, "y", fixed=HELD, solver=solver), np.append(table.x, grid)
    covariance = HELD["variance"] * exact_covariance(x, len(table))
    log_likelihood, mean, posterior = krige(covariance, np.vander(x, 2), table.y.to_numpy(), HELD["noise"])
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.005)
    assert_near(fit.predict({"x": grid}), mean, posterior, 0.01)
    draws, stddev = fit.sample({"x": grid}, 8000).numpy(), np.sqrt(posterior.diagonal())
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(stddev, stddev)).max() < 0.06


@pytest.mark.parametrize(
    "solver, beta, tolerance", [("dense", 1, 0.01), ("iterative", 1, 0.01), ("iterative", 0.8, 0.05)]
)
def test_a_varying_slope_beside_a_field(solver, beta, tolerance):
    table, mesh, count = simulate(260), uneven_square(10), 220
    table["y"] = table.y * table.z + np.sin(4 * table.X) + np.random.default_rng(1).normal(0, 0.3, 260)
    terms = {"space": gm.Term(mesh, ["X", "Y"]), "slope": gm.Smooth("x", by="z")}
    fixed = {"kappa": 4, "beta": beta, "space.variance": 0.5, "noise": 0.2}
    fit = gm.fit(terms, table[:count], "y", covariates="z", fixed=fixed, solver=solver)
    of_field = 0.5 * dense(mesh).between(dense(mesh).matern(4, beta), table[["X", "Y"]].to_numpy()).numpy()
    of_smooth = np.outer(table.z, table.z) * exact_covariance(table.x.to_numpy(), count)
    design, variance = np.column_stack([np.ones(260), table.z, table.z * table.x]), fit.parameters["slope.variance"]
    below, at, above = (
        krige(of_field + variance * factor * of_smooth, design, table.y[:count].to_numpy(), 0.2)
        for factor in (0.9, 1, 1.1)
    )
    assert fit.coefficient_names == ["intercept", "z", "x:z"] and at[0] > max(below[0], above[0])
    assert fit.log_likelihood == pytest.approx(at[0], abs=0.01 + 4 * fit.log_likelihood_error)
    assert_near(fit.predict(table[count:]), *at[1:], tolerance)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("knots", [None, np.linspace(-1, 1, 33)])
def test_a_cyclic_smooth_is_its_fourier_series(solver, knots):
    rng, period = np.random.default_rng(0), 2.0
    x = np.append(rng.uniform(-3, 7, 150), np.linspace(-10, 10, 41))
    y = np.exp(np.sin(np.pi * x[:150])) + rng.normal(0, 0.3, 150)
    term, fixed = gm.Smooth("x", period=period, knots=knots), {"variance": 20, "noise": 0.09}
    fit = gm.fit(term, {"x": x[:150]}, y, fixed=fixed, solver=solver)
    frequencies = 2 * np.pi / period * np.arange(1, 300)
    waves = np.hstack([wave(np.outer(x, frequencies)) / frequencies**2 for wave in (np.sin, np.cos)])
    waves -= waves[:150].mean(0)
    log_likelihood, mean, posterior = krige(20 * 2 / period * waves @ waves.T, np.ones((191, 1)), y, 0.09)
    assert fit.coefficient_names == ["intercept"] and fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)
    assert_near(fit.predict({"x": x[150:]}), mean, posterior, 0.02)


def test_the_curve_has_a_mean_of_zero_over_the_fitted_rows_and_holds_its_line():
    table = simulate()
    table.loc[table.x > 0.7, ["x", "y"]] = np.nan
    with pytest.warns(gm.FitWarning, match="left out"):
        fit = gm.fit({"curve": gm.Smooth("x")}, table, "y", covariates="z")
    rows = table.dropna()
    alone, rest = fit.predict(rows[["x"]], terms=["curve"]).mean, fit.predict(rows[["z"]], without=["curve"]).mean
    assert abs(alone.mean()) < 1e-9 and fit.sample(rows, 5, terms=["curve"]).mean(1).abs().max() < 1e-6
    assert alone + rest == pytest.approx(fit.predict(rows).mean)
    assert rest.numpy() == pytest.approx((fit.coefficients[0].item() + fit.coefficients[1].item() * rows.z).to_numpy())
    assert np.polyfit(rows.x, alone, 1)[0] == pytest.approx(fit.coefficients[2].item())


@pytest.mark.parametrize("unit, offset", [(1, 1e9), (1e-6, 0), (-1e6, 5e6)])
@pytest.mark.parametrize("periods", [None, 0.8])
def test_the_unit_and_the_offset_change_nothing(unit, offset, periods):
    table = simulate()
    moved = table.assign(x=offset + unit * table.x)
    fit = gm.fit(gm.Smooth("x", period=periods), table, "y")
    other = gm.fit(gm.Smooth("x", period=periods and periods * abs(unit)), moved, "y")
    assert other.variance * abs(unit) ** 3 == pytest.approx(fit.variance, rel=0.01)
    assert other.predict(moved).mean == pytest.approx(fit.predict(table).mean, abs=1e-3)


def test_dates_are_days():
    table = simulate()
    table["x"] = (table.x * 700).round()
    dated = table.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.x, "D"))
    knots = pd.date_range("2020-01-01", periods=30, freq="25D")
    fit = gm.fit(gm.Smooth("x", knots=25 * np.arange(30)), table, "y")
    other = pickle.loads(pickle.dumps(gm.fit(gm.Smooth("x", knots=knots), dated, "y")))
    as_text = dated.assign(x=dated.x.dt.strftime("%Y-%m-%d"))
    assert other.predict(as_text).mean == pytest.approx(fit.predict(table).mean)
    with pytest.raises(ValueError, match="must hold dates"):
        other.predict(table)
    with pytest.raises(ValueError, match="`knots` must hold numbers"):
        gm.fit(gm.Smooth("x", knots=knots), table, "y")


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("outliers", [[12], [-1e4], [1e12], [-1e9, 1e4, 1e9]])
def test_far_outliers_leave_the_bulk_resolved(solver, outliers):
    table = simulate()
    bulk = table[len(outliers) :]
    usual = gm.fit(gm.Smooth("x"), bulk, "y").predict(bulk)
    table = table.assign(x=np.append(outliers, bulk.x))
    fit = gm.fit(gm.Smooth("x"), table, "y", solver=solver)
    prediction = fit.predict(bulk)
    assert fit.converged and not fit.notes and ((prediction.mean - usual.mean) / usual.stddev).abs().max() < 0.5
    assert prediction.stddev == pytest.approx(usual.stddev, rel=0.15)


@pytest.mark.parametrize(
    "values", [[0, 1, 2, 3], [0, 1, 2, 1e6], np.append(np.linspace(0, 1e-9, 50), np.linspace(1, 1.1, 50))]
)
@pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")
def test_few_or_clustered_values_are_fitted_alike_on_both_routes(values):
    x = np.resize(values, 200)
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.1, 200)
    fits = [gm.fit(gm.Smooth("x"), {"x": x}, y, solver=solver) for solver in ("dense", "iterative")]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=0.01)
    assert all(fit.predict({"x": x}).rmse(np.sin(2 * x)) < 0.04 for fit in fits)


@pytest.mark.parametrize("waves", [18, 50])
def test_too_few_knots_get_a_note(waves):
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    y = np.sin(2 * np.pi * waves * x) + rng.normal(0, 0.5, 1500)
    with pytest.warns(gm.FitWarning):
        fit = gm.fit({"waves": gm.Smooth("x")}, {"x": x}, y)
    assert ("few_knots", "waves") in [(note.code, note.term) for note in fit.notes]


def test_a_few_precise_values_are_alike_on_both_routes():
    table, grid = simulate(300), {"x": np.linspace(0.1, 0.9, 10)}
    fixed = {"variance": 1600, "noise": 1e-6}
    with pytest.warns(gm.FitWarning, match="knots"):
        fits = [gm.fit(gm.Smooth("x"), table, curve(table.x), fixed=fixed, solver=s) for s in ("dense", "iterative")]
    assert fits[1].predict(grid).stddev == pytest.approx(fits[0].predict(grid).stddev, rel=1e-3)


def test_without_a_note_twice_the_knots_change_nothing():
    table = simulate(1500)
    usual, finer = (gm.fit(gm.Smooth("x", knots=knots), table, "y") for knots in (None, 120))
    one, other = usual.predict(table), finer.predict(table)
    assert not usual.notes and usual.log_likelihood == pytest.approx(finer.log_likelihood, abs=0.05)
    assert ((one.mean - other.mean) / one.stddev).abs().max() < 0.05


def test_a_shared_smooth_has_a_loading_and_a_line_of_its_own(tmp_path):
    table, rng = simulate(400), np.random.default_rng(1)
    table["count"] = rng.poisson(np.exp(2 - 0.5 * curve(table.x) + table.x))
    responses = {"first": gm.Response("y"), "second": gm.Response("count", likelihood="poisson")}
    fit = gm.fit({"curve": gm.Smooth("x")}, table, responses)
    assert fit.coefficient_names == ["first.intercept", "first.x", "second.intercept", "second.x"]
    assert fit.parameters["second.curve.loading"] == pytest.approx(-0.5, abs=0.07)
    assert fit.coefficients[3] + 0.5 * fit.coefficients[1] == pytest.approx(1, abs=0.25)
    fit.save(tmp_path / "fit.npz")
    grid = {"x": np.linspace(-0.5, 1.5, 9)}
    saved, loaded = (each.predict(grid, response="second") for each in (fit, gm.load(tmp_path / "fit.npz")))
    assert torch.allclose(saved.mean, loaded.mean) and torch.allclose(saved.variance, loaded.variance)


def test_the_posterior_of_the_variance_is_that_of_quadrature():
    table = simulate(80)
    prior = torch.distributions.LogNormal(torch.tensor(5.0), torch.tensor(2.0))
    fit = gm.fit(gm.Smooth("x"), table, "y", fixed={"noise": 0.09}, priors={"variance": prior})
    logs, unit = np.linspace(2, 11, 91), exact_covariance(table.x.to_numpy(), 80)
    contrasts = np.linalg.svd(np.vander(table.x, 2))[0][:, 2:]
    values, vectors = np.linalg.eigh(contrasts.T @ unit @ contrasts)
    totals = np.exp(logs)[:, None] * values + 0.09
    density = -((vectors.T @ contrasts.T @ table.y) ** 2 / totals + np.log(totals)).sum(1) / 2 - (logs - 5) ** 2 / 8
    expected = np.average(logs, weights=np.exp(density - density.max()))
    assert fit.posterior().parameters["variance"].log().mean() == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"knots": 3}, "from 4 to 500"),
        ({"knots": 10.5}, "whole number"),
        ({"knots": [0.5] * 4}, "different places"),
        ({"knots": [0, 0.5, 1, np.nan]}, "must be finite"),
        ({"period": 0}, "positive number"),
        ({"period": "year"}, "positive number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gm.fit(gm.Smooth("x", **options), simulate(), "y")


def test_bad_columns():
    table = simulate()
    with pytest.raises(ValueError, match="at least 4 different values, but `x.'x'.` has 3"):
        gm.fit(gm.Smooth("x"), table.assign(x=np.arange(200) % 3), "y")
    with pytest.raises(ValueError, match="has 2 within its period"):
        gm.fit(gm.Smooth("x", period=0.2), table.assign(x=np.arange(200) / 10), "y")
    with pytest.raises(ValueError, match="NaN or infinite values in row 7"):
        gm.fit(gm.Smooth("x"), table.assign(x=table.x.mask(table.index == 7)), "y")


def test_the_column_is_not_a_covariate_too():
    with pytest.raises(ValueError, match="Leave it out of `covariates`"):
        gm.fit(gm.Smooth("x"), simulate(), "y", covariates=["x"])


@pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
def test_the_depth_of_cod_as_in_sdmtmb(data_dir):
    fem, table = np.load(data_dir / "pcod_mesh_2011_fem.npz"), pd.read_csv(data_dir / "pcod_2011.csv")
    terms = {"space": gm.Term(gm.Mesh(fem["vertices"], fem["faces"]), ["X", "Y"]), "depth": gm.Smooth("depth")}
    fit = gm.fit(terms, table, "density", likelihood="tweedie", fixed={"beta": 1})
    ours = fit.predict({"depth": 50.0 * np.arange(1, 7)}, without=["space"])
    theirs, errors = np.array([[1.07, 3.11, 4.23, 3.10, 1.58, -0.82], [0.66, 0.32, 0.27, 0.30, 0.38, 0.57]])
    assert fit.converged and np.abs((ours.mean.numpy() - theirs) / errors).max() < 1
    assert ours.stddev.numpy() == pytest.approx(errors, rel=0.25)
