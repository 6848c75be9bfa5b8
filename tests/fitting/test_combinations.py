"""Combinations of term, metric, likelihood and route, drawn at random and held against dense algebra."""

import os
import pickle

import numpy as np
import pytest
import torch
from models import COARSE, FINE, TIMES, Model, survey, truth

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIKELIHOODS = ["gaussian", "student_t", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "point_process"]
OTHERS = {
    "slope": {"mesh": COARSE, "by": "depth"},
    "boats": {"at": "boat"},
    "gear": {"at": "boat", "by": "depth"},
    "base": {"mesh": COARSE},
}
TIES = [{}, {"over": "year"}, {"over": "year", "dynamics": "ar1"}, {"over": "year", "dynamics": "walk"}]


def draw(seed):
    """Every likelihood and every route comes up in each run of twelve seeds."""
    rng = np.random.default_rng(seed)
    main = {"mesh": FINE, "metric": [None, "anisotropy", "local"][rng.integers(3)], **TIES[rng.integers(4)]}
    terms = {"main": main} | {name: OTHERS[name] for name in rng.choice(list(OTHERS), rng.integers(2), replace=False)}
    model = Model(terms, LIKELIHOODS[max(seed % 12 - 4, 0)])
    stations = 60 if model.likelihood == "gaussian" and "over" in main and rng.random() < 0.7 else None
    table = model.simulate(survey(rng.choice([220, 240]), seed, stations=stations), truth(model), seed)
    solver, beta = [("auto", 1.2), ("iterative", 0.8), ("iterative", 1.0)][(seed + seed // 12) % 3]
    return model, table, {"solver": solver, "fixed": {"beta": beta}}


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPMANIFOLD_COMBINATIONS", 12))))
def test_against_dense_algebra(seed, tmp_path):
    model, table, options = draw(seed)
    fit = model.fit(table, **options)
    parameters, coefficients, error = fit.parameters, fit.coefficients.numpy(), fit.log_likelihood_error
    best = model.laplace(table, parameters, coefficients)[0]
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=3 * error + 5e-3)
    for name, spread in fit.standard_errors.items():
        step = min(0.3 * spread, 0.02 * abs(parameters[name]), 0.5 * (1 - parameters[name]) if "rho" in name else 9)
        for moved in (parameters | {name: parameters[name] + sign * step} for sign in (-1, 1)):
            assert model.laplace(table, moved, coefficients)[0] < best + (0.05 if error else 0.01), name

    targets = survey(60, seed + 1, times=np.array([*TIMES[:2], 2002.0, 2002.5, 2006.0]), boats=30)
    for names in (None, ["main"]):
        mean, covariance = model.predict(table, parameters, coefficients, targets, names)
        predicted, spread = fit.predict(targets, terms=names), np.sqrt(covariance.diagonal())
        assert np.abs((predicted.mean.numpy() - mean) / spread).max() < (0.05 if error else 0.005)
        assert np.sqrt(np.mean((predicted.stddev.numpy() / spread - 1) ** 2)) < (0.02 if error else 0.002)
    weights = np.random.default_rng(0).normal(size=(60, 20))
    totals = (fit.sample(targets, 100, terms=names).numpy() - mean) @ weights
    assert np.mean(totals**2 / (weights.T @ covariance @ weights).diagonal()) == pytest.approx(1, abs=0.15)

    fit.save(tmp_path / "fit")
    other = gm.load(tmp_path / "fit") if seed % 2 else pickle.loads(pickle.dumps(fit))
    assert other.summary() == fit.summary()
    again = other.predict(targets, terms=names)
    assert torch.allclose(again.mean, predicted.mean) and torch.allclose(again.variance, predicted.variance)
