"""Local normalisation against dense algebra, for any density and metric. test_routes.py has it on every route."""

import numpy as np
import pytest
import torch
from latent_terms import correlation
from oracles import BandPass, Dense, points_on, uneven_sphere, uneven_square
from scipy import sparse

import gpmanifold as gm
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._laplacian.pattern import Pattern
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.normalised import LocallyNormalised
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._latent.vertex_variances import variance_ratios

MESH = uneven_square(12)


def matern(eigenvalues, kappa=5.0, beta=0.8):
    return (1 + torch.as_tensor(eigenvalues) / kappa**2) ** -beta


def field_on(laplacian, gamma, *, geometry=False):
    return FieldTerm(BlockStore(domain_of(laplacian).discretise()), gamma, None, 0.1, Freedom(False, geometry))


def with_creek():
    """A square with a long channel that is one cell wide."""
    mesh = gm.meshes.rectangle(21)
    centres = mesh.vertices[mesh.cells].mean(1)
    cells = mesh.cells[(centres[:, 0] < 0.4) | ((centres[:, 1] - 0.525).abs() < 0.025)]
    used, cells = cells.unique(return_inverse=True)
    return gm.Mesh(mesh.vertices[used], cells)


@pytest.mark.parametrize(
    "make, gamma",
    [
        (lambda: gm.Laplacian.from_mesh(with_creek()), matern),
        (lambda: gm.Laplacian.from_mesh(MESH, boundary="dirichlet"), lambda values: matern(values, 1.0, 1.7)),
        (lambda: gm.Laplacian.from_mesh(MESH, mass="consistent"), matern),
        (lambda: gm.Laplacian.from_mesh(MESH), lambda values: torch.as_tensor(-0.2 * values).exp()),
        (lambda: gm.Laplacian.from_mesh(uneven_sphere(2)), lambda values: BandPass().double()(torch.as_tensor(values))),
    ],
    ids=["creek", "dirichlet", "consistent", "heat", "band-pass"],
)
@torch.no_grad()
def test_the_variance_is_the_same_at_every_vertex(make, gamma):
    laplacian = make()
    field, free = field_on(laplacian, gamma), laplacian._domain.free
    reference, free = Dense(laplacian, free), slice(None) if free is None else free
    covariance = reference.covariance(gamma(reference.values) ** 2)[free][:, free]
    term = LocallyNormalised(field, 2.0)
    assert torch.allclose(term.multiply(torch.eye(term.size).double()), 2 * correlation(covariance), atol=1e-5, rtol=0)
    ratios = covariance.diagonal().numpy() / 3
    assert (np.abs(variance_ratios(field, 3.0) - ratios) < 0.1 * np.maximum(ratios, ratios.mean())).all()

    def faster(eigenvalues):
        return -(gamma(eigenvalues) ** 2) * torch.as_tensor(eigenvalues / (eigenvalues + 30))

    slope = 1e-5 * reference.covariance(faster(reference.values))[free][:, free]
    expected = (correlation(covariance + slope) - correlation(covariance - slope)) / 1e-5
    actual = term.slope(OfPower(lambda values: faster(values)[None]), torch.eye(term.size).double())[0]
    assert torch.allclose(actual, expected, atol=1e-4, rtol=0)


def test_a_mesh_that_is_too_large_to_factor(monkeypatch):
    monkeypatch.setattr(Pattern, "can_factor", False)
    reference, field = Dense(MESH), field_on(gm.Laplacian.from_mesh(MESH), matern)
    variances = reference.covariance(matern(reference.values) ** 2).diagonal()
    assert np.sqrt(np.mean((variance_ratios(field, 1.0) / variances.numpy() - 1) ** 2)) < 0.1
    assert torch.allclose(LocallyNormalised(field, 1.0).factors[:, 0], variances.rsqrt(), rtol=1e-5)


def test_a_spectrum_has_no_vertices_to_normalise():
    laplacian = gm.Laplacian(mass=torch.ones(5), stiffness=torch.arange(5.0), dim=1)
    with pytest.raises(ValueError, match="field on vertices"):
        LocallyNormalised(field_on(laplacian, matern), 1.0)


def stretched(amount):
    """A Laplacian whose metric changes with the amount, differently in each cell."""
    along = MESH.vertices[MESH.cells].mean(1)
    return gm.Laplacian.from_mesh(MESH, metric=torch.diag_embed((amount * along * torch.tensor([1, -2])).exp()))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("beta, solver", [(0.8, "dense"), (0.8, "iterative"), (1.0, "iterative"), (1.5, "iterative")])
def test_slopes_by_differences_and_by_autograd(beta, solver, wide):
    """Of log det K + yᵀ δK y, in the metric, κ and the variance. Wide sites average over many cells."""
    laplacian, rng = stretched(0.5), np.random.default_rng(0)
    sites = domain_of(laplacian).sites(points_on(MESH, 120), "coordinates", None)
    if wide:
        sites = Sites.from_scipy(sparse.csr_array(np.kron(np.eye(12), np.ones(10) / 10) @ sites.matrix.scipy))
    noise, y = torch.full((len(sites),), 0.1).double(), torch.from_numpy(rng.normal(size=(len(sites), 1)))

    def dense_value(amount, kappa, variance):
        reference = Dense(stretched(amount))
        prior = variance * correlation(reference.covariance(matern(reference.values, kappa, beta) ** 2))
        covariance = sites.sandwich(prior) + torch.diag(noise)
        return torch.stack([covariance.logdet(), (y * (covariance @ y)).sum()])

    at = np.array([0.5, 5.0, 0.7])
    expected = torch.stack([dense_value(*(at + step)) - dense_value(*(at - step)) for step in 1e-4 * np.eye(3)]) / 2e-4
    field = field_on(laplacian, lambda values: matern(values, 5.0, beta), geometry=True)
    system = Router(solver).system(Stack([LocallyNormalised(field, 0.7)]), StackSites([sites]), noise)
    base = field.discretisation

    def values(change):
        trace, product = system.slopes(0, change, y)
        return torch.stack([trace[0], (y * product[0]).sum()])

    def check(actual):
        assert torch.allclose(actual[:, 1], expected[:, 1], rtol=1e-3, atol=1e-3)
        assert torch.allclose(actual[:, 0], expected[:, 0], rtol=1e-3, atol=1e-3 if system.is_exact else 0.3)

    near = base.under_same_bound(domain_of(stretched(0.5 + 1e-5)).discretise())
    by_differences = [
        OfGeometry(lambda function: (function(near) - function(base))[None] / 1e-5),
        OfPower(lambda nodes: (matern(nodes, 5.0001, beta) ** 2 - matern(nodes, 4.9999, beta) ** 2)[None] / 2e-4),
        torch.ones(1).double(),
    ]
    check(torch.stack([values(change) for change in by_differences]))

    moved, kappa, variance = leaves = [torch.tensor(each, requires_grad=True) for each in np.array([0, 5, 0.7])]
    pairs = (base.mass.values, near.mass.values), (base.stiffness.values, near.stiffness.values)
    tracked = base.tracking(*(old + moved * (new - old) / 1e-5 for old, new in pairs))
    by_autograd = [
        OfGeometry(lambda function: function(tracked)[None]),
        OfPower(lambda nodes: matern(nodes, kappa, beta)[None] ** 2),
        variance[None],
    ]
    total = sum(values(change) for change in by_autograd)
    check(torch.stack([torch.stack(torch.autograd.grad(each, leaves, retain_graph=True)) for each in total], 1))
