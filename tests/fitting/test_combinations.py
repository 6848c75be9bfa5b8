"""Combinations of term, metric, likelihood and route, drawn at random and held against dense algebra."""

import os
import pickle

import numpy as np
import pytest
import torch
from models import COARSE, FINE, TIMES, Model, survey, truth
from several import Several, Stated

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


# Each is a likelihood, its link, the kind of its hurdle, and whether some of its rows are censored.
RESPONSES = [
    ("gaussian", None, None, False),
    ("gamma", None, "copies", False),
    ("binomial", "probit", None, False),
    ("gaussian", None, None, True),
    ("poisson", None, "shared", True),
    ("zero_inflated_negative_binomial", None, None, False),
    ("lognormal", None, None, True),
    ("beta", None, "shared", False),
    ("binomial", "cloglog", None, False),
    ("negative_binomial", None, "copies", False),
    ("zero_inflated_poisson", None, None, True),
    ("gamma", None, None, True),
    ("lognormal", None, "shared", False),
    ("beta", None, None, False),
    ("negative_binomial", None, None, True),
    ("student_t", None, None, False),
    ("tweedie", None, None, False),
]
MOVING = {"drift": {"at": "year", "dynamics": "walk"}, "trend": {"at": "year", "by": "depth", "dynamics": "ar1"}}


def censor(table, name, is_hurdle):
    """The lowest and the highest values become limits. A hurdle takes only the second kind."""
    y = table[name]
    low, high = y[y > 0].quantile([0.15, 0.85], interpolation="lower")
    sides = 1 * (y >= high) - (not is_hurdle) * (y <= low)
    return table.assign(**{name: y.clip(None if is_hurdle else low, high), f"{name}_censored": sides})


def draw_several(seed):
    """Two responses, which share a field. In one draw of four both are Gaussian, and so exact."""
    rng = np.random.default_rng([seed, 1])
    main = {"mesh": COARSE, "metric": [None, None, "anisotropy", "local"][rng.integers(4)], **TIES[rng.integers(4)]}
    main |= {"normalize": "local"} if seed % 5 in (1, 3) else {}
    others = {name: term for name, term in (OTHERS | MOVING).items() if name != "base"}
    other = str(rng.choice(list(others)))
    count = seed - seed // 4 - 1  # Of the earlier draws that were not Gaussian.
    kinds = [RESPONSES[(2 * count + place) % len(RESPONSES) if seed % 4 else 0] for place in (0, 1)]
    having = [
        ["main", other] if side in ("both", own) else ["main"]
        for side in [rng.choice(["a", "b", "both"])]
        for own in "ab"
    ]
    responses = {name: Stated(kind[0], own, *kind[1:3]) for name, kind, own in zip("ab", kinds, having, strict=True)}
    model = Several({"main": main, other: others[other]}, responses)
    table = survey(160, seed, stations=40 if rng.random() < 0.4 else None, boats=12)
    if any("inflated" in kind[0] for kind in kinds):
        table["area"] *= 6  # Among small counts, a zero has two explanations, and the posterior has several modes.
    table = model.simulate(table, model.truth(), rng)
    for name, (*_, hurdle, is_censored) in zip("ab", kinds, strict=True):
        table[name] = table[name].where(rng.random(len(table)) < 0.8)
        table = censor(table, name, hurdle is not None) if is_censored else table
        if rng.random() < 0.4:
            table[f"{name}_weights"] = rng.uniform(0.5, 2, len(table))
    solver, beta = [("auto", 1.2), ("iterative", 1.0), ("auto", 1.0), ("iterative", 0.8)][(seed + seed // 4) % 4]
    return model, table, {"solver": solver, "fixed": {"beta": beta}, "reml": seed % 3 == 1}


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPMANIFOLD_COMBINATIONS", 12))))
def test_several_responses_against_dense_algebra(seed, tmp_path):
    model, table, options = draw_several(seed)
    fit = model.fit(table, **options)
    parameters, coefficients, error = fit.parameters, fit.coefficients.numpy(), fit.log_likelihood_error
    best = model.mode(table, parameters, coefficients, reml=options["reml"])
    assert fit.converged and fit.log_likelihood == pytest.approx(best.log_likelihood, abs=3 * error + 5e-3)
    assert np.abs((coefficients - best.coefficients) / fit.coefficient_errors.numpy()).max() < 0.02

    # In a random direction, a maximum has no slope. A step is a small share of each standard error.
    rng, errors = np.random.default_rng(seed), fit.standard_errors
    room = {name: min(abs(parameters[name]), 1 - parameters[name] if "rho" in name else 9) for name in errors}
    steps = {name: rng.choice([-1, 1]) * min(0.05 * errors[name], 0.05 * room[name]) for name in errors}
    shift = rng.choice([-0.05, 0.05], len(coefficients)) * fit.coefficient_errors.numpy()
    for sign in (-1, 1):
        moved = parameters | {name: parameters[name] + sign * step for name, step in steps.items()}
        value = model.mode(table, moved, coefficients + sign * shift, reml=options["reml"], near=best.eta)[0]
        assert value < best.log_likelihood + (0.05 if error else 0.005)

    targets = survey(30, seed + 1, times=np.array([*TIMES[:2], 2002.0, 2006.0]), boats=15)
    predicted = [fit.predict(targets, response=part.name) for part in model.parts]
    mean, covariance = model.posterior(table, parameters, best, [(part, targets) for part in model.parts])
    spread = np.sqrt(covariance.diagonal())
    means, stddevs = (np.concatenate([getattr(each, name) for each in predicted]) for name in ("mean", "stddev"))
    assert np.abs((means - mean) / spread).max() < (0.05 if error else 0.005)
    assert np.sqrt(np.mean((stddevs / spread - 1) ** 2)) < (0.02 if error else 0.002)

    fit.save(tmp_path / "fit")
    other = gm.load(tmp_path / "fit") if seed % 2 else pickle.loads(pickle.dumps(fit))
    assert other.summary() == fit.summary()
    again = other.predict(targets, response=model.parts[-1].name)
    assert torch.allclose(again.mean, predicted[-1].mean) and torch.allclose(again.variance, predicted[-1].variance)
    assert other.leave_one_out(response="b").quantile_residuals(table["b"]).std().item() == pytest.approx(1, abs=0.25)
