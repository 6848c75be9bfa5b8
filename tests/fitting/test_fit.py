from functools import cache

import gpytorch
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch
from oracles import BandPass, dense, log_likelihood, points_on, scaled_model, simulate, uneven_sphere
from scipy import sparse

import gpmanifold as gm

MESH = uneven_sphere()


@cache
def data(count=250):
    x = points_on(MESH, count)
    covariates = torch.from_numpy(np.random.default_rng(5).normal(3, 1, (count, 2)))
    return x, simulate(dense(MESH), x, 4.0, 1.2) + 2 + covariates @ torch.tensor([0.5, -1.0]).double(), covariates


@cache
def fitted(count=250, **options):
    x, y, covariates = data(count)
    return gm.fit(MESH, x, y, covariates=covariates, **options)


def estimates(fit):
    return np.array([fit.kappa, fit.beta, fit.variance, fit.noise])


def generalised_least_squares(covariance, covariates, y):
    design = torch.column_stack([torch.ones_like(y), covariates])
    solved = torch.linalg.solve(covariance, design)
    spread = torch.linalg.inv(design.T @ solved)
    coefficients = spread @ solved.T @ y
    return coefficients, spread, y - design @ coefficients


def noisy_covariance(x, kappa, beta, variance, noise):
    return variance * dense(MESH).between(dense(MESH).matern(kappa, beta), x) + noise * torch.eye(len(x)).double()


def test_it_finds_the_maximum_of_the_dense_likelihood():
    (x, y, covariates), fit = data(), fitted()

    def loss(logs):
        covariance = noisy_covariance(x, *logs.exp())
        return -log_likelihood(covariance, generalised_least_squares(covariance, covariates, y)[2])

    logs = torch.from_numpy(np.log(estimates(fit)))
    assert fit.converged and fit.log_likelihood_error == 0
    assert fit.log_likelihood == pytest.approx(-loss(logs).item(), abs=1e-3)
    gradient, hessian = torch.autograd.functional.jacobian(loss, logs), torch.autograd.functional.hessian(loss, logs)
    assert gradient @ torch.linalg.solve(hessian, gradient) < 2e-3
    errors = torch.linalg.inv(hessian).diagonal().sqrt() * logs.exp()
    assert list(fit.standard_errors) == ["kappa", "beta", "variance", "noise"]
    assert list(fit.standard_errors.values()) == pytest.approx(errors.tolist(), rel=0.25)


def test_predictions_and_samples_are_universal_kriging():
    (x, y, covariates), fit = data(), fitted()
    targets, values = points_on(MESH, 300, seed=1), torch.randn(300, 2).double() * 5
    noisy, prior = noisy_covariance(x, *estimates(fit)), fit.variance * dense(MESH).matern(fit.kappa, fit.beta)
    coefficients, spread, residual = generalised_least_squares(noisy, covariates, y)
    assert torch.allclose(fit.coefficients, coefficients, atol=1e-4)
    assert torch.allclose(fit.coefficient_errors, spread.diagonal().sqrt(), rtol=1e-4)
    cross = dense(MESH).between(prior, x, targets)
    weights, design = torch.linalg.solve(noisy, cross), torch.column_stack([torch.ones(300), values])
    left = design - weights.T @ torch.column_stack([torch.ones(250), covariates])
    variance = (dense(MESH).between(prior, targets) - cross.T @ weights + left @ spread @ left.T).diagonal()
    predicted = fit.predict(targets, covariates=values)
    assert torch.allclose(predicted.mean, design @ coefficients + weights.T @ residual, atol=1e-4)
    assert torch.allclose(predicted.variance, variance, atol=1e-5)
    assert torch.allclose(fit.predict(targets, covariates=values, noise=True).variance, variance + fit.noise, atol=1e-5)
    scores = (fit.sample(targets, 500, covariates=values) - predicted.mean) / predicted.stddev
    assert scores.shape == (500, 300) and abs(scores.mean()) < 0.03 and abs(scores.std() - 1) < 0.02


@pytest.mark.parametrize("options", [{}, {"fixed": {"beta": 1.0}}])
def test_both_routes_agree(options):
    x, y, covariates = data(1500)
    exact, large = (gm.fit(MESH, x, y, covariates=covariates, solver=s, **options) for s in ("dense", "iterative"))
    assert large.converged and (large.log_likelihood_error == 0) == bool(options)
    assert abs(large.log_likelihood - exact.log_likelihood) < 4 * large.log_likelihood_error + 0.01
    for name, error in exact.standard_errors.items():
        assert abs(getattr(large, name) - getattr(exact, name)) < error / 5
        assert large.standard_errors[name] == pytest.approx(error, rel=0.1)
    assert (large.leave_one_out().stddev / exact.leave_one_out().stddev - 1).square().mean().sqrt() < 0.02


def test_leave_one_out_equals_refitting_without_the_point():
    (x, y, covariates), fit = data(), fitted()
    held = dict(zip(["kappa", "beta", "variance", "noise"], estimates(fit), strict=True))
    left_out = fit.leave_one_out()
    for row in (0, 77):
        rest = torch.arange(250) != row
        refit = gm.fit(MESH, x[rest], y[rest], covariates=covariates[rest], fixed=held)
        predicted = refit.predict(x[[row]], covariates=covariates[[row]], noise=True)
        assert left_out.mean[row].item() == pytest.approx(predicted.mean.item(), abs=1e-4)
        assert left_out.variance[row].item() == pytest.approx(predicted.variance.item(), rel=1e-4)


@pytest.mark.parametrize("unit, shift, scale", [(1e-6, 0, 1e-6), (1e6, 1e6, 1.0)])
def test_units_and_row_order_do_not_matter(unit, shift, scale):
    (x, y, covariates), order = data(), torch.randperm(250)
    mesh = gm.Mesh((MESH.vertices + 1000) * unit, MESH.cells)
    series, table = pd.Series((y[order] * scale + shift).numpy()), pd.DataFrame(covariates[order].numpy())
    fit = gm.fit(mesh, ((x[order] + 1000) * unit).tolist(), series, covariates=table)
    assert estimates(fit) * [unit, 1, scale**-2, scale**-2] == pytest.approx(estimates(fitted()), rel=2e-3)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_averages_over_regions_with_known_noise(solver):
    centres = points_on(MESH, 140)
    near = (torch.cdist(centres, MESH.vertices) < 0.3).double()
    averages = near / near.sum(1, keepdim=True)
    known = torch.linspace(0.001, 0.02, 120).double()
    y = averages[:120] @ simulate(dense(MESH), MESH.vertices, 3.0, 1.0)
    held = {"beta": 1.0, "noise": 0.01}
    fit = gm.fit(MESH, sparse.csr_array(averages[:120].numpy()), y, known_noise=known, fixed=held, solver=solver)
    joint = fit.variance * averages @ dense(MESH).matern(fit.kappa, 1.0) @ averages.T
    noisy = joint[:120, :120] + torch.diag(known + 0.01)
    coefficients, spread, residual = generalised_least_squares(noisy, torch.zeros(120, 0), y)
    assert fit.log_likelihood == pytest.approx(log_likelihood(noisy, residual).item(), abs=1e-2)
    weights, predicted = torch.linalg.solve(noisy, joint[:120, 120:]), fit.predict(averages[120:].to_sparse())
    variance = (joint[120:, 120:] - joint[120:, :120] @ weights).diagonal() + (1 - weights.sum(0)) ** 2 * spread[0]
    assert torch.allclose(predicted.mean, coefficients + weights.T @ residual, atol=1e-3)
    assert torch.allclose(predicted.variance, variance, rtol=1e-3)


def test_the_posterior_mode_is_that_of_gpytorchs_loss():
    x, y, _ = data(60)
    priors = {
        "kappa": gm.PCRangePrior(0.3, 0.05),
        "beta": gpytorch.priors.GammaPrior(30.0, 25.0),
        "variance": gm.PCVariancePrior(3.0, 0.05),
    }
    fit = gm.fit(MESH, x, y, priors=priors)
    model = scaled_model(MESH, x, y - fit.coefficients, None, None, fit.variance, fit.noise)
    density = gm.Matern(fit.kappa, fit.beta, kappa_prior=priors["kappa"], beta_prior=priors["beta"])
    model.covar_module.base_kernel = gm.ManifoldKernel(MESH, density).double()
    model.covar_module.register_prior("outputscale_prior", priors["variance"], "outputscale")
    gradients = torch.autograd.grad(model.total_log_likelihood(), list(model.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 0.05


@pytest.mark.parametrize("make, name", [(gm.Heat, "lengthscale"), (BandPass, "log_centre")])
def test_other_densities(make, name):
    x, y, covariates = data()
    density = make()
    before = next(density.parameters()).clone()
    fit = gm.fit(MESH, x, y, covariates=covariates, density=density)
    assert fit.converged and torch.equal(next(density.parameters()), before)
    for step in (-1, 1):
        held = {name: getattr(fit, name) + step * fit.standard_errors[name]}
        other = gm.fit(MESH, x, y, covariates=covariates, density=density, fixed=held)
        assert 0.2 < fit.log_likelihood - other.log_likelihood < 1.2


def test_the_summary_names_everything():
    summary = fitted().summary()
    for word in ("kappa", "beta", "ν", "range", "variance", "noise", "intercept", "covariate 1", "converged"):
        assert word in summary
    assert "not converged" not in summary
    assert fitted().range == pytest.approx(np.sqrt(8 * (2 * fitted().beta - 1)) / fitted().kappa)


def test_progress_is_shown_only_on_request_or_on_a_terminal(capsys):
    x, y, _ = data(60)
    for progress in (None, True):
        gm.fit(MESH, x, y, fixed={"beta": 1.0, "kappa": 3.0}, progress=progress)
        assert ("log-likelihood" in capsys.readouterr().err) == bool(progress)


def test_scores():
    prediction, y = gm.Prediction([0.0, 1.0, 5.0], [1.0, 4.0, 1.0]), [2.5, 0.0, np.nan]
    grid = np.linspace(-20, 20, 400_001)
    integrals = [
        np.trapezoid((scipy.stats.norm.cdf(grid, mean, stddev) - (grid >= value)) ** 2, grid)
        for mean, stddev, value in [(0, 1, 2.5), (1, 2, 0)]
    ]
    assert prediction.crps(y) == pytest.approx(np.mean(integrals), rel=1e-3)
    assert prediction.rmse(y) == pytest.approx(np.sqrt(7.25 / 2))
    assert (prediction.coverage(y), prediction.coverage(y, level=0.99)) == (0.5, 1.0)
    assert prediction.exceedance(2.0).tolist() == pytest.approx(scipy.stats.norm.sf(2, [0, 1, 5], [1, 2, 1]))


def test_spdetoy_matches_the_euclidean_matern(data_dir):
    table = np.loadtxt(data_dir / "spdetoy.csv", delimiter=",", skiprows=1)
    fit = gm.fit(gm.meshes.around(table[:, :2], edge=0.01), table[:, :2], table[:, 2], fixed={"beta": 1})
    assert fit.kappa == pytest.approx(8.654, rel=0.05)
    assert fit.log_likelihood == pytest.approx(-281.14, abs=0.5)
