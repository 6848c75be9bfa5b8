"""Gradients of a user's density that is smooth where its derivatives are not."""

import math

import gpytorch
import pytest
import torch
from densities import Bumps
from oracles import Dense, Model, dense, log_likelihood, points_on, simulate, uneven_sphere

import gpmanifold as gm
from gpmanifold._field import costs
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import scaled
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.series import shortest_series
from gpmanifold._field.field import gamma_of
from gpmanifold._latent.changes import Freedom, OfPower
from gpmanifold._latent.field import FieldTerm

pytestmark = pytest.mark.filterwarnings("error:The derivatives")

MESH = uneven_sphere(2)
SIZE = len(MESH.vertices)


def relative_error(actual, expected, parameter):
    ours, theirs = (torch.autograd.grad(value, parameter)[0] for value in (actual, expected))
    return ((ours - theirs).norm() / theirs.norm()).item()


def covariance(density, reference=None):
    reference = reference or dense(MESH)
    return reference.covariance(density(reference.values).square())


@pytest.fixture
def no_eigenvectors(monkeypatch):
    """A small mesh then takes the methods of a large one."""
    monkeypatch.setattr(costs, "eigendecomposition", lambda *_: float("inf"))


@pytest.mark.parametrize("method", ["from_white", "covariance_matmul", "variance"])
def test_the_prior_serves_the_slopes(method):
    density, (left, right) = Bumps(), torch.randn(2, SIZE, dtype=torch.float64)
    prior, reference = gm.ManifoldPrior(MESH, density, normalize=False), dense(MESH)
    if method == "from_white":
        actual = prior.from_white(right)
        expected = reference.covariance(density(reference.values)) @ (reference.mass.diagonal().sqrt() * right)
    elif method == "covariance_matmul":
        actual, expected = prior.covariance_matmul(right), covariance(density) @ right
    else:
        actual, expected = prior.variance, covariance(density).diagonal()
    assert relative_error(left @ actual, left @ expected, density.weights) < 1e-4


def test_a_graph_is_normalised_with_the_right_slopes(no_eigenvectors):
    ring = torch.eye(60, dtype=torch.float64).roll(1, 0)
    graph, density = gm.Laplacian.from_graph(20 * (ring + ring.T)), Bumps()
    unscaled = covariance(density, Dense(graph))
    actual = gm.ManifoldPrior(graph, density).covariance_matmul(ring[0])[0]
    assert relative_error(actual, (unscaled @ ring[0])[0] / unscaled.diagonal().mean(), density.weights) < 1e-4


def test_a_log_density_on_a_large_mesh_has_the_slopes_or_warns(no_eigenvectors):
    field, wide = torch.randn(SIZE, dtype=torch.float64), Bumps(width=1.5)
    actual = gm.ManifoldPrior(MESH, wide, normalize=False, tol=1e-4).log_prob(field)
    assert relative_error(actual, log_likelihood(covariance(wide), field), wide.weights) < 1e-4
    with pytest.warns(UserWarning, match="gradients may be much less accurate"):
        gm.ManifoldPrior(MESH, Bumps(), normalize=False).log_prob(field)


def likelihoods(density, solver):
    x = points_on(MESH, 60)
    y = 3 * (3 * x[:, 0]).sin()
    model = Model(x, y, gm.ManifoldKernel(MESH, density, normalize=False, solver=solver)).double()
    noisy = dense(MESH).between(covariance(density), x) + model.likelihood.noise * torch.eye(60)
    return model, noisy, y


@pytest.mark.parametrize("has_eigenvectors", [True, False])
@pytest.mark.filterwarnings("ignore:The covariance blocks cannot be kept")
def test_the_dense_route_serves_the_slopes(has_eigenvectors, request):
    if not has_eigenvectors:
        request.getfixturevalue("no_eigenvectors")
    model, noisy, y = likelihoods(density := Bumps(), "dense")
    assert relative_error(model.total_log_likelihood(), log_likelihood(noisy, y), density.weights) < 1e-4


def test_the_iterative_route_serves_the_slopes():
    model, noisy, y = likelihoods(density := Bumps(), "iterative")
    matrix = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel()
    # The quadratic form has no Monte Carlo error.
    assert relative_error(matrix.inv_quad(y[:, None]), y @ torch.linalg.solve(noisy, y), density.weights) < 1e-3


@torch.no_grad()
def test_slopes_by_differences_are_served_as_fit_takes_them():
    store, densities = BlockStore(gm.Laplacian.from_mesh(MESH)._discretisation), [Bumps() for _ in range(3)]
    densities[1].weights[12], densities[2].weights[12] = 1e-5, -1e-5
    gamma = scaled(gamma_of(densities[0], store, normalize=False, slopes=True), 2.0)
    above, below = (scaled(gamma_of(each, store, normalize=False), 2.0) for each in densities[1:])
    change = OfPower(lambda eigenvalues: (above(eigenvalues).square() - below(eigenvalues).square())[None] / 2e-5)
    term, identity = FieldTerm(store, gamma, None, 1.0, Freedom()), torch.eye(SIZE, dtype=torch.float64)
    expected = 4 * (covariance(densities[1]) - covariance(densities[2])) / 2e-5
    blocks = (term.block(store.discretisation.vertex_sites, repeated=repeated) for repeated in (True, False))
    for actual in (term.slope(change, identity), *(block.slope(change) for block in blocks)):
        assert (actual[0] - expected).norm() < 1e-4 * expected.norm()


def test_slopes_in_a_given_batch_and_under_torch_func():
    density, x = Bumps().requires_grad_(False), points_on(MESH, 6)
    kernel = gm.ManifoldKernel(MESH, density, normalize=False)
    weights = torch.zeros(2, 20, dtype=torch.float64, requires_grad=True)
    gamma = torch.func.functional_call(density, {"weights": weights[1]}, dense(MESH).values)
    entry = dense(MESH).between(dense(MESH).covariance(gamma.square()), x)[0, 1]
    (expected,) = torch.autograd.grad(entry, weights)

    def ours(weights):
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return kernel.given(weights=weights)(x).to_dense()[1, 0, 1]

    for actual in (torch.autograd.grad(ours(weights), weights)[0], torch.func.grad(ours)(weights.detach())):
        assert (actual - expected).norm() < 1e-4 * expected.norm()


class Step(Bumps):
    """Smooth at the start, where its derivative in the first weight has a jump."""

    def __init__(self):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, eigenvalues):
        return (9 * self.log_scale.exp() + eigenvalues) ** -1.1 * (1 + self.weights[0] * (eigenvalues > 10))


def test_slopes_with_a_jump_give_the_right_value_and_a_warning():
    density, vector = Step(), torch.randn(SIZE, dtype=torch.float64)
    with pytest.warns(UserWarning, match="gradients may be much less accurate"):
        product = gm.ManifoldPrior(MESH, density, normalize=False).covariance_matmul(vector)
    torch.testing.assert_close(product, covariance(density) @ vector, rtol=0, atol=1e-6)


def test_the_search_for_a_series_gives_up_early_at_a_jump():
    sizes, discretisation = [], gm.Laplacian.from_mesh(MESH)._discretisation

    class Counted(Step):
        def forward(self, eigenvalues):
            sizes.append(len(eigenvalues))
            return super().forward(eigenvalues)

    gamma = gamma_of(Counted(), BlockStore(discretisation), normalize=False)
    assert shortest_series(discretisation, Goal(gamma, discretisation.spectrum, 1e-6, "sample"), 100_000) is None
    assert max(sizes) < 20_000


def test_variances_at_many_points_are_not_refused_for_their_slopes(monkeypatch):
    monkeypatch.setattr("gpmanifold._field.blocks.store.pass_cost", lambda *_: 100.0)
    with pytest.warns(UserWarning, match="gradients may be much less accurate"):
        variances = gm.ManifoldPrior(MESH, density := Bumps(), normalize=False).variance
    torch.testing.assert_close(variances, covariance(density).diagonal(), rtol=1e-5, atol=0)


def test_slopes_that_nobody_takes_give_no_warning(no_eigenvectors):
    model, noisy, y = likelihoods(density := Step(), "iterative")
    x = model.train_inputs[0]
    expected = dense(MESH).between(covariance(density), x[:3], x) @ torch.linalg.solve(noisy, y)
    torch.testing.assert_close(model.eval()(x[:3]).mean, expected, rtol=0, atol=1e-5)
    density.weights.requires_grad_(False)
    assert gm.fit(MESH, x, y + torch.randn(60, generator=torch.Generator().manual_seed(0)), density=density).converged


@pytest.mark.parametrize("has_eigenvectors", [True, False])
@pytest.mark.filterwarnings("ignore:The covariance blocks cannot be kept")
def test_a_fit_reaches_the_mode_of_dense_algebra(has_eigenvectors, request):
    if not has_eigenvectors:
        request.getfixturevalue("no_eigenvectors")
    x, prior = points_on(MESH, 100), gpytorch.priors.NormalPrior(0.0, 0.3)
    y = simulate(dense(MESH), x, 3.0, 1.1)
    fit = gm.fit(MESH, x, y, density=Bumps(), priors={"weights": prior})
    density, logs = Bumps(), torch.tensor([fit.variance, fit.noise], dtype=torch.float64).log().requires_grad_()
    density.weights.data.copy_(torch.as_tensor(fit.weights))
    # On a surface, the variance in flat space is the integral of γ² over λ, divided by 4π.
    grid = torch.arange(-20, 30, 0.01, dtype=torch.float64).exp()
    flat_variance = 0.01 * (density(grid).square() * grid).sum() / (4 * math.pi)
    field = dense(MESH).between(covariance(density), x) / flat_variance
    value = log_likelihood(logs[0].exp() * field + logs[1].exp() * torch.eye(100), y - fit.coefficients[0])
    assert fit.converged and density.weights.abs().max() > 0.03
    assert fit.log_likelihood == pytest.approx(value.item(), abs=1e-3)
    gradients = torch.autograd.grad(value + prior.log_prob(density.weights).sum(), [density.weights, logs])
    assert torch.cat(gradients).abs().max() < 0.03
