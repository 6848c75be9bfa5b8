"""Dense references that share no numerical code with the package, and meshes to try them on."""

import math
from functools import cache

import gpytorch
import numpy as np
import scipy.linalg
import torch
from scipy.spatial import Delaunay

import gpmanifold as gm


@cache
def uneven_sphere(level=3):
    sphere = gm.meshes.sphere(level)
    vertices = sphere.vertices.numpy() + [0.4, 0, 0]
    vertices += np.random.default_rng(0).normal(0, 0.12 / 2**level, vertices.shape)
    return gm.Mesh(vertices / np.linalg.norm(vertices, axis=1, keepdims=True), sphere.cells)


@cache
def uneven_square(side=22):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    inside = np.all((grid > 0) & (grid < 1), axis=1)
    grid[inside] += np.random.default_rng(1).uniform(-0.35, 0.35, (inside.sum(), 2)) / side
    return gm.Mesh(grid**1.4, Delaunay(grid).simplices)


def with_sliver(mesh, thinness=1e-6):
    """The first cell's apex, moved nearly on to the middle of its base."""
    vertices, (a, b, c) = mesh.vertices.clone(), mesh.cells[0]
    middle = (vertices[a] + vertices[b]) / 2
    vertices[c] = middle + thinness * (vertices[c] - middle)
    return gm.Mesh(vertices, mesh.cells)


def points_on(mesh, count, seed=0):
    rng = np.random.default_rng(seed)
    corners = mesh.vertices[mesh.cells[rng.integers(len(mesh.cells), size=count)]]
    return (torch.from_numpy(rng.dirichlet(np.ones(mesh.dim + 1), count))[..., None] * corners).sum(1)


def flat_variance(kappa, beta, dim):
    nu = 2 * beta - dim / 2
    log_gammas = torch.lgamma(torch.as_tensor(nu, dtype=torch.float64)) - torch.lgamma(
        torch.as_tensor(2 * beta, dtype=torch.float64)
    )
    return log_gammas.exp() / ((4 * math.pi) ** (dim / 2) * kappa ** (2 * nu))


class Dense:
    """The generalised eigenproblem on the `free` vertices, solved for (R + C)⁻¹ so that slivers do no harm."""

    def __init__(self, domain, free=None):
        self.laplacian = gm.Laplacian.from_mesh(domain) if isinstance(domain, gm.Mesh) else domain
        self.mass, self.stiffness = (m.detach().to_dense() for m in (self.laplacian.mass, self.laplacian.stiffness))
        free = np.arange(len(self.mass)) if free is None else free
        mass, stiffness = (matrix.numpy()[np.ix_(free, free)] for matrix in (self.mass, self.stiffness))
        inverses, vectors = scipy.linalg.eigh(mass, stiffness + mass)
        self.values = torch.from_numpy(1 / inverses - 1).clamp_min(0)
        self.vectors = torch.zeros(len(self.mass), len(free), dtype=torch.float64)
        self.vectors[free] = torch.from_numpy(vectors / np.sqrt(inverses))

    def covariance(self, power):
        return self.vectors * power @ self.vectors.T

    def matern(self, kappa, beta, normalize=True):
        power = (kappa**2 + self.values) ** (-2 * beta)
        return self.covariance(power / flat_variance(kappa, beta, self.laplacian.dim) if normalize else power)

    def between(self, covariance, x1, x2=None):
        left, right = (self.laplacian.projector(x) for x in (x1, x1 if x2 is None else x2))
        return torch.sparse.mm(left, torch.sparse.mm(right, covariance).T)


@cache
def dense(mesh):
    return Dense(mesh)


def error_in_variances(actual, expected):
    """The largest error, over the mean variance."""
    return ((actual - expected).abs().max() / (expected.diagonal() if expected.ndim == 2 else expected).mean()).item()


def log_likelihood(covariance, residual):
    return torch.distributions.MultivariateNormal(torch.zeros_like(residual), covariance).log_prob(residual)


class BandPass(gm.SpectralDensity):
    """Not monotone, and zero at λ = 0."""

    def __init__(self, centre=30.0):
        super().__init__()
        self.log_centre = torch.nn.Parameter(torch.tensor(math.log(centre)))

    def forward(self, eigenvalues):
        ratio = eigenvalues / self.log_centre.exp()
        return ratio / (1 + ratio) ** 3


class Kinked(gm.SpectralDensity):
    """Once differentiable, and zero above its cut-off."""

    def __init__(self, cutoff=80.0):
        super().__init__()
        self.log_cutoff = torch.nn.Parameter(torch.tensor(math.log(cutoff)))

    def forward(self, eigenvalues):
        return (1 - eigenvalues / self.log_cutoff.exp()).clamp_min(0) ** 2


class Model(gpytorch.models.ExactGP):
    """As in GPyTorch's own tutorials."""

    def __init__(self, x, y, kernel, likelihood=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def total_log_likelihood(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self.train())
        with gpytorch.settings.fast_computations(log_prob=True):  # Another test may have imported BoTorch.
            return mll(self(*self.train_inputs), self.train_targets) * self.train_targets.shape[-1]


def scaled_model(domain, x, y, kappa, beta, variance=1.3, noise=0.05, likelihood=None, **options):
    kernel = gpytorch.kernels.ScaleKernel(gm.ManifoldKernel(domain, gm.Matern(kappa, beta), **options))
    model = Model(x, y, kernel, likelihood).double()
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    if likelihood is None:
        model.likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return model


def simulate(reference, x, kappa, beta, variance=1.3, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    power = (
        variance * (kappa**2 + reference.values) ** (-2 * beta) / flat_variance(kappa, beta, reference.laplacian.dim)
    )
    field = reference.vectors @ (power.sqrt() * torch.from_numpy(rng.standard_normal(len(power))))
    return reference.laplacian.projector(x) @ field + torch.from_numpy(rng.normal(0, noise**0.5, len(x)))


def posterior(reference, covariance, x, y, noise, targets):
    """The mean and the covariance at the targets."""
    cross = reference.between(covariance, x, targets)
    noisy = reference.between(covariance, x) + torch.diag(torch.as_tensor(noise, dtype=y.dtype).expand(len(y)))
    solved = torch.cholesky_solve(cross, torch.linalg.cholesky(noisy))
    return solved.T @ y, reference.between(covariance, targets) - cross.T @ solved
