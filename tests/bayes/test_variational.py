"""GPyTorch's variational models with our kernel."""

import gpytorch
import oracles
import pcod
import pytest
import torch

import gpmanifold as gm
from gpmanifold._numerics.pencil import DiagonalPencil, Pencil

MESH = oracles.uneven_sphere(3)
X, INDUCING = oracles.points_on(MESH, 120), oracles.points_on(MESH, 30, seed=1)


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, kernel, learn=False):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(INDUCING))
        super().__init__(gpytorch.variational.VariationalStrategy(self, INDUCING, distribution, learn))
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


class DenseKernel(gpytorch.kernels.Kernel):
    def __init__(self, density):
        super().__init__()
        self.density = density

    def forward(self, x1, x2, diag=False, **params):
        reference = oracles.dense(MESH)
        left, right = (MESH.projector(x).to_dense() for x in (x1, x2))
        block = left @ reference.matern(self.density.kappa, self.density.beta) @ right.T
        return block.diagonal() if diag else block


def loss(model, rows):
    elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.BernoulliLikelihood().double(), model, len(X))
    return -elbo(model(X[rows]), (X[rows, 2] > 0).double())


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("size", [120, 50, 10])
def test_the_elbo_its_gradients_and_predictions_equal_dense_algebra(size, learn):
    density = gm.Matern(3.0, 1.2)
    ours, dense = (Model(kernel, learn).double() for kernel in (gm.ManifoldKernel(MESH, density), DenseKernel(density)))
    ours(X)  # The first call initialises the variational parameters.
    ours.variational_strategy._variational_distribution.variational_mean.data.normal_()
    ours.variational_strategy._variational_distribution.chol_variational_covar.data.mul_(0.5)
    dense.load_state_dict(ours.state_dict())
    for _ in range(3):  # Later minibatches take another path than the first.
        rows = torch.randperm(len(X))[:size].sort().values
        losses = [loss(model, rows) for model in (ours, dense)]
        gradients = [torch.autograd.grad(v, list(m.parameters())) for v, m in zip(losses, (ours, dense), strict=True)]
        torch.testing.assert_close(*losses, rtol=0, atol=1e-5)
        torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)
    with torch.no_grad():
        actual, expected = (model.eval()(MESH.vertices) for model in (ours, dense))
        torch.testing.assert_close(
            (actual.mean, actual.variance), (expected.mean, expected.variance), rtol=0, atol=1e-4
        )


@pytest.mark.parametrize("size", [120, 50, 25])
def test_later_steps_run_no_series(size, monkeypatch):
    # On a smaller mesh, the passes for a minibatch's variances are cheaper than the means of avoiding them.
    model = Model(gm.ManifoldKernel(gm.meshes.sphere(4), gm.Matern(3.0, 1.0))).double()
    passes = []

    def counted(method):
        return lambda *args: passes.append(method) or method(*args)

    for owner, name in ((Pencil, "terms"), (Pencil, "apply"), (DiagonalPencil, "apply"), (DiagonalPencil, "seen_by")):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    counts = []
    for step in range(10):
        model.covar_module.base_kernel.density.initialize(kappa=3 + step / 10, beta=1 + step / 100)
        loss(model, torch.randperm(len(X))[:size].sort().values).backward()
        counts.append(len(passes))
    assert 0 < counts[2] == counts[-1]


def test_learnt_inducing_points_move_and_lower_the_loss():
    model = Model(gm.ManifoldKernel(MESH, gm.Matern(3.0, 1.0), max_distance=0.5), learn=True).double()
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.02), []
    for _ in range(10):
        optimiser.zero_grad()
        losses.append(loss(model, slice(None)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]
    assert (model.variational_strategy.inducing_points - INDUCING).norm(dim=1).mean() > 0.05


def test_pacific_cod_agrees_with_sdmtmb(data_dir):
    coefficients, length, _ = pcod.run(data_dir, steps=40)
    for ours, (theirs, error) in zip(coefficients, pcod.COEFFICIENTS.values(), strict=True):
        assert abs(ours - theirs) < error
    assert length == pytest.approx(pcod.RANGE, rel=0.3)


def test_a_composite_kernel_gives_the_same_elbo_and_gradients():
    def build(field):
        return field * gpytorch.kernels.RBFKernel(active_dims=(2,)) + gpytorch.kernels.LinearKernel()

    density = gm.Matern(3.0, 1.2)
    kernels = gm.CompositeKernel(build(gm.ManifoldKernel(MESH, density))), build(DenseKernel(density))
    results = []
    for model in (Model(kernel, learn=True).double() for kernel in kernels):
        torch.manual_seed(0)
        model(X)
        model.variational_strategy._variational_distribution.variational_mean.data.normal_()
        value = loss(model, slice(50))
        results.append((value, torch.autograd.grad(value, list(model.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)
