import pytest
import torch
from oracles import BandPass, uneven_sphere, uneven_square, with_sliver
from torch.autograd import gradcheck

import gpmanifold as gm
from gpmanifold._field import costs

QUANTITIES = {
    "sample": lambda prior, v: prior.from_white(v),
    "product": lambda prior, v: prior.covariance_matmul(v.T).T,
    "variance": lambda prior, v: prior.variance,
    "log_prob": lambda prior, v: prior.log_prob(v)[:, None],
}


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=QUANTITIES)
@pytest.mark.parametrize(
    "domain",
    [
        uneven_sphere,
        lambda: with_sliver(uneven_sphere(), 1e-4),
        lambda: gm.Laplacian.from_mesh(uneven_square(10), mass="consistent", boundary="dirichlet"),
        lambda: gm.Laplacian.spherical_harmonics(6),
    ],
    ids=["even", "sliver", "consistent", "harmonics"],
)
def test_parameters_against_finite_differences(domain, quantity):
    prior = gm.ManifoldPrior(domain(), gm.Matern(4.0, 0.9)).double()
    assert_gradients(prior, quantity)


@pytest.mark.parametrize("name", ["sample", "product", "variance"])
@pytest.mark.parametrize("make", [lambda: gm.Heat(0.3), BandPass])
def test_other_densities(make, name):
    assert_gradients(gm.ManifoldPrior(uneven_sphere(2), make()).double(), QUANTITIES[name])


def assert_gradients(prior, quantity):
    v, weights = torch.rand(2, 2, prior.event_shape[0], dtype=torch.float64)
    gradients = torch.autograd.grad((quantity(prior, v) * weights).sum(), list(prior.parameters()))
    for parameter, gradient in zip(prior.parameters(), gradients, strict=True):
        values = []
        with torch.no_grad():
            for step in (1e-4, -2e-4):
                parameter += step
                values.append((quantity(prior, v) * weights).sum().item())
            parameter += 1e-4
        assert gradient.item() == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_vectors(mass):
    laplacian = gm.Laplacian.from_mesh(gm.meshes.sphere(0), mass=mass)
    prior = gm.ManifoldPrior(laplacian, gm.Matern([1.0, 2.0], 1.0)).double()
    v = torch.randn(2, 12, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda v: (prior.from_white(v), prior.covariance_matmul(v.T), prior.log_prob(v)), v)


@pytest.mark.parametrize("price", [0.0, 1e9], ids=["resolvents", "polynomial"])
@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=QUANTITIES)
def test_vertices_and_metric(quantity, price, monkeypatch):
    monkeypatch.setattr(costs, "rational_pass", lambda *_: price)
    mesh, v = uneven_sphere(1), torch.randn(2, 42, dtype=torch.float64)

    def compute(vertices, roots):
        laplacian = gm.Laplacian.from_mesh(gm.Mesh(vertices, mesh.cells), metric=roots @ roots.mT)
        return quantity(gm.ManifoldPrior(laplacian, gm.Matern(1.0, 0.9), tol=1e-9).double(), v)

    roots = torch.eye(3, dtype=torch.float64) + 0.1 * torch.randn(80, 3, 3)
    assert gradcheck(compute, (mesh.vertices.clone().requires_grad_(), roots.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_the_values_of_given_matrices(layout):
    laplacian, v = gm.Laplacian.from_mesh(uneven_sphere(0)), torch.randn(12, dtype=torch.float64)

    def compute(mass, values):
        stiffness = torch.sparse_coo_tensor(laplacian.stiffness.indices(), values, check_invariants=True).coalesce()
        stiffness = stiffness.to_dense() if layout == torch.strided else stiffness.to_sparse(layout=layout)
        return gm.ManifoldPrior(gm.Laplacian(mass, stiffness, 2), gm.Matern(1.0, 0.9), degree=6).double().from_white(v)

    inputs = laplacian.mass.values().requires_grad_(), laplacian.stiffness.values().requires_grad_()
    assert gradcheck(compute, inputs, fast_mode=True, eps=1e-7)


def test_nothing_saved_grows_with_the_degree():
    def saved_vectors(degree):
        sizes = []
        prior = gm.ManifoldPrior(gm.meshes.sphere(4), degree=degree)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.shape), t)[1], lambda t: t):
            prior.rsample((3,))
        return [size for size in sizes if 2562 in size]

    assert saved_vectors(10) == saved_vectors(300) == [(2562, 3)]
