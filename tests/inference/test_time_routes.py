"""Drawn tables of times × places: every route that accepts one agrees with dense algebra."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from latent_terms import DOMAIN, MESH, ONE, field
from oracles import points_on
from scipy import sparse

import gpmanifold as gm
from gpmanifold._inference import router
from gpmanifold._inference.time import eigen, kalman, scaled, table
from gpmanifold._inference.time.scale_nodes import FOR_EXACT, FOR_PROBES, scale_nodes
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.changes import OfRowScales
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.explicit import Dense
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._latent.stack import Stack, StackSites, placed
from gpmanifold._latent.time_axis import KernelAxis

POINTS = points_on(MESH, 40)
PLACES = DOMAIN.sites(POINTS, "coordinates", None)
FIELDS = {beta: field(3.0, beta) for beta in (1.0, 1.3)}


class Rows(NamedTuple):
    time: np.ndarray
    place: np.ndarray


class Term:
    """A term with the kernel `in_time(s, t)` × `in_space[p, q]`, and the slopes of both, written without the routes."""

    def __init__(self, dynamics, times, beta, rate=None, period=0.0):
        """With a `period`, it sees the times rounded down to that. A `beta` of None is an intercept."""
        self.dynamics, self.rate, self.period, self.has_space = dynamics, rate, period, beta is not None
        self.times, self.unit = np.unique(self.rounded(times)), times[0]
        self.space, self.in_space, self.change, self.space_slope = Effects(1, 1.0), torch.ones(40, 40), None, None
        if self.has_space:
            self.space, covariance, ((self.change, slope),) = FIELDS[beta]
            self.in_space, self.space_slope = PLACES.sandwich(covariance), PLACES.sandwich(slope)
        if dynamics == "walk":  # Its variance is for one unit of time.
            self.axis = Chain(self.times / self.unit, None)
        elif dynamics == "ar1":
            self.axis = Chain(self.times, rate)
        elif dynamics == "independent":
            self.axis = Effects(len(self.times), 0.8)
        elif dynamics == "singular":
            inputs = torch.from_numpy(self.times)[:, None]
            self.axis = KernelAxis(
                lambda s, t: self.in_time(s.numpy(), t.numpy().T), inputs, [0], ONE.expand(len(inputs))
            )
        self.latent = (
            self.space if dynamics is None else Product(self.axis, self.space) if self.has_space else self.axis
        )

    def rounded(self, times):
        return (times // self.period + 1) * self.period if self.period else times

    def in_time(self, s, t):
        s, t = np.broadcast_arrays(s, t)
        kernels = {
            "walk": lambda: np.minimum(s, t) / self.unit,
            "ar1": lambda: np.exp(-self.rate * np.abs(s - t)),
            "independent": lambda: 0.8 * (s == t),
            "singular": lambda: (s > self.times[2]) * (t > self.times[2]) * (0.5 + np.cos((s - t) / self.unit)),
            None: lambda: np.ones(s.shape),
        }
        return torch.from_numpy(kernels[self.dynamics]())

    def covariance(self, first, second, in_time=None, in_space=None):
        in_time = (in_time or self.in_time)(self.rounded(first.time)[:, None], self.rounded(second.time))
        return in_time * (self.in_space if in_space is None else in_space)[first.place][:, second.place]

    def changes(self, rows):
        if self.has_space:
            yield self.change, self.covariance(rows, rows, in_space=self.space_slope)
        if self.dynamics == "ar1":
            change, slope = self.rate * ONE, lambda s, t: -self.rate * torch.from_numpy(abs(s - t)) * self.in_time(s, t)
        elif self.dynamics == "independent":
            change, slope = 0.8 * ONE, self.in_time
        elif self.dynamics == "singular":  # A change that raises the rank.
            slope = lambda s, t: torch.from_numpy(np.exp(-abs(s - t) / self.unit))  # noqa: E731
            change = slope(self.times[:, None], self.times)[None]
        else:
            return
        yield OfTime(change) if self.has_space else change, self.covariance(rows, rows, in_time=slope)

    def sites(self, rows):
        """The sites, and the prior variance that they leave out."""
        times, space = self.rounded(rows.time), PLACES[rows.place]
        if self.dynamics is None:
            return space, 0.0
        if self.dynamics == "independent":
            known = np.isin(times, self.times)
            sites = Sites.picking(np.where(known, np.searchsorted(self.times, times), -1), len(self.times))
            left = torch.from_numpy(0.8 * ~known)
        else:
            inputs = {"walk": times / self.unit, "ar1": times, "singular": torch.from_numpy(times)[:, None]}
            sites, unseen = self.axis.targets(inputs[self.dynamics])
            left = 0.0 if unseen is None else unseen.term.variance(unseen.sites)
        return ProductSites(sites, space) if self.has_space else sites, left * self.in_space.diagonal()[rows.place]


def draw_rows(rng, count, places, filled):
    """Uneven times in any unit, the shuffled rows of a table, and targets at, between and after those times."""
    times = np.cumsum(rng.uniform(0.3, 2, count)) * 10 ** rng.uniform(-3, 6)
    is_filled = (rng.random((count, places)) < filled) | (np.arange(count)[:, None] % places == np.arange(places))
    when, where = rng.permutation(np.argwhere(is_filled)).T
    wanted = np.concatenate([rng.choice(times, 12), rng.uniform(times[0], 1.2 * times[-1], 12)])
    return times, Rows(times[when], where), Rows(wanted, rng.integers(0, 2 * places, 24))


def assert_agrees(system, terms, rows, targets, scales=None, draws=0):
    """Exact routes are held to the accuracy of the blocks, and the others to the errors that they state."""
    scales = [torch.ones(len(rows.time)).double()] * len(terms) if scales is None else scales
    covariance = sum(term.covariance(rows, rows) * torch.outer(s, s) for term, s in zip(terms, scales, strict=True))
    covariance = covariance + torch.diag(system.noise)
    inverse, generator = torch.linalg.inv(covariance), torch.Generator().manual_seed(0)
    y = torch.randn(len(inverse), 2, dtype=torch.float64, generator=generator)
    solution, logdet, error = system.evaluate(y)
    assert logdet == pytest.approx(
        torch.linalg.slogdet(covariance)[1].item(),
        abs=4 * error + 0.02 * (not system.is_exact or system.route == "sparse") + 1e-3,
    )
    assert torch.allclose(y.T @ solution, y.T @ inverse @ y, rtol=1e-3, atol=0.02)
    for number, (term, scale) in enumerate(zip(terms, scales, strict=True)):
        for change, slope in term.changes(rows):
            slope, (trace, product) = slope * torch.outer(scale, scale), system.slopes(number, change, y)
            # Plain probes would have this error, if there were twelve.
            spread = (inverse @ slope * (inverse @ slope).T).sum().sqrt().item() * (2 / 12) ** 0.5
            assert trace.item() == pytest.approx(
                (inverse * slope).sum().item(), abs=spread * (3e-3 if system.is_exact else 3)
            )
            assert (product[0] - slope @ y).norm() <= 1e-3 * (slope @ y).norm()
    errors = system.inverse_diagonal() / inverse.diagonal() - 1
    assert errors.square().mean().sqrt() < (2e-4 if system.is_exact else 0.05)
    sites, unseen = zip(*(term.sites(targets) for term in terms), strict=True)
    cross = sum(term.covariance(targets, rows) * scale for term, scale in zip(terms, scales, strict=True))
    posterior = sum(term.covariance(targets, targets) for term in terms) - cross @ inverse @ cross.T
    # A singular kernel gives some targets no variance at all.
    deviation, sites = (posterior.diagonal() + 1e-9).sqrt(), StackSites(sites)
    assert ((system.smooth(y)[1](sites) - cross @ inverse @ y) / deviation[:, None]).abs().max() < 0.01
    ratios = (system.posterior_variance(sites) + sum(unseen) + 1e-9).sqrt() / deviation
    assert (ratios - 1).square().mean().sqrt() < (1e-3 if system.is_exact else 0.02)
    if draws:  # The first twelve are at fitted times.
        drawn = system.posterior_deviations(sites, draws, generator)[:12]
        misses = (drawn @ drawn.T / draws - posterior[:12, :12]) / torch.outer(deviation[:12], deviation[:12])
        assert misses.abs().max() < 6 / draws**0.5


def problem_of(terms, rows):
    return Stack([term.latent for term in terms]), StackSites([term.sites(rows)[0] for term in terms])


DYNAMICS = [("ar1",), ("walk",), ("ar1", None), ("singular",), ("ar1", "ar1"), ("independent", None)]
DYNAMICS += [("ar1",), ("singular", None), ("walk", "independent", None)]


@pytest.mark.parametrize("seed", range(18))
def test_every_route_that_accepts_a_drawn_table(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    times, rows, targets = draw_rows(rng, 14, 12, 1.0 if seed % 2 else rng.uniform(0.5, 0.95))
    beta, terms = [1.0, 1.3][seed // 2 % 2], []
    for dynamics in DYNAMICS[seed % 9]:
        rho = 0.99999 if seed % 3 == 0 else rng.choice([0.05, 0.7, 0.99])
        terms.append(Term(dynamics, times, beta, -np.log(rho) / np.median(np.diff(times))))
    noise = torch.from_numpy(rng.uniform(0.02, 0.3, 12)[rows.place])
    prior, sites = problem_of(terms, rows)
    monkeypatch.setattr(kalman, "_SEGMENT_ENTRIES", 1)
    monkeypatch.setattr(eigen, "_EXACT_FLOPS", 0 if seed % 4 else 1e10)
    monkeypatch.setattr(scaled, "_EXACT_GAPS", 0 if seed % 4 else 100)
    offers, taken = router.Router("auto").offers(prior, sites, noise), set()
    if len(terms) == 1 and not seed % 2:  # With gaps, the problems in space are offered only at many places.
        monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 5)
        offers += [offer for offer in router.Router("auto").offers(prior, sites, noise) if offer.route == "table"]
    for offer in offers:
        try:
            system = offer.build()
        except gm.AccuracyError:
            assert offer.route in ("sparse", "iterative")
            continue
        taken.add(system.route)
        assert_agrees(system, terms, rows, targets, draws=1500 * (system.route in ("table", "state space")))
    assert ("state space" in taken) == ("singular" not in DYNAMICS[seed % 9])
    assert ("table" in taken) == (sum(term.dynamics is not None for term in terms) == 1)


@pytest.mark.parametrize(
    "beta, filled, route", [(1.0, 1.0, "sparse"), (1.3, 1.0, "iterative"), (1.3, 0.97, "iterative")]
)
def test_a_few_problems_in_space_serve_many_times(beta, filled, route, monkeypatch):
    for name, value in {"DENSE_OBSERVATIONS": 5, "_DENSE_ANCHORS": 0, "_MOST_STATE": 0}.items():
        monkeypatch.setattr(router, name, value)
    times, rows, targets = draw_rows(np.random.default_rng(0), 40, 20, filled)
    terms = [Term("ar1", times, beta, 0.4 / np.median(np.diff(times)))]
    offers = router.Router("auto").offers(*problem_of(terms, rows), torch.full((len(rows.time),), 0.1).double())
    (system,) = (offer.build() for offer in offers if offer.route == "table")
    assert system.route == f"table ({route} in space)" and len(system._full._parts) <= 12
    assert_agrees(system, terms, rows, targets)


@pytest.mark.parametrize("tolerances", [FOR_EXACT, FOR_PROBES])
def test_the_nodes_keep_their_bound(tolerances):
    rng = np.random.default_rng(0)
    scales, values = Chain(np.arange(1.0, 201), None).eigenpairs[0].numpy(), np.exp(rng.normal(-2, 0.2, 5000))
    nodes = scale_nodes(scales, 5000, tolerances)
    exact, by_nodes = (np.log1p(np.outer(each, values)).sum(1) for each in (scales, nodes.scales))
    assert len(nodes.scales) < 40
    assert abs((nodes.weights @ by_nodes - exact).sum()) <= 1.1 * nodes.logdet_error <= 1.1 * tolerances.logdet


@pytest.mark.parametrize("seed", range(6))
def test_the_filter_takes_any_rows_and_any_weights(seed, monkeypatch):
    """Terms at different times, intercepts that move, rows that repeat a cell or lack a term, and row scales."""
    monkeypatch.setattr(kalman, "_SEGMENT_ENTRIES", 1)
    rng = np.random.default_rng(seed)
    times, rows, targets = draw_rows(rng, 16, 8, 0.6)
    rows = Rows(*(np.concatenate([part, part[:30]]) for part in rows))
    count, rate = len(rows.time), -np.log(rng.choice([0.5, 0.99999])) / np.median(np.diff(times))
    terms = [
        Term("ar1", times, 1.3, rate),
        Term("walk", times, [1.0, None][seed % 2], period=times[-1] / 3.5),
        Term(["independent", "ar1", "independent"][seed % 3], times, [None, None, 1.3][seed % 3], 3 * rate),
        Term(None, times, 1.0),
    ]
    prior, sites = problem_of(terms, rows)
    sees = [np.flatnonzero(rng.random(count) < 0.8) for _ in terms]
    parts = [placed(part[own], own, count) for part, own in zip(sites.parts, sees, strict=True)]
    row_scales = [rng.normal(size=count), None, rng.normal(size=count), None]
    scales = [
        torch.from_numpy(np.isin(np.arange(count), own) * (1.0 if each is None else each))
        for own, each in zip(sees, row_scales, strict=True)
    ]
    noise = torch.from_numpy(rng.uniform(0.05, 0.3, count))
    offers = router.Router("auto").offers(prior, StackSites(parts).with_row_scales(row_scales), noise, reweighted=True)
    (first,) = (offer.build() for offer in offers if offer.route == "state space")
    noise = noise.clone()
    noise[1::12] = noise[:30:10] = 1e9
    noise[:30:10] = -3.1 * first.reweighted(noise.clone()).posterior_variance(first.sites)[:30:10] - 1e-3
    system = first.reweighted(noise)
    assert_agrees(system, terms, rows, targets, scales, draws=3000)
    own, slopes = terms[0].covariance(rows, rows), torch.from_numpy(rng.normal(size=count)) * (scales[0] != 0)
    moved, y = own * (torch.outer(slopes, scales[0]) + torch.outer(scales[0], slopes)), slopes[:, None]
    trace, product = system.slopes(0, OfRowScales(slopes[None]), y)
    assert trace.item() == pytest.approx(system.solve(moved).trace().item(), abs=2e-3)
    assert torch.allclose(product[0], moved @ y, atol=1e-4)
    with pytest.raises(gm.AccuracyError, match="not positive definite"):
        first.reweighted(torch.where(torch.arange(count) < 30, -1e-3, noise))


def test_the_filter_takes_stations_that_share_a_cell_and_a_covariate():
    """Twelve stations on three vertices have a covariance of rank 3, and a spline's basis is a small dense term."""
    rng = np.random.default_rng(0)
    stations = torch.from_numpy(rng.dirichlet([1, 1, 1], 12)) @ MESH.vertices[MESH.cells[0]].double()
    stations = torch.cat([stations[:2] + 1e-7, stations, torch.as_tensor(POINTS[:12])])
    when, where = np.divmod(np.arange(30 * 26), 26)
    space = DOMAIN.sites(stations, "coordinates", None)[where].scaled(rng.normal(size=len(when)))
    (term, covariance, _), chain, basis = FIELDS[1.3], Chain(np.arange(30.0), 1e-5), rng.normal(size=(len(when), 4))
    dense_rows = Sites.from_scipy(sparse.csr_array(basis))
    sites = StackSites([ProductSites(Sites.at_vertices(when, 30), space), dense_rows])
    prior, noise = Stack([Product(chain, term), Dense(torch.eye(4).double())]), torch.full((len(when),), 0.01).double()
    system = router.Router("auto").system(prior, sites, noise)
    assert system.route == "state space" and len(system._space) == 30
    signal = chain.covariance[when][:, when] * space.sandwich(covariance) + torch.from_numpy(basis @ basis.T)
    inverse = torch.linalg.inv(signal + torch.diag(noise))
    assert system.evaluate(noise[:, None]).logdet == pytest.approx(-inverse.logdet().item(), abs=1e-3)
    expected = noise * (1 - noise * inverse.diagonal())
    assert torch.allclose(system.posterior_variance(sites), expected, rtol=5e-3, atol=0)


def test_many_gaps_and_many_targets(monkeypatch):
    monkeypatch.setattr(eigen, "_EXACT_FLOPS", 0)
    monkeypatch.setattr(table, "_EXACT_SECONDS", 0)
    monkeypatch.setattr(table, "_EXACT_COUNT", 0)
    for filled in (0.9, 0.4):  # Probes suffice for the first, and give way to solves for the second.
        times, rows, targets = draw_rows(np.random.default_rng(1), 12, 20, filled)
        terms = [Term("ar1", times, 1.3, 0.05 / np.median(np.diff(times)))]
        offers = router.Router("auto").offers(*problem_of(terms, rows), torch.full((len(rows.time),), 0.05).double())
        (system,) = (offer.build() for offer in offers if offer.route == "table")
        assert not system.is_exact
        assert_agrees(system, terms, rows, targets)


@pytest.mark.parametrize("rate", [None, 1e-9, 0.3, 900.0])
def test_new_times_of_a_chain(rate):
    times, wanted = np.array([1.0, 2.0, 4.5]), np.array([0.0, 0.3, 0.6, 1.0, 1.2, 1.9, 1.2, 3.0, 4.5, 5.0, 9.0])
    chain = Chain(times, rate)
    sites, (remainder, picks) = chain.targets(wanted)
    expected = np.minimum(wanted[:, None], wanted) if rate is None else np.exp(-rate * abs(wanted[:, None] - wanted))
    left = remainder.cross(picks, picks)
    assert (chain.cross(sites, sites) + left).numpy() == pytest.approx(expected, abs=1e-12)
    root = picks.gather(remainder.draw(torch.eye(remainder.size).double()))
    assert torch.allclose(root @ root.T, left, rtol=1e-9, atol=0)
    assert torch.allclose(remainder.variance(picks), left.diagonal(), rtol=1e-9, atol=0)
