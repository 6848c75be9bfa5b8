import copy
import pickle

import gpytorch
import pytest
import torch
from oracles import (
    BandPass,
    Kinked,
    Model,
    dense,
    log_likelihood,
    points_on,
    posterior,
    scaled_model,
    simulate,
    uneven_sphere,
)

import gpmanifold as gm
from gpmanifold._numerics.pencil import DiagonalPencil, Pencil

pytestmark = pytest.mark.filterwarnings("error:GPyTorch")


def problem(count, level=3):
    mesh = uneven_sphere(level)
    x = points_on(mesh, count)
    return mesh, dense(mesh), x, simulate(dense(mesh), x, 4.0, 1.2)


@pytest.mark.parametrize("count, level", [(30, 3), (800, 4), (801, 4), (2100, 4), (2100, 3)])
def test_likelihood_and_posterior_are_exact(count, level):
    mesh, reference, x, y = problem(count, level)
    model, covariance = scaled_model(mesh, x, y, 4.0, 1.2), 1.3 * reference.matern(4.0, 1.2)
    expected = log_likelihood(reference.between(covariance, x) + 0.05 * torch.eye(count), y)
    assert model.total_log_likelihood().item() == pytest.approx(expected.item(), abs=2e-3)
    targets = points_on(mesh, 900, seed=1)
    mean, spread = posterior(reference, covariance, x, y, 0.05, targets)
    predicted = model.eval()(targets)
    assert (predicted.mean - mean).abs().max() < 1e-4
    assert (predicted.variance - spread.diagonal()).abs().max() < 1e-5


@pytest.mark.parametrize("count", [100, 900], ids=["observations", "vertices"])
def test_gradients_equal_those_of_dense_algebra(count):
    mesh, reference, x, y = problem(count)
    model = scaled_model(mesh, x, y, 3.0, 0.9)
    density = model.covar_module.base_kernel.density
    covariance = model.covar_module.outputscale * reference.matern(density.kappa, density.beta)
    expected = log_likelihood(reference.between(covariance, x) + model.likelihood.noise * torch.eye(count), y)
    pairs = (torch.autograd.grad(value, list(model.parameters())) for value in (model.total_log_likelihood(), expected))
    for actual, wanted in zip(*pairs, strict=True):
        assert actual.item() == pytest.approx(wanted.item(), rel=1e-4)


def test_training_steps_run_no_series(monkeypatch):
    mesh, _, x, y = problem(200)
    model = scaled_model(mesh, x, y, 3.0, 1.0)
    optimiser, first = torch.optim.Adam(model.parameters(), lr=0.03), model.total_log_likelihood().item()
    monkeypatch.delattr(Pencil, "terms")
    monkeypatch.delattr(DiagonalPencil, "apply")
    for _ in range(10):
        optimiser.zero_grad()
        (-model.total_log_likelihood()).backward()
        optimiser.step()
    assert model.total_log_likelihood() > first


@pytest.mark.parametrize("price", [0.0, 1.0], ids=["resolvents", "polynomials"])
def test_the_likelihood_stays_exact_when_the_parameters_move_far(price, monkeypatch):
    monkeypatch.setattr("gpmanifold._field.costs.factorisation", lambda _: price)
    mesh, reference, x, y = problem(150)
    model = scaled_model(mesh, x, y, 4.0, 1.0)
    for kappa, beta in [(4.0, 1.0), (0.05, 0.6), (60.0, 4.0), (1.0, 3.0), (4.0, 1.0)]:
        model.covar_module.base_kernel.density.initialize(kappa=kappa, beta=beta)
        expected = log_likelihood(reference.between(1.3 * reference.matern(kappa, beta), x) + 0.05 * torch.eye(150), y)
        assert model.total_log_likelihood().item() == pytest.approx(expected.item(), abs=0.01)


@pytest.mark.parametrize("make", [lambda: gm.Heat(0.4), BandPass, Kinked])
def test_any_density_trains(make):
    mesh, reference, x, y = problem(120, level=2)
    model = Model(x, y, gm.ManifoldKernel(mesh, make(), normalize=False)).double()
    covariance = reference.covariance(model.covar_module.density(reference.values) ** 2)
    expected = log_likelihood(reference.between(covariance, x) + model.likelihood.noise * torch.eye(120), y)
    actual = model.total_log_likelihood()
    assert actual.item() == pytest.approx(expected.item(), abs=1e-3)
    parameter = next(model.covar_module.parameters())
    gradients = [torch.autograd.grad(value, parameter)[0].item() for value in (actual, expected)]
    assert gradients[0] == pytest.approx(gradients[1], rel=1e-3)


def test_a_single_precision_model_with_vertex_numbers():
    mesh = uneven_sphere()
    indices, y = torch.arange(0, 600, 3), torch.randn(200)
    model = Model(indices, y, gm.ManifoldKernel(mesh, gm.Matern(4.0, 1.0), inputs="indices"))
    covariance = dense(mesh).matern(4.0, 1.0)[indices][:, indices] + model.likelihood.noise.item() * torch.eye(200)
    assert model.total_log_likelihood().item() == pytest.approx(log_likelihood(covariance, y.double()).item(), abs=1e-3)
    predicted = model.eval().likelihood(model(torch.arange(5)))
    assert predicted.mean.dtype == predicted.variance.dtype == predicted.sample().dtype == torch.float32


def test_the_posterior_as_a_whole():
    mesh, reference, x, y = problem(100)
    targets = points_on(mesh, 12, seed=1)
    mean, covariance = posterior(reference, 1.3 * reference.matern(4.0, 1.2), x, y, 0.05, targets)
    predicted = scaled_model(mesh, x, y, 4.0, 1.2).eval()(targets)
    assert torch.allclose(predicted.covariance_matrix, covariance, atol=1e-5)
    assert torch.allclose(predicted.lazy_covariance_matrix @ mean, covariance @ mean, atol=1e-5)
    assert torch.allclose(predicted[2:5].variance, covariance.diagonal()[2:5], atol=1e-5)
    assert predicted.log_prob(mean).item() == pytest.approx(log_likelihood(covariance, 0 * mean).item(), abs=1e-3)
    assert torch.allclose(predicted.sample(torch.Size([4000])).T.cov(), covariance, atol=0.1 * covariance.max())
    root = predicted.rsample(base_samples=torch.eye(12, dtype=torch.float64)) - predicted.mean
    assert torch.allclose(root.T @ root, covariance, atol=1e-5)


def test_the_noisy_posterior_is_exact_past_gpytorchs_own_limit():
    mesh, reference, x, y = problem(100, level=2)
    targets, model = points_on(mesh, 850, seed=1), scaled_model(mesh, x, y, 4.0, 1.2).eval()
    mean, covariance = posterior(reference, 1.3 * reference.matern(4.0, 1.2), x, y, 0.05, targets)
    noisy, predicted = covariance + 0.05 * torch.eye(850), model.likelihood(model(targets))
    draws = predicted.sample(torch.Size([40]))
    assert torch.allclose(predicted.log_prob(draws[0]), log_likelihood(noisy, draws[0] - mean), atol=0.01)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(noisy), (draws - mean).T, upper=False)
    assert whitened.square().mean().item() == pytest.approx(1, abs=0.03)


def test_predictions_are_differentiable_in_the_points():
    mesh, _, x, y = problem(40, level=2)
    model = scaled_model(mesh, x, y, 4.0, 1.2).eval()
    targets = points_on(mesh, 4, seed=1).reshape(2, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda t: (model(t).mean, model(t).covariance_matrix), targets, fast_mode=True)


def test_batches_of_parameters_and_of_replicates():
    mesh, reference, x, y = problem(60)
    ys, targets = torch.stack([y, -y.flip(0)]), points_on(mesh, 70, seed=1)
    for kappas, inputs in [([3.0, 6.0], x), (4.0, x.expand(2, -1, -1))]:
        model = scaled_model(mesh, inputs, ys, kappas, 1.2)
        values, predicted = model.total_log_likelihood(), model.eval()(targets)
        for member, kappa in enumerate(torch.tensor(kappas).expand(2).tolist()):
            covariance = 1.3 * reference.matern(kappa, 1.2)
            expected = log_likelihood(reference.between(covariance, x) + 0.05 * torch.eye(60), ys[member])
            mean, spread = posterior(reference, covariance, x, ys[member], 0.05, targets)
            assert values[member].item() == pytest.approx(expected.item(), abs=1e-2)
            assert torch.allclose(predicted.mean[member], mean, atol=1e-4)
            assert torch.allclose(predicted.variance[member], spread.diagonal(), atol=1e-5)


def test_masked_targets_are_left_out():
    mesh, _, x, y = problem(60)
    expected = scaled_model(mesh, x[5:], y[5:], 4.0, 1.2).eval()(x[:9]).mean
    model = scaled_model(mesh, x, torch.cat([y[:5] * torch.nan, y[5:]]), 4.0, 1.2).eval()
    with pytest.raises(ValueError, match="NaN"):
        model(x[:9])
    with gpytorch.settings.observation_nan_policy("mask"):
        assert torch.allclose(model(x[:9]).mean, expected)


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b], ids=["sum", "product"])
def test_with_a_stock_kernel_in_time(combine):
    mesh, reference, x, y = problem(90)
    inputs = torch.cat([x, torch.rand(90, 1)], 1)
    space = gm.ManifoldKernel(mesh, gm.Matern(4.0, 1.2), active_dims=(0, 1, 2))
    time = gpytorch.kernels.RBFKernel(active_dims=(3,))
    model = Model(inputs, y, combine(space, time)).double()
    covariance = combine(reference.between(reference.matern(space.density.kappa, 1.2), x), time(inputs).to_dense())
    noisy = covariance + model.likelihood.noise * torch.eye(90)
    values = model.total_log_likelihood(), log_likelihood(noisy, y)
    assert torch.allclose(*values, atol=1e-3)
    assert torch.allclose(*(torch.autograd.grad(value, space.density.raw_kappa)[0] for value in values), rtol=1e-3)
    assert torch.allclose(model.eval()(inputs[:7]).mean, covariance[:7] @ torch.linalg.solve(noisy, y), atol=1e-4)


def test_the_likelihood_is_differentiable_in_a_metric():
    mesh, _, x, y = problem(20, level=1)

    def compute(scales):
        laplacian = gm.Laplacian.from_mesh(mesh, metric=torch.diag(scales))
        return scaled_model(laplacian, x, y, 2.0, 1.0, tol=1e-10).total_log_likelihood()

    assert torch.autograd.gradcheck(compute, torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64, requires_grad=True))


def test_spherical_harmonics_as_a_kernel():
    laplacian = gm.Laplacian.spherical_harmonics(8)
    for count in (40, 200):
        x, y = torch.nn.functional.normalize(torch.randn(count, 3).double()), torch.randn(count).double()
        model = scaled_model(laplacian, x, y, 2.0, 1.0, normalize=False)
        basis = laplacian.projector(x).to_dense()
        covariance = 1.3 * basis * (4 + laplacian.stiffness.values()) ** -2 @ basis.T
        noisy = covariance + 0.05 * torch.eye(count).double()
        assert model.total_log_likelihood().item() == pytest.approx(log_likelihood(noisy, y).item(), abs=1e-6)
        expected = (covariance - covariance @ torch.linalg.solve(noisy, covariance)).diagonal()[:9]
        assert torch.allclose(model.eval()(x[:9]).variance, expected)


def test_a_trained_model_can_be_copied_pickled_and_restored():
    mesh, _, x, y = problem(50)
    model = scaled_model(mesh, x, y, 4.0, 1.2)
    model.total_log_likelihood().backward()
    expected = model.eval()(x[:5]).mean
    restored = scaled_model(mesh, x, y, None, None, 2.0, 0.3)
    restored.load_state_dict(model.state_dict())
    for other in (restored, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.allclose(other.eval()(x[:5]).mean, expected, atol=1e-5)


def test_stock_iterative_methods_are_announced():
    mesh, _, x, y = problem(900, level=2)
    model = Model(x, y, gm.ManifoldKernel(mesh) + gpytorch.kernels.RBFKernel()).double()
    with pytest.warns(UserWarning, match="max_cholesky_size"), gpytorch.settings.max_cholesky_size(800):
        model.total_log_likelihood()
