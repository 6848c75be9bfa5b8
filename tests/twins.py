"""Models with our kernels, beside twins that use an eigendecomposition and GPyTorch's own Cholesky factor."""

from contextlib import contextmanager

import gpytorch
import oracles
import torch
from gpytorch import kernels

import gpmanifold as gm

FINE, COARSE = oracles.uneven_sphere(2), oracles.uneven_sphere(1)
SPACE, TIME, DEPTH, TASK = (0, 1, 2), (3,), (4,), (5,)


class DenseKernel(kernels.Kernel):
    def __init__(self, mesh, density, solver=None, **options):
        super().__init__(batch_shape=density.batch_shape, **options)
        self.mesh, self.density = mesh, density

    def forward(self, x1, x2, diag=False, **params):
        reference, (kappa, beta) = (
            oracles.dense(self.mesh),
            (self.density.kappa[..., None], self.density.beta[..., None]),
        )
        power = (kappa**2 + reference.values) ** (-2 * beta) / oracles.flat_variance(kappa, beta, 2)
        left, right = (
            self.mesh.projector(x.flatten(0, -2)).to_dense().unflatten(0, x.shape[:-1]) @ reference.vectors
            for x in (x1, x2)
        )
        left = left * power[..., None, :]
        return (left * right).sum(-1) if diag else left @ right.mT


class Model(oracles.Model):
    def forward(self, x):
        matrix = self.covar_module(x)
        if (tasks := matrix.shape[-1] // x.shape[-2]) == 1:
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), matrix)
        return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(*x.shape[:-1], tasks), matrix)

    def total_log_likelihood(self):
        with gpytorch.settings.fast_computations(log_prob=True):
            return self.likelihood(self.train()(*self.train_inputs)).log_prob(self.train_targets)


def inputs(count, seed=0):
    """Columns for space, time, a covariate and a task."""
    generator = torch.Generator().manual_seed(seed)
    time, depth, task = torch.rand(3, count, 1, dtype=torch.float64, generator=generator)
    return torch.cat([oracles.points_on(FINE, count, seed), 5 * time, 2 * depth - 1, (3 * task).floor()], 1)


def table(places, times, share=1.0):
    x = inputs(places).repeat(times, 1)
    x[:, 3] = (torch.arange(times) ** 1.2 / 3).repeat_interleave(places)
    return x[torch.randperm(len(x))[: int(share * len(x))]]


def observe(x):
    return (3 * x[..., 0] + x[..., -1]).sin() + 0.3 * torch.randn(x.shape[:-1], dtype=x.dtype)


def pair(build, x, y, *, wrap=gm.CompositeKernel, likelihood=gpytorch.likelihoods.GaussianLikelihood, solver="auto"):
    """`build` gets a function that makes fields."""

    def model(kind, wrap):
        def field(kappa=3.0, beta=0.8, mesh=FINE, active_dims=SPACE):
            density = gm.Matern(kappa, beta)
            density._attach(2, 1.0)
            return kind(mesh, density, active_dims=active_dims, solver=solver)

        return Model(x, y, wrap(build(field)), likelihood()).double()

    ours, theirs = model(gm.ManifoldKernel, wrap), model(DenseKernel, lambda kernel: kernel)
    for (name, own), other in zip(ours.named_parameters(), theirs.parameters(), strict=True):
        if "density" not in name:
            own.data += 0.3 * torch.randn_like(own) - float("noise" in name)
        other.data.copy_(own)
    return ours, theirs


@contextmanager
def by_cholesky():
    with gpytorch.settings.max_cholesky_size(10**6):
        yield


def loss_and_gradients(model):
    value = model.total_log_likelihood()
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return value.detach(), torch.cat([part.flatten() for part in torch.autograd.grad(value.sum(), trained)])


def assert_same_loss(ours, theirs, tol=2e-3):
    with by_cholesky():
        expected = loss_and_gradients(theirs)
    torch.testing.assert_close(loss_and_gradients(ours), expected, rtol=0, atol=tol)


@torch.no_grad()
def assert_same_posterior(ours, theirs, x, tol=1e-4):
    with by_cholesky():
        expected = theirs.eval()(x)
        expected = expected.mean, expected.variance
    actual = ours.eval()(x)
    torch.testing.assert_close((actual.mean, actual.variance), expected, rtol=0, atol=tol)
