"""Stations over many times, against a plain Kalman filter and dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import torch
from models import FINE, Model, survey, truth
from oracles import dense

import gpmanifold as gm
from gpmanifold._inference import router

pytestmark = pytest.mark.filterwarnings("ignore:.*(mesh|edge):UserWarning")


def between(mesh, kappa, beta, first, second=None):
    return dense(mesh).between(dense(mesh).matern(kappa, beta), first, second).numpy()


def plain_kalman(values, fields, noise):
    """The log-likelihood of a table with NaN in its gaps, and the next day's mean and variance at each station.

    Each field is a covariance among the stations and a correlation from day to day. A correlation of 1 is a walk.
    """
    stationary = scipy.linalg.block_diag(*(covariance for covariance, _ in fields))
    carry = np.repeat([rho for _, rho in fields], values.shape[1])
    total, kept = np.tile(np.eye(values.shape[1]), len(fields)), np.outer(carry, carry)
    mean, covariance, log_likelihood = np.zeros(len(carry)), stationary, 0.0
    for day in values:
        seen = total[np.isfinite(day)]
        errors, spread = day[np.isfinite(day)] - seen @ mean, seen @ covariance @ seen.T + noise * np.eye(len(seen))
        log_likelihood -= (errors @ np.linalg.solve(spread, errors) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        gain = np.linalg.solve(spread, seen @ covariance).T
        mean, covariance = carry * (mean + gain @ errors), covariance - gain @ seen @ covariance
        covariance = kept * (covariance + covariance.T) / 2 + np.where(kept == 1, 1, 1 - kept) * stationary
    return log_likelihood, total @ mean, (total @ covariance @ total.T).diagonal()


@pytest.mark.parametrize(
    "stations, days, filled, rhos",
    [(40, 1200, 0.6, [0.9]), (40, 1200, 0.6, [0.99, 0.3]), (100, 100, 0.42, [0.95]), (3, 7000, 0.9, [0.99999])],
)
def test_against_a_plain_kalman_filter(stations, days, filled, rhos):
    rng = np.random.default_rng(0)
    places = rng.random((stations, 2))
    fields = [(between(FINE, 4.0 * (1 + k), 1.2, places), rho) for k, rho in enumerate(rhos)]
    values = np.sin(3 * places[:, 0] + np.arange(days)[:, None] / 200) + rng.normal(0, 0.3, (days, stations))
    values[rng.random(values.shape) > filled] = np.nan
    day, station = np.nonzero(np.isfinite(values))
    held = {"beta": 1.2, "variance": 1.0, "noise": 0.1}
    for k, rho in enumerate(rhos):
        held |= {f"f{k}.kappa": 4.0 * (1 + k), f"f{k}.rho": rho}
    terms = {f"f{k}": gm.Term(FINE, "at", over="day", dynamics="ar1") for k in range(len(rhos))}
    fit = gm.fit(terms, {"at": places[station], "day": day}, values[day, station], fixed=held, intercept=False)
    forecast = fit.predict({"at": places, "day": np.full(stations, days)})
    log_likelihood, mean, variance = plain_kalman(values, fields, 0.1)
    assert "state space" in fit.summary() and not fit.log_likelihood_error
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert forecast.mean.numpy() == pytest.approx(mean, abs=1e-4)
    assert forecast.stddev.numpy() == pytest.approx(variance**0.5, abs=1e-4)
    assert torch.isfinite(fit.leave_one_out().variance).all()


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson", "student_t"])
def test_a_whole_analysis_against_dense_algebra(likelihood, monkeypatch):
    terms = {"years": {"mesh": FINE, "over": "year", "dynamics": "ar1"}, "boat": {"at": "boat"}}
    model, times = Model(terms, likelihood), 2000 + np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 16))
    table = model.simulate(survey(200, stations=20, times=times, boats=8), truth(model))
    targets = survey(40, 1, stations=10, times=np.array([times[3], times[7] + 0.2, times[-1], times[-1] + 2]), boats=9)
    held = {"beta": 1.2} | ({"df": 5.0} if likelihood == "student_t" else {})
    by_dense = model.fit(table, fixed=held, solver="dense")
    monkeypatch.setattr(router.Router, "_dense_serves", lambda *_: False)
    fit = model.fit(table, fixed=held)
    assert fit.converged and "state space" in fit.summary()
    coefficients = fit.coefficients.numpy()
    assert fit.log_likelihood == pytest.approx(model.laplace(table, fit.parameters, coefficients)[0], abs=1e-3)
    assert fit.log_likelihood == pytest.approx(by_dense.log_likelihood, abs=1e-3)
    assert fit.standard_errors == pytest.approx(by_dense.standard_errors, rel=0.01)
    assert torch.allclose(fit.leave_one_out().mean, by_dense.leave_one_out().mean, atol=2e-3)
    mean, covariance = model.predict(table, fit.parameters, coefficients, targets)
    predicted = fit.predict(targets)
    assert predicted.mean.numpy() == pytest.approx(mean, abs=1e-3)
    assert predicted.variance.numpy() == pytest.approx(covariance.diagonal(), rel=2e-3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (fit.sample(targets, 2000).numpy() - mean).T)
    assert np.abs(np.cov(white) - np.eye(40)).max() < 0.14


def test_the_posterior_is_that_of_the_dense_route(monkeypatch):
    model = Model({"years": {"mesh": FINE, "over": "year", "dynamics": "ar1"}})
    table, held = model.simulate(survey(150, stations=15, times=np.arange(12.0)), truth(model)), {"beta": 1, "kappa": 7}
    by_dense = model.fit(table, fixed=held, solver="dense")
    monkeypatch.setattr(router.Router, "_dense_serves", lambda *_: False)
    monkeypatch.setattr(router.Router, "_eigen_table_offers", lambda *_: ())
    fit = model.fit(table, fixed=held)
    assert "state space" in fit.summary()
    ours, expected = (each.posterior(draws=200, seed=0).predict(table[:20]) for each in (fit, by_dense))
    assert torch.allclose(ours.mean, expected.mean, atol=2e-3) and torch.allclose(
        ours.stddev, expected.stddev, rtol=0.01
    )


def test_replicates_that_are_equal_in_the_data_and_differ_in_the_targets():
    rng = np.random.default_rng(0)
    places, (label, station) = rng.random((30, 2)), np.divmod(np.arange(120), 30)
    table = {"at": places[station], "a": label, "b": label}
    terms = {name: gm.Term(FINE, "at", over=name) for name in "ab"}
    held = {"beta": 1.2, "variance": 1.0, "noise": 0.04, "a.kappa": 4.0, "b.kappa": 7.0}
    fit = gm.fit(terms, table, rng.normal(size=120), fixed=held, intercept=False)
    targets = table | {"b": (label + (station % 2)) % 4}
    blocks = {name: between(FINE, held[f"{name}.kappa"], 1.2, places[station]) for name in "ab"}
    among, cross = (sum(blocks[k] * (each[k][:, None] == table[k]) for k in "ab") for each in (table, targets))
    expected = among.diagonal() - (cross @ np.linalg.inv(among + 0.04 * np.eye(120)) * cross).sum(1)
    assert "table" in fit.summary()
    assert fit.predict(targets).variance.numpy() == pytest.approx(expected, rel=1e-4)


def test_rounding_in_time_and_in_space_multiply():
    """A polynomial that one time could bear spoils the log-determinant of times with a correlation near 1."""
    mesh, rng = gm.meshes.rectangle(30), np.random.default_rng(0)
    places, day = rng.random((1500, 2)), rng.integers(3, size=1500)
    covariance = between(mesh, 2.0, 1.9, places) * 0.9999 ** np.abs(day[:, None] - day) + 1e-3 * np.eye(1500)
    factor, white = np.linalg.cholesky(covariance), rng.normal(size=1500)
    held = {"kappa": 2.0, "beta": 1.9, "variance": 1.0, "noise": 1e-3, "rho": 0.9999}
    term, table = gm.Term(mesh, "at", over="day", dynamics="ar1"), {"at": places, "day": day}
    fit = gm.fit(term, table, factor @ white, fixed=held, intercept=False, solver="iterative")
    expected = -(white @ white + 1500 * np.log(2 * np.pi)) / 2 - np.log(factor.diagonal()).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=0.02 + 4 * fit.log_likelihood_error)
    assert fit.log_likelihood_error < 1


@pytest.mark.parametrize("filled", [1.0, 0.9])
def test_a_walk_in_seconds_is_as_accurate_as_in_days(filled):
    mesh, rng = gm.meshes.rectangle(30), np.random.default_rng(0)
    places, days = rng.random((60, 2)), 400
    covariance, rows = between(mesh, 3.0, 2.2, places), np.flatnonzero(rng.random(days * 60) < filled)
    values = rng.multivariate_normal(np.zeros(60), covariance, days, method="eigh").cumsum(0).ravel()[rows]
    values += rng.normal(0, 0.01, len(rows))
    (day, station), wanted, predictions = np.divmod(rows, 60), rng.random((20, 2)), []
    for unit in (1.0, 86400.0):
        held = {"kappa": 3.0, "beta": 2.2, "variance": 1 / unit, "noise": 1e-4}
        term, table = gm.Term(mesh, "at", over="day", dynamics="walk"), {"at": places[station], "day": day * unit}
        fit = gm.fit(term, table, values, fixed=held, intercept=False)
        predictions.append(fit.predict({"at": wanted, "day": np.full(20, (days - 1) * unit)}))
    # The filter's state holds the wanted places too, which are never observed.
    everywhere = np.full((days, 80), np.nan)
    everywhere[day, station] = values
    innovation = between(mesh, 3.0, 2.2, np.concatenate([places, wanted]))
    _, mean, variance = plain_kalman(everywhere, [(innovation, 1.0)], 1e-4)
    deviation = (variance - innovation.diagonal())[60:] ** 0.5
    for prediction in predictions:
        assert np.abs((prediction.mean.numpy() - mean[60:]) / deviation).max() < 0.01
        assert prediction.stddev.numpy() == pytest.approx(deviation, rel=0.01)
