"""A kernel trains the metric of its Laplacian, on our routes."""

import copy
import gc
import pickle
import weakref

import gpytorch
import pytest
import torch
from oracles import Model, flat_variance, log_likelihood, points_on, scaled_model, uneven_square

import gpmanifold as gm
from gpmanifold._field.expansions import passes
from gpmanifold._numerics.cholesky import Analysis

pytestmark = pytest.mark.filterwarnings("error:GPyTorch")

MESH = uneven_square(12)
X = points_on(MESH, 900)
Y = (9 * X[:, 0] + 3 * X[:, 1]).sin() + 0.2 * torch.randn(900, generator=torch.Generator().manual_seed(0))


def dense_log_likelihood(laplacian, beta, count):
    mass, stiffness = laplacian.mass.to_dense().diagonal(), laplacian.stiffness.to_dense()
    values, vectors = torch.linalg.eigh(stiffness / torch.outer(mass, mass).sqrt())
    features = MESH.projector(X[:count]).to_dense() @ (vectors / mass.sqrt()[:, None])
    covariance = features * (36 + values) ** (-2 * beta) @ features.T / flat_variance(6.0, beta, 2)
    return log_likelihood(1.3 * covariance + 0.05 * torch.eye(count), Y[:count])


def anisotropic_model(beta, count, solver="auto", snapshot=False):
    metric = gm.Anisotropy(2.0, 30.0).double()
    laplacian = gm.Laplacian.from_mesh(MESH, metric=metric(MESH) if snapshot else metric)
    model = scaled_model(laplacian, X[:count], Y[:count], 6.0, beta, solver=solver)
    model.covar_module.base_kernel.density.initialize(beta=beta).raw_beta.requires_grad_(beta != 1)
    return model, metric


@pytest.mark.parametrize("snapshot", [False, True], ids=["module", "snapshot"])
@pytest.mark.parametrize(
    "beta, count, solver, tol", [(0.8, 40, "auto", 2e-3), (1, 900, "iterative", 2e-3), (0.8, 900, "iterative", 0.3)]
)
def test_the_gradient_equals_dense_algebra(beta, count, solver, tol, snapshot):
    model, metric = anisotropic_model(beta, count, solver, snapshot)
    values = (
        model.total_log_likelihood(),
        dense_log_likelihood(gm.Laplacian.from_mesh(MESH, metric=metric), beta, count),
    )
    actual, expected = ((value, torch.autograd.grad(value, metric.raw_stretch)) for value in values)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol)


@pytest.mark.parametrize("beta", [1, 0.8])
def test_steps_take_no_pass_per_observation_and_no_new_ordering(beta, monkeypatch):
    mesh = uneven_square(40)
    model = scaled_model(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), X, Y, 6.0, beta)
    kernel = model.covar_module.base_kernel
    kernel.density.initialize(beta=beta).raw_beta.requires_grad_(beta != 1)
    monkeypatch.delattr(passes, "_join")
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.05), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(-model.total_log_likelihood())
        losses[-1].backward()
        optimiser.step()
        monkeypatch.setattr(Analysis, "__init__", None)
    assert losses[-1] < losses[0]
    assert kernel.metric.ratio > 1.1 and 90 < kernel.metric.angle < 135


def test_copies_have_their_own_metric_and_predictions_follow_it():
    model, metric = anisotropic_model(0.8, 60)
    before = model.eval()(X[-5:]).mean
    twins = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    metric.ratio = 4.0
    fresh = scaled_model(gm.Laplacian.from_mesh(MESH, metric=metric(MESH).detach()), X[:60], Y[:60], 6.0, 0.8)
    torch.testing.assert_close(model(X[-5:]).mean, fresh.eval()(X[-5:]).mean, rtol=0, atol=1e-4)
    assert (model(X[-5:]).mean - before).abs().max() > 0.01
    for twin in twins:
        torch.testing.assert_close(twin(X[-5:]).mean, before, rtol=0, atol=1e-5)
    assert "covar_module.base_kernel.metric.raw_stretch" in model.state_dict()


def test_a_field_over_time_trains_its_metric():
    metric = gm.Anisotropy(2.0, 30.0).double()
    space = gm.ManifoldKernel(gm.Laplacian.from_mesh(MESH, metric=metric), gm.Matern(6.0, 0.8), active_dims=(0, 1))
    x = torch.cat([X[:20].repeat(30, 1), torch.arange(30).repeat_interleave(20)[:, None]], 1)
    kernel = space * gpytorch.kernels.MaternKernel(0.5, active_dims=(2,))
    models = Model(x, Y[:600], gm.CompositeKernel(kernel)).double(), Model(x, Y[:600], kernel).double()
    torch.testing.assert_close(
        *(torch.autograd.grad(model.total_log_likelihood(), metric.raw_stretch) for model in models), rtol=0, atol=2e-3
    )


def test_a_kernel_built_anew_in_each_step_is_freed_at_once():
    scales = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    gc.disable()
    try:
        for solver in ("dense", "iterative"):
            kernel = gm.ManifoldKernel(gm.Laplacian.from_mesh(MESH, metric=scales.diag()), solver=solver).double()
            noisy = kernel(X[:30]).evaluate_kernel().add_jitter(0.1)
            sum(noisy.inv_quad_logdet(Y[:30, None], True)).backward()
            field = kernel._context.field
            alive = [weakref.ref(part) for part in (kernel, field.discretisation, field.discretisation.detached)]
            del kernel, noisy, field
            assert [reference() for reference in alive] == [None] * 3
    finally:
        gc.enable()
