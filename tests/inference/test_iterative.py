import gpytorch
import numpy as np
import pytest
import torch
from oracles import (
    BandPass,
    Dense,
    Model,
    dense,
    log_likelihood,
    points_on,
    posterior,
    scaled_model,
    simulate,
    uneven_sphere,
    uneven_square,
    with_sliver,
)

import gpmanifold as gm
from gpmanifold import _limits

COUNT = 1500


def assert_close_to_dense(model, reference, covariance, noise, likelihood_error=2.0):
    (x,), y = model.train_inputs, model.train_targets
    value = model.total_log_likelihood()
    expected = log_likelihood(reference.between(covariance, x) + torch.diag(noise * torch.ones(len(y))), y)
    assert value.item() == pytest.approx(expected.item(), abs=likelihood_error)
    assert model.total_log_likelihood().item() == value.item()
    targets = points_on(reference.laplacian._domain.mesh, 400, seed=1)
    mean, spread = posterior(reference, covariance.detach(), x, y, noise, targets)
    predicted, deviation = model.eval()(targets), spread.diagonal().sqrt()
    varies = deviation > 1e-9
    assert ((predicted.mean - mean) / deviation)[varies].abs().max() < 0.005
    assert (predicted.stddev / deviation - 1)[varies].square().mean().sqrt() < 0.015
    return predicted, deviation


@pytest.mark.parametrize("beta", [0.7, 1.0, 1.9, 3.2])
def test_against_dense_algebra(beta):
    mesh = uneven_square(30)
    reference, x = dense(mesh), points_on(mesh, COUNT) * 0.9
    model = scaled_model(mesh, x, simulate(reference, x, 8.0, beta), 8.0, beta, solver="iterative")
    covariance = 1.3 * reference.matern(8.0, beta)
    predicted, deviation = assert_close_to_dense(model, reference, covariance, 0.05, 1e-4 if beta == 1 else 1.0)
    assert (predicted.sample(torch.Size([200])).std(0) / deviation).mean().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "make, beta",
    [
        (lambda: gm.Laplacian.from_mesh(with_sliver(uneven_sphere())), 2.0),
        (lambda: gm.Laplacian.from_mesh(with_sliver(uneven_sphere())), 0.8),
        (lambda: gm.Laplacian.from_mesh(uneven_sphere(), mass="consistent"), 1.0),
        (lambda: gm.Laplacian.from_mesh(gm.meshes.box(8)), 1.2),
        (lambda: gm.Laplacian.from_mesh(gm.meshes.circle(500)), 0.8),
        (lambda: gm.Laplacian.from_mesh(uneven_square(), boundary="dirichlet"), 1.3),
    ],
    ids=["smooth sliver", "rough sliver", "consistent", "volume", "curve", "dirichlet"],
)
def test_other_domains(make, beta):
    laplacian = make()
    reference, x = Dense(laplacian, laplacian._domain.free), points_on(laplacian._domain.mesh, COUNT)
    model = scaled_model(laplacian, x, simulate(reference, x, 4.0, beta), 4.0, beta, solver="iterative")
    assert_close_to_dense(model, reference, 1.3 * reference.matern(4.0, beta), 0.05)


@pytest.mark.parametrize("make", [lambda: gm.Heat(0.3), BandPass])
def test_other_densities_with_fixed_noise(make):
    mesh, density = uneven_sphere(), make().double()
    reference, x = dense(mesh), points_on(mesh, COUNT)
    noise = torch.linspace(0.02, 0.3, COUNT, dtype=torch.float64)
    kernel = gm.ManifoldKernel(mesh, density, normalize=False, solver="iterative")
    model = Model(x, simulate(reference, x, 4.0, 2.0), kernel, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    assert_close_to_dense(model, reference, reference.covariance(density(reference.values) ** 2), noise, 3.0)


@pytest.mark.parametrize("as_if_large", [False, True])
@pytest.mark.parametrize("beta", [0.7, 1.0, 1.9])
def test_gradients(beta, as_if_large, monkeypatch):
    if as_if_large:  # Then slopes go by way of the sparse precision.
        monkeypatch.setattr("gpmanifold._latent.field.FieldTerm.product_price", lambda *_: 1.0)
    mesh = uneven_sphere()
    x = points_on(mesh, COUNT)
    y = simulate(dense(mesh), x, 4.0, beta)
    models = [scaled_model(mesh, x, y, 3.0, beta, solver=solver) for solver in ("iterative", "dense")]
    actual, expected = (
        torch.stack([g.sum() for g in torch.autograd.grad(model.total_log_likelihood(), list(model.parameters()))])
        for model in models
    )
    assert torch.allclose(actual, expected, rtol=0.02, atol=0.5)
    if beta == 1:  # Only β's own gradient needs probes.
        assert torch.allclose(actual[:-1], expected[:-1], rtol=1e-3)


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(_limits, "ITERATIONS", 2)
    mesh = uneven_sphere()
    model = scaled_model(mesh, points_on(mesh, 300), torch.randn(300).double(), 4.0, 0.7, solver="iterative")
    with pytest.raises(ValueError, match="did not converge"):
        model.total_log_likelihood()


def test_too_large_a_dense_problem_is_refused():
    mesh = gm.meshes.sphere(5)
    model = scaled_model(mesh, mesh.vertices, torch.randn(10242).double(), 4.0, 1.0, solver="dense")
    with pytest.raises(ValueError, match='solver="iterative"'):
        model.total_log_likelihood()


def test_a_bypass_is_announced():
    mesh = uneven_sphere(2)
    x = points_on(mesh, 900)
    model = scaled_model(mesh, x, torch.randn(900).double(), 4.0, 1.0, solver="iterative")
    with pytest.warns(UserWarning, match="log_prob=True"), gpytorch.settings.fast_computations(log_prob=False):
        assert np.isfinite(model.likelihood(model(x)).log_prob(model.train_targets).item())


@pytest.mark.parametrize(
    "make, beta", [(lambda: gm.meshes.circle(300), 0.5), (uneven_sphere, 1.5), (uneven_sphere, 2.0)]
)
def test_whole_powers_need_no_probes(make, beta):
    mesh = make()
    x = points_on(mesh, 400)
    y, held = simulate(dense(mesh), x, 4.0, beta), {"kappa": 4.0, "beta": beta, "variance": 1.3, "noise": 0.05}
    exact, large = (gm.fit(mesh, x, y, fixed=held, solver=solver) for solver in ("dense", "iterative"))
    assert large.log_likelihood_error == 0
    assert large.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)
    assert torch.allclose(large.predict(x).variance, exact.predict(x).variance, rtol=1e-3)
