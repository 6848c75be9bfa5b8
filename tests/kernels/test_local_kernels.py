"""Locally normalised kernels on each route, against twins that use an eigendecomposition."""

import pickle

import oracles
import pytest
import torch
from densities import Bumps
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from twins import DEPTH, TIME, Model, assert_same_loss, assert_same_posterior, loss_and_gradients, observe

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("error:GPyTorch")

MESH, PLANE = oracles.uneven_square(9), (0, 1)


class DenseKernel(Kernel):
    def __init__(self, density, metric):
        super().__init__(active_dims=PLANE)
        self.density, self.metric, self.laplacian = density, metric, gm.Laplacian.from_mesh(MESH, metric=metric)

    def forward(self, x1, x2, diag=False, **params):
        root = self.laplacian.mass.to_dense().diagonal().rsqrt()
        values, vectors = torch.linalg.eigh(root[:, None] * self.laplacian.stiffness.to_dense() * root)
        features = vectors * (self.density.kappa**2 + values) ** -self.density.beta
        features = features / features.norm(dim=1, keepdim=True)
        left, right = (MESH.projector(x).to_dense() @ features for x in (x1, x2))
        return (left * right).sum(-1) if diag else left @ right.mT


def table(places, times, seed=0):
    """Columns for the plane, nothing, the time and a covariate."""
    x = torch.cat([oracles.points_on(MESH, places, seed), torch.randn(places, 3).double()], 1).repeat(times, 1)
    x[:, 3] = torch.arange(times).repeat_interleave(places) / 2 + seed / 5
    return x


def pair(build, x, *, beta=0.83, has_metric=False, solver="auto"):
    def parts():
        density = gm.Matern(4.0, beta)
        density._attach(2, 1.0)
        density.raw_beta.requires_grad_(beta != 1)
        return density.double(), gm.Anisotropy(1.7, 30.0).double() if has_metric else None

    density, metric = parts()
    laplacian, y = gm.Laplacian.from_mesh(MESH, metric=metric), observe(x)
    field = gm.ManifoldKernel(laplacian, density, normalize="local", solver=solver, active_dims=PLANE)
    return Model(x, y, gm.CompositeKernel(build(field))).double(), Model(x, y, build(DenseKernel(*parts()))).double()


def with_slope(field):
    return ScaleKernel(field) + field * LinearKernel(active_dims=DEPTH)


def over_time(field):
    return ScaleKernel(field * MaternKernel(1.5, active_dims=TIME))


@pytest.mark.parametrize(
    "build, times, options",
    [
        (ScaleKernel, 1, {"solver": "dense"}),
        (ScaleKernel, 1, {"solver": "dense", "has_metric": True}),
        (ScaleKernel, 1, {"solver": "iterative", "beta": 1.0}),
        (ScaleKernel, 1, {"solver": "iterative", "beta": 1.0, "has_metric": True}),
        (with_slope, 1, {}),
        (over_time, 4, {}),
        (lambda field: over_time(field) + MaternKernel(active_dims=DEPTH), 2, {}),
    ],
    ids=["dense", "dense with a metric", "sparse", "sparse with a metric", "a sum", "over time", "no route"],
)
def test_models_equal_dense_algebra(build, times, options):
    ours, theirs = pair(build, table(20, times), **options)
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, table(5, 2, seed=1))


def test_the_iterative_route_agrees_within_its_monte_carlo_error():
    ours, theirs = pair(ScaleKernel, table(200, 1), solver="iterative")
    torch.testing.assert_close(loss_and_gradients(ours), loss_and_gradients(theirs), rtol=0, atol=0.1)
    assert_same_posterior(ours, theirs, table(5, 1, seed=1), tol=2e-3)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_the_slopes_of_a_users_density_are_served(solver):
    density, reference, x = Bumps(), oracles.dense(MESH), oracles.points_on(MESH, 40)
    kernel, y = gm.ManifoldKernel(MESH, density, normalize="local", solver=solver), observe(x)
    features = reference.vectors * density(reference.values)
    features = MESH.projector(x).to_dense() @ (features / features.norm(dim=1, keepdim=True))
    noise = torch.full((40,), 0.1, dtype=torch.float64)
    actual = kernel.forward(x, x).add_diagonal(noise).inv_quad(y[:, None])
    expected = y @ torch.linalg.solve(features @ features.T + noise.diag(), y)
    ours, theirs = (torch.autograd.grad(value, density.weights)[0] for value in (actual, expected))
    assert (ours - theirs).norm() < 1e-4 * theirs.norm()


def test_matrices_at_vertices_are_correlations():
    kernel = gm.ManifoldKernel(MESH, gm.Matern(1.0, 0.83), inputs="indices", normalize="local").double()
    kappas, vertices = torch.tensor([2.0, 6.0], dtype=torch.float64, requires_grad=True), torch.arange(0, 81, 4)
    covariances = torch.stack([oracles.dense(MESH).matern(kappa, 0.83)[::4, ::4] for kappa in kappas])
    scales = covariances.diagonal(0, 1, 2).rsqrt()
    expected, matrix = (
        scales[:, None] * covariances * scales[..., None],
        pickle.loads(pickle.dumps(kernel)).given(kappa=kappas)(vertices),
    )
    torch.testing.assert_close(matrix.diagonal(), torch.ones(2, 21).double(), rtol=0, atol=1e-5)
    for actual in (matrix.to_dense(), matrix @ torch.eye(21).double()):
        pairs = [(m, torch.autograd.grad(m.sum(), kappas, retain_graph=True)) for m in (actual, expected)]
        torch.testing.assert_close(*pairs, rtol=1e-5, atol=1e-5)
