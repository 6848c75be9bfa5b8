"""Every route against dense algebra, for terms built by hand."""

import numpy as np
import pytest
import torch
from latent_terms import DOMAIN, MESH, effects, field, normalised, over_time, sites_for
from oracles import dense, points_on, uneven_sphere

from gpmanifold import _limits
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._inference import router
from gpmanifold._inference.time import eigen
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._latent import polynomial
from gpmanifold._latent.changes import Freedom
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.ratio import Ratio
from gpmanifold._latent.stack import Stack, StackSites


def check(parts, solver, route, *, places=300, table=None, negative=False, loose=1.0):
    rng = np.random.default_rng(0)
    x, when = points_on(MESH, places), rng.integers(5, size=places)
    noise = torch.from_numpy(rng.uniform(0.1, 0.3, places))
    if table is not None:
        rows = rng.permutation(5 * places)[: int(5 * places * table)]
        x, when, noise = x[rows % places], rows // places, noise[rows % places]
    if negative:
        noise[::10], noise[1::10] = -8.0, 1e9
    sites, targets = sites_for(parts, x, when, rng), sites_for(parts, points_on(MESH, 260, 1), np.arange(260) % 5, rng)
    prior = torch.block_diag(*(part[1] for part in parts))
    covariance = sites.sandwich(prior) + torch.diag(noise)
    inverse, y = torch.linalg.inv(covariance), torch.from_numpy(rng.normal(size=(len(x), 2)))
    system = router.Router(solver).system(Stack([part[0] for part in parts]), sites, noise)
    assert route in (None, system.route)
    solution, logdet, error = system.evaluate(y)
    assert bool(error) != system.is_exact
    assert logdet == pytest.approx(torch.linalg.slogdet(covariance)[1].item(), abs=4 * error + 2e-3)
    assert torch.allclose(solution, inverse @ y, atol=0.01)
    for term, (_, _, changes) in enumerate(parts):
        for change, slope in changes:
            slope, (trace, product) = sites.parts[term].sandwich(slope), system.slopes(term, change, y)
            expected = (inverse * slope).sum().item()
            assert trace.item() == pytest.approx(expected, rel=1e-4 if system.is_exact else 0.02 * loose)
            assert torch.allclose(product[0], slope @ y, atol=1e-3)
    assert system.noise_slopes().sum().item() == pytest.approx(inverse.trace().item(), rel=0.01 if error else 1e-4)
    assert (system.inverse_diagonal() / inverse.diagonal() - 1).square().mean().sqrt() < (0.04 if error else 1e-4)
    cross = targets.gather(sites.gather(prior).T)
    spread = (targets.sandwich(prior) - cross @ inverse @ cross.T).diagonal().sqrt()
    assert ((system.smooth(y)[1](targets) - cross @ inverse @ y) / spread[:, None]).abs().max() < 0.01
    ratios = system.posterior_variance(targets).sqrt() / spread
    assert (ratios - 1).square().mean().sqrt() < (0.015 if error else 1e-4)
    assert (system.posterior_deviations(targets, 100) / spread[:, None]).std().item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize(
    "beta, solver, route", [(0.8, "dense", "dense"), (0.8, "iterative", "iterative"), (1.5, "iterative", "sparse")]
)
def test_a_sum(beta, solver, route, negative):
    check([field(4.0, beta), field(1.5, 1.0), effects(7)], solver, route, negative=negative)


@pytest.mark.parametrize("rate", [0.4, "walk", "independent"])
@pytest.mark.parametrize(
    "beta, solver, route", [(1.2, "dense", "dense"), (1.2, "iterative", "iterative"), (1.0, "iterative", "sparse")]
)
def test_moving_sites(rate, beta, solver, route):
    check([over_time(rate, beta)], solver, route)


@pytest.mark.parametrize(
    "beta, solver, route", [(0.8, "dense", "dense"), (0.8, "iterative", "iterative"), (1.0, "iterative", "sparse")]
)
def test_local_normalisation(beta, solver, route):
    check([normalised(4.0, beta), effects(7)], solver, route, negative=True)
    check([over_time(0.4, beta, normalised)], solver, route, places=100)


@pytest.mark.parametrize("table", [1.0, 0.9])
def test_local_normalisation_on_a_table(table, monkeypatch):
    monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 100)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 0)
    check([over_time(0.4, 1.2, normalised)], "auto", None, places=40, table=table)


@pytest.mark.parametrize("parts", [lambda: [field(4.0, 0.8), effects(7)], lambda: [over_time(0.4, 1.3)]])
def test_products_by_way_of_the_sparse_precision(parts, monkeypatch):
    monkeypatch.setattr(FieldTerm, "product_price", lambda *_: 1.0)
    ratios, apply = [], Ratio.__call__
    monkeypatch.setattr(Ratio, "__call__", lambda self, fields: ratios.append(self) or apply(self, fields))
    check(parts(), "iterative", "iterative")
    assert len(set(ratios)) > 2  # For draws, and for products that grow rougher as a solve goes on.


def test_rough_products_beside_a_few_very_precise_rows(monkeypatch):
    monkeypatch.setattr(FieldTerm, "product_price", lambda *_: 1.0)
    monkeypatch.setattr("gpmanifold._latent.markov_design.HIGHEST_DEGREE", 2)  # As on a mesh whose factors are dear.
    (term, prior, _), rng = field(2.0, 2.3), np.random.default_rng(0)
    sites = StackSites([DOMAIN.sites(points_on(MESH, 2000, 2000), "coordinates", None)])
    noise = torch.from_numpy(np.where(np.arange(2000) < 10, 1e-7, 0.2))
    noise[sites.matrix.scipy[:, :4].sum(axis=1) > 0] = 1e-6
    covariance = sites.sandwich(prior) + torch.diag(noise)
    y = torch.linalg.cholesky(covariance) @ torch.from_numpy(rng.normal(size=(2000, 1)))
    system = router.Router("iterative").system(Stack([term]), sites, noise)
    solution, logdet, error = system.evaluate(y)
    assert logdet == pytest.approx(covariance.logdet().item(), abs=4 * error)
    miss = solution - torch.linalg.solve(covariance, y)
    assert (miss.T @ covariance @ miss / (y.T @ solution)).sqrt() < 3e-4


def heat_with_little_noise():
    """A system whose sparse stand-in is far from it, and diag K⁻¹."""
    mesh = uneven_sphere(3)
    domain, reference = domain_of(mesh), dense(mesh)
    store, noise = BlockStore(domain.discretise()), torch.full((500,), 1e-4).double()
    term = FieldTerm(store, lambda values: torch.from_numpy(-0.03 * values).exp(), None, 1e-4, Freedom())
    sites = StackSites([domain.sites(points_on(mesh, 500), "coordinates", None)])
    covariance = sites.sandwich(reference.covariance((-0.06 * reference.values).exp())) + torch.diag(noise)
    return router.Router("iterative").system(Stack([term]), sites, noise), torch.linalg.inv(covariance).diagonal()


def test_leave_one_out_where_the_stand_in_is_poor(monkeypatch):
    system, expected = heat_with_little_noise()
    errors = system.inverse_diagonal() / expected - 1
    assert system.markov.mismatch > 0.3
    assert errors.mean().abs() < 0.01 and errors.square().mean().sqrt() < 0.03 and errors.abs().max() < 0.15
    monkeypatch.setattr(_limits, "PROBES", 64)
    with pytest.raises(ValueError, match="leave-one-out variances"):
        system.inverse_diagonal()


@pytest.mark.parametrize("beta", [0.8, 1.3])
@pytest.mark.parametrize("rounding, dtype", [(np.inf, torch.float32), (0.0, torch.float64)])
def test_slopes_by_way_of_the_sparse_precision(beta, rounding, dtype, monkeypatch):
    monkeypatch.setattr(FieldTerm, "product_price", lambda *_: 1.0)
    monkeypatch.setattr(polynomial, "_ROUNDING_IN_SINGLE", rounding)
    dtypes, form = [], Ratio.form
    monkeypatch.setattr(Ratio, "form", lambda self, *rest: dtypes.append(self._dtype) or form(self, *rest))
    check([field(4.0, beta)], "iterative", "iterative")
    assert dtypes == [dtype]


@pytest.mark.parametrize("table, few", [(1.0, True), (0.9, True), (0.9, False)])
@pytest.mark.parametrize("shared", [False, True])
def test_a_grid(table, few, shared, monkeypatch):
    if not few:
        monkeypatch.setattr(eigen, "_EXACT_FLOPS", 0)
    monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 100)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 0)
    monkeypatch.setattr(router, "_MOST_STATE", 0)
    check([over_time(0.4, 1.2), field(2.0, 0.8)][: 1 + shared], "auto", "table", places=60, table=table)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_replicates(shared, large, monkeypatch):
    if large:
        monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 10)
        monkeypatch.setattr(router, "_DENSE_ANCHORS", 0)
    route = f"table ({'iterative' if large else 'dense'} in space)"
    check([field(2.0, 0.8), over_time("independent", 1.2)][not shared :], "auto", route, places=80, table=1.0)


def test_more_places_than_the_grid_takes(monkeypatch):
    monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 10)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 0)
    monkeypatch.setattr(router, "_MOST_STATE", 0)
    check([over_time(0.4, 1.2)], "auto", "table (iterative in space)", places=80, table=1.0)


@pytest.mark.parametrize("beta, route", [(1.0, "sparse"), (0.8, "iterative")])
def test_many_scattered_groups(beta, route):
    check([field(4.0, beta), effects(1200)], "iterative", route, places=2500)


@pytest.mark.parametrize("noise", [0.2, 0.002])
def test_leave_one_out_with_effects_outside_the_factor(noise, monkeypatch):
    monkeypatch.setattr("gpmanifold._inference.crossed.MOST_JOINT_EFFECTS", 50)
    parts, noise = [field(4.0, 1.0), effects(150)], torch.full((600,), noise).double()
    sites = sites_for(parts, points_on(MESH, 600), None, np.random.default_rng(0))
    system = router.Router("iterative").system(Stack([part[0] for part in parts]), sites, noise)
    covariance = sites.sandwich(torch.block_diag(*(part[1] for part in parts))) + torch.diag(noise)
    assert system.markov.is_crossed
    assert (system.inverse_diagonal() / torch.linalg.inv(covariance).diagonal() - 1).square().mean().sqrt() < 0.04
