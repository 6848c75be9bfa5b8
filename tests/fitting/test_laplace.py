import warnings

import gpytorch
import numpy as np
import pytest
import torch
from models import FINE, Model, log_density, survey, trend, truth

import gpmanifold as gm
from gpmanifold._fitting.conditioning import mode

pytestmark = pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
HELD = {"kappa": 7.0, "beta": 1.2, "variance": 1.0}
TERM = gm.Term(FINE, ["east", "north"])


def simulated(likelihood, count=150, **columns):
    model = Model({"field": {"mesh": FINE}}, likelihood)
    return model, model.simulate(survey(count).assign(**columns), truth(model) | {"field.variance": 1.0})


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(
    "likelihood", ["student_t", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "point_process"]
)
def test_each_likelihood_against_a_dense_laplace_approximation(likelihood, solver):
    model, table = simulated(likelihood)
    fit = model.fit(table, fixed=HELD, solver=solver)
    expected = model.laplace(table, fit.parameters, fit.coefficients.numpy())[0]
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=3 * fit.log_likelihood_error + 2e-3)
    targets = survey(40, 1)
    mean, covariance = model.predict(table, fit.parameters, fit.coefficients.numpy(), targets)
    predicted, spread = fit.predict(targets), np.sqrt(covariance.diagonal())
    assert np.abs((predicted.mean.numpy() - mean) / spread).max() < (0.005 if solver == "dense" else 0.02)
    assert predicted.stddev.numpy() == pytest.approx(spread, rel=0.005 if solver == "dense" else 0.04)


def test_standard_errors_are_those_of_the_dense_curvature():
    model, table = simulated("negative_binomial", 200)
    fit = model.fit(table, fixed={"beta": 0.8})
    names, centre = (
        list(fit.standard_errors),
        np.array([*map(fit.parameters.get, fit.standard_errors), *fit.coefficients]),
    )
    errors = np.array([*fit.standard_errors.values(), *fit.coefficient_errors])

    def at(steps):
        point = centre + 0.1 * errors * steps
        return model.laplace(table, fit.parameters | dict(zip(names, point, strict=False)), point[3:])[0]

    eye = np.eye(5)
    curvature = -np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in eye] for b in eye]) / 0.04
    assert np.linalg.inv(curvature).diagonal() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("likelihood, columns", [("poisson", {"area": 0.3}), ("binomial", {"trials": 1})])
def test_posterior_means_against_a_long_chain(likelihood, columns):
    """Many Langevin chains at once, in coordinates where the normal approximation is standard."""
    model, table = simulated(likelihood, 100, **columns)
    fit, rng = model.fit(table, fixed=HELD), np.random.default_rng(0)
    estimates = table, fit.parameters, fit.coefficients.numpy()
    values, vectors = np.linalg.eigh(model.covariance(fit.parameters, table, table))
    root, y = np.column_stack([vectors * values.clip(0) ** 0.5, np.ones(100), table.depth]), table.y.to_numpy()
    shrunk = np.append(np.ones(100), [0, 0])
    whiten = np.linalg.inv(np.linalg.cholesky(np.diag(shrunk) + root.T * model.laplace(*estimates)[2] @ root))

    def at(points):
        latent = points @ whiten
        eta = trend(table, estimates[2]) + latent @ root.T
        partition = 0.3 * np.exp(eta) if likelihood == "poisson" else np.logaddexp(0, eta)
        mean = partition if likelihood == "poisson" else 1 / (1 + np.exp(-eta))
        height = (y * eta - partition).sum(1) - latent**2 @ shrunk / 2
        return eta, height, ((y - mean) @ root - latent * shrunk) @ whiten.T

    points, draws = rng.normal(size=(200, 102)), []
    for _ in range(250):
        eta, height, slope = at(points)
        proposed = points + 0.2 * slope + 0.4**0.5 * (noise := rng.normal(size=points.shape))
        _, other, back = at(proposed)
        ratio = other - height + (noise**2).sum(1) / 2 - ((points - proposed - 0.2 * back) ** 2).sum(1) / 0.8
        points = np.where(np.log(rng.random(200))[:, None] < ratio[:, None], proposed, points)
        draws.append(eta)
    draws, predicted = np.concatenate(draws[50:]), fit.predict(table)
    assert np.abs((predicted.mean.numpy() - draws.mean(0)) / draws.std(0)).max() < 0.15
    assert predicted.stddev.numpy() == pytest.approx(draws.std(0), rel=0.15)


def test_scales_of_prediction_and_leaving_out():
    model, table = simulated("poisson")
    fit = model.fit(table, fixed=HELD)
    link, mean = fit.predict(table), fit.predict(table, scale="response")
    assert torch.allclose(mean.mean, torch.tensor(table.area) * (link.mean + link.variance / 2).exp())
    assert torch.allclose(
        fit.predict(table.drop(columns="area"), scale="response").mean * torch.tensor(table.area), mean.mean
    )
    assert (fit.sample(table, 2000, scale="response").mean(0) / mean.mean - 1).abs().max() < 0.1
    lower, upper = fit.predict(table, scale="response", noise=True).interval()
    assert (lower == lower.round()).all() and (lower >= 0).all() and (upper > mean.mean).all()
    with pytest.raises(ValueError, match='scale="response"'):
        fit.predict(table, noise=True)
    left_out = fit.leave_one_out()
    for row in range(3):
        refit = model.fit(table.drop(row), fixed=HELD).predict(table.iloc[[row]], scale="response", noise=True)
        assert abs(left_out.mean[row] - refit.mean) < 0.1 * refit.stddev
    assert left_out.quantile_residuals(table.y).std() == pytest.approx(1, abs=0.2)


def test_gpytorchs_gaussian_likelihood_gives_the_gaussian_fit():
    model, table = simulated("gaussian")
    exact = model.fit(table, fixed={"beta": 1})
    fit = gm.fit(
        TERM,
        table,
        "y",
        covariates="depth",
        offset="shift",
        likelihood=gpytorch.likelihoods.GaussianLikelihood(),
        fixed={"beta": 1},
    )
    assert (fit.log_likelihood, fit.noise) == pytest.approx((exact.log_likelihood, exact.noise), abs=2e-3)


def fitted_with_notes(table, y, likelihood, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gm.fit(TERM, table, y, likelihood=likelihood, fixed={"beta": 1}, **options)
    predicted = fit.predict(table)
    numbers = [fit.log_likelihood, *fit.parameters.values(), *fit.coefficients, *predicted.mean, *predicted.variance]
    assert np.isfinite(numbers).all()
    return fit, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "negative_binomial", "tweedie"])
def test_all_zeros(likelihood, solver):
    assert "not identified" in fitted_with_notes(survey(100), np.zeros(100), likelihood, solver=solver)[1]


def test_a_covariate_that_separates():
    table = survey(100)
    assert "'depth'] are not identified" in fitted_with_notes(table, table.depth > 0, "binomial", covariates="depth")[1]


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_counts_of_a_million(solver):
    model, table = simulated("poisson", area=1e6)
    fit, _ = fitted_with_notes(table, "y", "poisson", covariates="depth", offset="shift", solver=solver)
    assert fit.converged and fit.predict(table, scale="response").mean.numpy() == pytest.approx(table.y, rel=0.02)


@pytest.mark.parametrize("likelihood", ["student_t", "poisson", "negative_binomial", "gamma"])
def test_one_gross_outlier(likelihood):
    model, table = simulated(likelihood)
    fit, _ = fitted_with_notes(table, np.append(1e6, table.y[1:]), likelihood, covariates="depth", offset="shift")
    if likelihood == "student_t":
        assert fit.coefficients[1].item() == pytest.approx(0.4, abs=0.15)
        assert np.isfinite(log_density(likelihood, fit.parameters, 0.0, table)).all()


def test_a_mode_that_is_not_found_is_an_error(monkeypatch):
    monkeypatch.setattr(mode, "MOST_STEPS", 2)
    model, table = simulated("poisson")
    with pytest.raises(gm.AccuracyError, match="mode"):
        model.fit(table)
