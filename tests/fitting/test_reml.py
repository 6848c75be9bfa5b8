"""The restricted likelihood, against a dense Laplace approximation over the terms and the coefficients together."""

import gpytorch
import numpy as np
import pytest
import torch
from models import COARSE, survey
from several import Several, Stated

import gpmanifold as gm
from gpmanifold._likelihoods.choice import BUILT_IN

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")


def simulated(likelihood, term):
    model = Several({"term": term}, {"y": Stated(likelihood, ["term"])})
    table = survey(150, boats=8)
    # The design is far from orthonormal, whose scale is a part of the restricted likelihood.
    table = model.simulate(table.assign(area=3 * table.area), model.truth(1.0), np.random.default_rng(0))
    return model, table.assign(depth=100 + 30 * table.depth)


@pytest.mark.parametrize("likelihood", BUILT_IN)
def test_every_likelihood(likelihood):
    model, table = simulated(likelihood, {"at": "boat"})
    fit = model.fit(table, reml=True)
    best = model.mode(table, fit.parameters, fit.coefficients, reml=True)
    assert fit.converged and fit.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-4)
    assert fit.coefficients.numpy() == pytest.approx(best.coefficients, abs=1e-4)
    pairs = model.observed(table)
    design, prior = model.design(pairs)[0], model.covariance(fit.parameters, pairs, pairs)
    information = design.T @ np.linalg.solve(
        np.eye(150) + best.curvature[:, None] * prior, design * best.curvature[:, None]
    )
    assert fit.coefficient_covariance.numpy() == pytest.approx(np.linalg.inv(information), rel=1e-3)
    for name, error in fit.standard_errors.items():
        step = min(0.1 * error, 0.05 * fit.parameters[name])
        above, below = (
            model.mode(
                table, fit.parameters | {name: fit.parameters[name] + own}, best.coefficients, reml=True, near=best.eta
            )[0]
            for own in (step, -step)
        )
        assert abs(above - below) / (2 * step) * min(error, fit.parameters[name]) < 0.03, name


def test_balanced_groups_have_the_estimates_of_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 1)) + rng.normal(0, 0.5, (6, 4))
    table, within = {"group": np.repeat(np.arange(6), 4), "y": y.ravel()}, y.var(1, ddof=1).mean()
    expected = y.mean(1).var(ddof=1) - within / 4, within
    for likelihood in ("gaussian", gpytorch.likelihoods.GaussianLikelihood()):
        fit = gm.fit(gm.Groups("group"), table, "y", likelihood=likelihood, reml=True)
        assert (fit.variance, fit.noise) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_refined_mesh_and_the_posterior(likelihood):
    (model, table), fixed = simulated(likelihood, {"mesh": COARSE}), {"beta": 1, "kappa": 6}
    fit, plain = (model.fit(table, reml=reml, fixed=fixed) for reml in (True, False))
    finer = Several({"term": {"mesh": COARSE.refine()}}, model.responses).fit(table, reml=True, fixed=fixed)
    report = fit.check_mesh()
    assert report["log_likelihood"] == pytest.approx(finer.log_likelihood - fit.log_likelihood, abs=0.05)
    for name, error in fit.standard_errors.items():
        assert report[name] == pytest.approx((finer.parameters[name] - fit.parameters[name]) / error, abs=0.25)

    # A posterior integrates the coefficients out in any case, so it is the same from both fits.
    first, second = (each.posterior(draws=200, max_evaluations=20) for each in (fit, plain))
    for name in fit.standard_errors:
        one, other = first.parameters[name].log(), second.parameters[name].log()
        assert abs(one.mean() - other.mean()) < 0.2 * other.std()
    assert torch.all((first.coefficients.mean(0) - second.coefficients.mean(0)).abs() < 0.2 * fit.coefficient_errors)


def test_no_coefficients_and_redundant_ones():
    table, term = simulated("poisson", {"at": "boat"})[1], gm.Groups("boat")
    restricted, plain = (
        gm.fit(term, table, "y", likelihood="poisson", intercept=False, reml=each) for each in (True, False)
    )
    assert restricted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    once, twice = (
        gm.fit(term, table.assign(again=2 * table.depth), "y", likelihood="poisson", covariates=names, reml=True)
        for names in (["depth"], ["depth", "again"])
    )
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-6)


def test_a_level_of_zeros_leaves_the_other_estimates_as_they_are():
    table = simulated("poisson", {"at": "boat"})[1].assign(gear=["net"] * 145 + ["trap"] * 5)
    table.loc[table.gear == "trap", "y"] = 0
    options = {"likelihood": "poisson", "exposure": "area", "reml": True}
    fit = gm.fit(gm.Groups("boat"), table, "y", covariates=["depth", "gear"], **options)
    others = gm.fit(gm.Groups("boat"), table[:145], "y", covariates=["depth"], **options)
    assert fit.converged and [note.code for note in fit.notes] == ["separation"]
    assert fit.variance == pytest.approx(others.variance, rel=0.02)
    assert fit.log_likelihood == pytest.approx(others.log_likelihood, abs=0.01)
