import math

import numpy as np
import pytest
import torch
from oracles import BandPass, Dense, Kinked, dense, error_in_variances, uneven_sphere, uneven_square, with_sliver
from scipy import sparse
from scipy.sparse.linalg import splu

import gpmanifold as gm
from gpmanifold._field import costs


@pytest.fixture(params=["polynomial", "resolvents"])
def method(request, monkeypatch):
    """Tilt the estimated costs, so that small meshes take the paths of large ones."""
    price = 100.0 if request.param == "polynomial" else 0.0
    monkeypatch.setattr(costs, "rational_pass", lambda *_: price)
    monkeypatch.setattr(costs, "selected_inverses", lambda *_: price)


@torch.no_grad()
def worst_error(prior, expected):
    identity = torch.eye(len(expected), dtype=torch.float64)
    root = prior.from_white(identity)
    return max(
        error_in_variances(prior.covariance_matmul(identity), expected),
        error_in_variances(root.T @ root, expected),
        error_in_variances(prior.variance, expected.diagonal()),
    )


@pytest.mark.parametrize("beta", [0.6, 1.0, 1.7, 3.0])
@pytest.mark.parametrize("make, kappa", [(uneven_sphere, 4.0), (uneven_square, 9.0), (uneven_square, 0.7)])
def test_matern_meets_the_tolerance(make, kappa, beta, method):
    prior = gm.ManifoldPrior(make(), gm.Matern(kappa, beta)).double()
    assert worst_error(prior, dense(make()).matern(kappa, beta)) < 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-9])
def test_other_tolerances(tol, method):
    prior = gm.ManifoldPrior(uneven_sphere(), gm.Matern(3.0, 0.8), normalize=False, tol=tol).double()
    assert worst_error(prior, dense(uneven_sphere()).matern(3.0, 0.8, normalize=False)) < tol


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_discretisation(dim, boundary, mass, method):
    line = gm.Mesh(np.linspace(0, 1, 60)[:, None] ** 1.5, np.arange(59)[:, None] + [0, 1])
    mesh = [line, uneven_square(12), gm.meshes.box(6)][dim - 1]
    inside = ((mesh.vertices > 1e-12) & (mesh.vertices < 1 - 1e-12)).all(1).numpy()
    laplacian = gm.Laplacian.from_mesh(mesh, mass=mass, boundary=boundary)
    reference = Dense(laplacian, np.flatnonzero(inside) if boundary == "dirichlet" else None)
    prior = gm.ManifoldPrior(laplacian, gm.Matern(3.0, 1.1)).double()
    assert worst_error(prior, reference.matern(3.0, 1.1)) < 2e-6


@pytest.mark.parametrize("make", [lambda: gm.Heat(0.4), BandPass, Kinked])
def test_any_density(make, method):
    reference, density = dense(uneven_sphere(2)), make().double()
    prior = gm.ManifoldPrior(uneven_sphere(2), density, normalize=False).double()
    assert worst_error(prior, reference.covariance(density(reference.values).detach() ** 2)) < 1e-6


@pytest.mark.parametrize("make", [lambda: gm.Heat(0.8), Kinked, lambda: gm.Matern(2.0, 3.0)])
def test_the_covariance_stays_positive_semi_definite(make, method):
    prior = gm.ManifoldPrior(uneven_sphere(2), make(), tol=1e-3).double()
    covariance = prior.covariance_matmul(torch.eye(162, dtype=torch.float64))
    assert torch.linalg.eigvalsh(covariance).min() > -1e-12


@pytest.mark.parametrize("beta", [0.6, 2.0])
def test_a_sliver_costs_no_accuracy(beta):
    mesh = with_sliver(uneven_sphere())
    prior = gm.ManifoldPrior(mesh, gm.Matern(4.0, beta)).double()
    assert worst_error(prior, Dense(mesh).matern(4.0, beta)) < 1e-6


@pytest.mark.parametrize("kappa, beta", [(0.3, 3.0), (1e-3, 0.7), (1e-6, 1.0)])
def test_a_dirichlet_field_needs_no_range(kappa, beta):
    mesh = uneven_square(12)
    free = np.flatnonzero(((mesh.vertices > 0) & (mesh.vertices < 1)).all(1))
    reference = Dense(gm.Laplacian.from_mesh(mesh, boundary="dirichlet"), free)
    expected, density = reference.matern(kappa, beta, normalize=False), gm.Matern(kappa, beta)
    assert worst_error(gm.ManifoldPrior(reference.laplacian, density, normalize=False).double(), expected) < 1e-6
    kernel = gm.ManifoldKernel(reference.laplacian, density, normalize=False, inputs="indices").double()
    assert error_in_variances(kernel(torch.arange(144)).to_dense(), expected) < 1e-6


def test_strong_grading_costs_no_accuracy():
    radii = np.geomspace(1e-5, 1, 30)
    angles = np.arange(12) * np.pi / 6
    vertices = (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], 1)).reshape(-1, 2)
    a = np.arange(29 * 12)
    b = a - a % 12 + (a + 1) % 12
    mesh = gm.Mesh(vertices, np.concatenate([np.stack([a, b, a + 12], 1), np.stack([b, b + 12, a + 12], 1)]))
    laplacian = gm.Laplacian.from_mesh(mesh)
    mass = laplacian.mass.to_dense()
    inverse = torch.linalg.inv(laplacian.stiffness.to_dense() + 9 * mass)
    prior = gm.ManifoldPrior(mesh, gm.Matern(3.0, 1.0), normalize=False).double()
    assert worst_error(prior, inverse @ mass @ inverse) < 1e-6


def test_products_beside_a_sliver_agree_with_a_direct_solve():
    laplacian = gm.Laplacian.from_mesh(with_sliver(gm.meshes.sphere(5)))
    mass, stiffness = (
        sparse.csc_array((m.values(), m.indices().numpy())) for m in (laplacian.mass, laplacian.stiffness)
    )
    solve, v = splu(stiffness + 25 * mass).solve, torch.randn(10242, 3, dtype=torch.float64)
    expected = solve(mass @ solve(v.numpy()))
    actual = gm.ManifoldPrior(laplacian, gm.Matern(5.0, 1.0), normalize=False).double().covariance_matmul(v)
    assert np.abs(actual.detach().numpy() - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("beta", [0.6, 2.0])
def test_the_same_noise_gives_the_same_field_by_either_method(beta, method):
    reference, white = dense(uneven_sphere()), torch.randn(642, dtype=torch.float64)
    expected = reference.covariance((16 + reference.values) ** -beta) @ (reference.mass.diagonal().sqrt() * white)
    actual = gm.ManifoldPrior(uneven_sphere(), gm.Matern(4.0, beta), normalize=False).double().from_white(white)
    assert (actual - expected).abs().max() < 2e-5 * expected.square().mean().sqrt()


@pytest.mark.parametrize("kappa", [0.5, 8.0])
def test_single_precision(kappa):
    mesh = gm.meshes.rectangle(30)
    prior = gm.ManifoldPrior(mesh, gm.Matern(kappa, 1.5))
    covariance = prior.covariance_matmul(torch.eye(900))
    assert covariance.dtype == torch.float32
    assert error_in_variances(covariance, dense(mesh).matern(kappa, 1.5)) < 1e-4


def test_a_fixed_degree_is_the_cut_chebyshev_series():
    reference = dense(uneven_sphere(2))
    prior = gm.ManifoldPrior(uneven_sphere(2), gm.Matern(3.0, 1.0), normalize=False, degree=7).double()
    bound = prior._field.discretisation.bound
    series = np.polynomial.Chebyshev.interpolate(lambda x: 1 / (9 + x), 400, [0, bound]).truncate(8)
    assert worst_error(prior, reference.covariance(torch.from_numpy(series(reference.values.numpy()) ** 2))) < 1e-6


def test_the_degree_by_cutoff_follows_the_known_decay():
    prior = gm.ManifoldPrior(uneven_sphere(), gm.Matern(3.0, 1.0)).double()
    # The coefficients of 1 / (a + x) fall by the factor a + √(a² − 1) each.
    rate = math.acosh(1 + 2 * 9 / prior._field.discretisation.bound)
    assert prior.series_degree(cutoff=1e-12) == math.ceil(math.log(1e12) / rate)


def test_a_graph_is_normalised_to_mean_variance_one(method, monkeypatch):
    monkeypatch.setattr("gpmanifold._limits.EIGENBASIS_SIZE", 50)
    for size in (40, 120):
        weights = sparse.random_array((size, size), density=0.04, random_state=np.random.default_rng(0)).toarray()
        weights = weights + weights.T
        values, vectors = torch.linalg.eigh(torch.from_numpy(np.diag(weights.sum(1)) - weights))
        expected = vectors * (0.25 + values) ** -1.4 @ vectors.T
        prior = gm.ManifoldPrior(gm.Laplacian.from_graph(weights), gm.Matern(0.5, 0.7)).double()
        assert worst_error(prior, expected / expected.diagonal().mean()) < 2e-6


class OwnMatern(gm.SpectralDensity):
    def __init__(self, beta):
        super().__init__()
        self.beta = beta

    def forward(self, eigenvalues):
        return (16 + eigenvalues) ** -self.beta


@pytest.mark.parametrize("beta", [0.55, 2.0])
def test_any_density_is_normalised_by_its_variance_in_flat_space(beta):
    prior = gm.ManifoldPrior(uneven_sphere(2), OwnMatern(beta)).double()
    assert worst_error(prior, dense(uneven_sphere(2)).matern(4.0, beta)) < 1e-6


def test_heat_has_variance_one_in_flat_space():
    variance = gm.ManifoldPrior(gm.meshes.circle(400), gm.Heat(0.3)).double().variance
    assert (variance - 1).abs().max() < 1e-3


def test_spherical_harmonics_give_the_legendre_series():
    laplacian = gm.Laplacian.spherical_harmonics(40)
    points = torch.cat([torch.eye(3, dtype=torch.float64), -torch.eye(3), torch.randn(20, 3)])
    points = points / points.norm(dim=1, keepdim=True)
    basis = laplacian.projector(points).to_dense()
    prior = gm.ManifoldPrior(laplacian, gm.Matern(3.0, 0.9), normalize=False).double()
    degrees = np.arange(41)
    weights = (2 * degrees + 1) / (4 * np.pi) * (9 + degrees * (degrees + 1)) ** -1.8
    expected = torch.from_numpy(np.polynomial.legendre.legval((points @ points.T).numpy(), weights))
    assert error_in_variances(basis @ prior.covariance_matmul(basis.T), expected) < 1e-12
    assert worst_error(prior, torch.diag((9 + laplacian.stiffness.values()) ** -1.8)) < 1e-12


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("own, eigenbasis", [(False, 0), (True, 0), (True, 3000)])
@pytest.mark.parametrize("beta", [0.7, 2.3])
def test_log_prob(beta, own, eigenbasis, mass, monkeypatch):
    monkeypatch.setattr("gpmanifold._limits.EIGENBASIS_SIZE", eigenbasis)
    reference = Dense(gm.Laplacian.from_mesh(uneven_sphere(2), mass=mass))
    normal = torch.distributions.MultivariateNormal(torch.zeros(162).double(), reference.matern(4.0, beta))
    fields = normal.sample((3,))
    prior = gm.ManifoldPrior(reference.laplacian, OwnMatern(beta) if own else gm.Matern(4.0, beta)).double()
    assert torch.allclose(prior.log_prob(fields), normal.log_prob(fields), rtol=0, atol=1e-4)


def test_log_prob_is_over_the_free_vertices():
    mesh = gm.meshes.rectangle(8)
    free = np.flatnonzero(((mesh.vertices > 0) & (mesh.vertices < 1)).all(1))
    laplacian = gm.Laplacian.from_mesh(mesh, boundary="dirichlet")
    prior = gm.ManifoldPrior(laplacian, gm.Matern(3.0, 1.2)).double()
    field, covariance = prior.sample(), Dense(laplacian, free).matern(3.0, 1.2)[np.ix_(free, free)]
    assert field.count_nonzero() == len(free)
    expected = torch.distributions.MultivariateNormal(torch.zeros(36).double(), covariance).log_prob(field[free])
    assert prior.log_prob(field).item() == pytest.approx(expected.item(), abs=1e-5)
