"""Choosing a route. Each route that can serve a problem makes an offer, and `cheapest` picks one.

To add a route, write a method that yields its `Offer`, and list it in `Router._offers`. Prices are in seconds for one
evaluation with its gradient. Only their ratios matter. They are formulas, so a choice is the same in every run.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.crossed import MOST_JOINT_EFFECTS
from gpmanifold._inference.dense import anchor_count, dense_entries, dense_system, dense_width
from gpmanifold._inference.iterative import IterativeSystem, probe_count
from gpmanifold._inference.markov import MOST_PAIRS, Markov, quick_analysis
from gpmanifold._inference.sparse import SparseSystem
from gpmanifold._inference.system import System
from gpmanifold._inference.time import eigen, gaps, scaled
from gpmanifold._inference.time.schedule import has_markov_time, schedule_of, time_of
from gpmanifold._inference.time.state_space import StateSpaceSystem
from gpmanifold._inference.time.table import TableSystem
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._inputs import require_choice
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Prices
from gpmanifold._latent.markov_design import ROUNDING_ALLOWED
from gpmanifold._latent.product import Product
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._memo import Memo

# The limits of the routes. docs/accuracy.md and docs/time.md state them.
DENSE_OBSERVATIONS = 4000  # Also the places of a table that is solved by their eigenvectors.
_DENSE_ANCHORS = 1500
MOST_ROTATED_TIMES = 6000
_MOST_STATE = 2000
_MOST_GAINS = _limits.DENSE_ENTRIES // 2  # A search holds two filters while it changes their weights.

# What exactness is worth. The dense route may take this long for its blocks, or as long as this many sparse factors.
_DENSE_SETUP_SECONDS, _DENSE_SETUP_FACTORS = 90, 50
# An exact route may take this many times as long as a table with probes.
_WORTH_OF_EXACTNESS = 10
# The state-space route is preferred to probes on vertices × times if it is cheaper, or takes no longer than this.
_STATE_SPACE_SECONDS = 3.0
# A sparse factor counts as exact if rounding leaves less than this in its log-determinant.
_NEGLIGIBLE_ROUNDING = 1e-3
# It must also stay sparse: the rows may tie this many pairs of vertices together for each row and vertex.
_NARROW_PAIRS = 100

# How much work a fit does. These are orders of magnitude.
_STEPS = 10  # Over which a set-up is shared.
_COLUMNS = 10  # That an evaluation solves for.
_EXPECTED_ITERATIONS = 8  # Of a preconditioned solve.
_ITERATIVE_FACTORS = 10  # An iterative evaluation costs about this many factors.
_ITERATIONS_AMONG_GAPS = 10
_SCALE_NODES = 8  # The problems in space that serve all the times of a table.
_LEAST_PROBES = 12  # For each of those.
_REWEIGHTINGS = 3  # Factorisations in the search for one mode.
_FACTORS_IN_AN_INVERSE = 2  # An inverse, dense or selected, takes twice the arithmetic of a factor.
# A dense step is expensive if it takes this long, plus the time of this many factors.
_EXPENSIVE_SECONDS, _EXPENSIVE_FACTORS = 0.5, 30

# The speed of the algebra.
_OVERHEAD_SECONDS = 0.01  # Of any sparse factor or filter.
_CHOLESKY_SECONDS = 1.7e-11  # For each n³ of a dense factor.
_DENSE_ENTRY_SECONDS = 4e-8  # For each entry and each term, to add its block in and to take its traces.
_ROW_BY_ANCHOR_SECONDS = 1e-8  # For the posterior variances of many rows on few anchors.
_SPARSE_FLOP_SECONDS, _SPARSE_ENTRY_SECONDS = 2.5e-11, 4e-9  # Of a sparse factor.
_EIGENVECTOR_SECONDS = 3e-10  # For each n³.
_FILTER_SECONDS = 2e-10  # For each row or step and each entry of the state's covariance, forwards and back.
_FILTER_SOLVE_SECONDS = 5e-10  # For each row, column and entry of the state.


class Offer(NamedTuple):
    """One route's way to serve a problem.

    Attributes:
        route: Its name, for people.
        is_exact: Whether its log-determinant is free of Monte Carlo error, and of more than negligible rounding.
        handicap: It competes with the exact offers at this multiple of its price. If that is infinite, it is taken
            only where no offer has a finite one.
        is_dense: Whether it is dense algebra on all the rows or on their anchors.
    """

    route: str
    seconds: float
    is_exact: bool
    build: Callable[[], System]
    handicap: float = 1.0
    is_dense: bool = False


def cheapest(offers: Sequence[Offer]) -> Offer:
    """The cheapest offer after its handicap. Where the dense route serves, only an exact one is taken."""
    if any(offer.is_dense for offer in offers):
        offers = [offer for offer in offers if offer.is_exact]
    if not any(offer.is_exact and math.isfinite(offer.handicap) for offer in offers):
        return min(offers, key=lambda offer: offer.seconds)
    return min(offers, key=lambda offer: offer.seconds * offer.handicap)


@dataclass(frozen=True, eq=False)
class _Problem:
    """The arguments of `Router.system`, with the number and the seed of any probes."""

    prior: Stack
    sites: StackSites
    noise: Tensor
    seed: int
    degrees: Sequence[int] = ()
    repeated: bool = True
    reweighted: bool = False
    chosen_probes: int | None = None

    @property
    def probes(self) -> int:
        return self.chosen_probes or probe_count(max(self.prior.size, len(self.sites)))

    @property
    def planned_prior(self) -> Stack:
        """The terms with one approximation for all the products of an iterative solve."""
        return self.prior.planned_for(_EXPECTED_ITERATIONS * self.probes)

    @cached_property
    def prices(self) -> list[Prices]:
        return [term.prices(part) for term, part in zip(self.prior.terms, self.sites.parts, strict=True)]

    @property
    def factor_seconds(self) -> float:
        return _joint_factor_seconds(self.prices)

    @property
    def factor_count(self) -> int:
        """The work of one evaluation with its gradient, in factorisations."""
        return (_REWEIGHTINGS if self.reweighted else 1) + _FACTORS_IN_AN_INVERSE

    @property
    def algebra_seconds(self) -> float:
        """The price of the dense route once it has its blocks."""
        width = dense_width(self.sites)
        seconds = _CHOLESKY_SECONDS * width**3 * self.factor_count + _DENSE_ENTRY_SECONDS * width**2 * len(self.prices)
        return seconds + _ROW_BY_ANCHOR_SECONDS * width * (len(self.sites) - width)


class Router:
    """Builds systems, and keeps the patterns that they share. Copies share it.

    `patience` is how many seconds a step may spend on dense blocks that cannot be kept, as under a changing metric.
    """

    needs_logdet = True

    def __init__(self, solver: str, seed: int = 0, patience: float = 30.0) -> None:
        require_choice(solver, "solver", ("auto", "dense", "iterative"))
        self.solver, self.seed, self.patience = solver, seed, patience
        self._patterns, self._layouts = Memo(12, 2 * _limits.CACHE_BYTES), Memo(6)

    def __deepcopy__(self, memo: dict) -> "Router":
        return self

    def varied(self, *, solver: str, needs_logdet: bool) -> "Router":
        """A twin that shares the patterns. Predictions need no log-determinant, which spares a factor."""
        twin = copy.copy(self)
        twin.solver, twin.needs_logdet = solver, needs_logdet
        return twin

    def system(
        self,
        prior: Stack,
        sites: StackSites,
        noise: Tensor,
        *,
        degrees: Sequence[int] = (),
        repeated: bool = True,
        reweighted: bool = False,
    ) -> System:
        """The system on the chosen route.

        `repeated` says that the same sites will come again with other parameters, and `reweighted` that the system
        will be asked for other noise. Sparse precisions get at least these `degrees`.
        """
        return self._choose(_Problem(prior, sites, noise, self.seed, degrees, repeated, reweighted)).build()

    def choice(self, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> Offer:
        """The offer that `system` would take."""
        return self._choose(_Problem(prior, sites, noise, self.seed, reweighted=reweighted))

    def offers(self, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> list[Offer]:
        """The offers of all the routes that can serve the problem."""
        return self._offers(_Problem(prior, sites, noise, self.seed, reweighted=reweighted))

    def is_expensive(self, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> bool:
        """Whether the dense route was chosen for its exactness alone, and its steps cost many iterative ones."""
        problem = _Problem(prior, sites, noise, self.seed, reweighted=reweighted)
        if self.solver != "auto" or not self._choose(problem).is_dense or self._large(problem, 0.0).is_exact:
            return False
        step = sum(price.next_block + price.passes for price in problem.prices) + problem.algebra_seconds
        factors = sum(price.factor for price in problem.prices)
        return bool(noise.all()) and step > _EXPENSIVE_SECONDS + _EXPENSIVE_FACTORS * factors

    def _choose(self, problem: _Problem) -> Offer:
        if self.solver != "auto":
            return self._dense(problem, 0.0) if self.solver == "dense" else self._large(problem, 0.0)
        # Replicates without gaps are one or two problems in space, which no other route can beat.
        timetable = self._timetable(problem)
        if timetable and not timetable.gap_count and scaled.are_replicates(problem.prior):
            for offer in self._scaled_table_offers(problem):
                return offer
        if math.isfinite((offer := cheapest(self._offers(problem))).seconds):
            return offer
        # A term has no sparse precision. That leaves dense algebra, which refuses what is too large.
        return next(self._scaled_table_offers(problem), self._dense(problem, math.inf))

    def _offers(self, problem: _Problem) -> list[Offer]:
        large = self._large(problem, problem.factor_seconds)
        others = [
            *self._dense_offers(problem),
            *self._eigen_table_offers(problem),
            *self._scaled_table_offers(problem),
            *self._state_space_offers(problem, large),
        ]
        if large.is_exact and others:
            to_beat = min(offer.seconds * offer.handicap for offer in others)
            large = large._replace(seconds=self._sparse_seconds(problem, to_beat))
        return [*others, large]

    # The dense route.

    def _dense(self, problem: _Problem, seconds: float) -> Offer:
        def build() -> System:
            return dense_system(problem.prior, problem.sites, problem.noise, problem.repeated)

        return Offer("dense", seconds, True, build, is_dense=True)

    def _dense_offers(self, problem: _Problem) -> Iterator[Offer]:
        if self._dense_serves(problem) or problem.sites.pair_count > MOST_PAIRS:
            yield self._dense(problem, sum(map(_block_seconds, problem.prices)) + problem.algebra_seconds)

    def _dense_serves(self, problem: _Problem) -> bool:
        prices, setup = problem.prices, max(_DENSE_SETUP_SECONDS, _DENSE_SETUP_FACTORS * problem.factor_seconds)
        return (
            is_small(problem.sites)
            and sum(price.first_block for price in prices) < setup
            and sum(price.passes for price in prices) < self.patience
            and sum(price.block_entries for price in prices) <= 2 * _limits.DENSE_ENTRIES
            and dense_entries(problem.prior, problem.sites) <= _limits.DENSE_ENTRIES
        )

    # The sparse and iterative routes.

    def _large(self, problem: _Problem, factor_seconds: float) -> Offer:
        """The sparse route if the terms' precisions are sparse, and otherwise the iterative one."""
        prior, sites, noise = problem.prior, problem.sites, problem.noise
        is_sparse = math.isfinite(prior.rounding)

        def build() -> System:
            if not noise.all():
                raise _limits.extreme_parameters(
                    'The iterative route needs a positive noise. Add some, or pass solver="dense".'
                )
            planned = problem.planned_prior
            markov = Markov.choose(planned, sites, noise.numpy(), self._patterns, problem.degrees, self.needs_logdet)
            if is_sparse:
                return SparseSystem(planned, sites, noise, markov)
            return IterativeSystem(planned, sites, noise, markov, problem.probes, problem.seed)

        if not is_sparse:
            return Offer("iterative", _ITERATIVE_FACTORS * factor_seconds, False, build, math.inf)
        is_crossed = any(isinstance(term, Effects) and term.size > MOST_JOINT_EFFECTS for term in prior.terms)
        is_narrow = sites.pair_count < _NARROW_PAIRS * (len(sites) + prior.size)
        is_exact = prior.rounding < _NEGLIGIBLE_ROUNDING and is_narrow and bool(noise.all()) and not is_crossed
        return Offer("sparse", factor_seconds, is_exact, build, 1.0 if is_exact else math.inf)

    def _sparse_seconds(self, problem: _Problem, to_beat: float) -> float:
        """The price of the sparse route, from its factor's symbolic analysis wherever that could decide the choice.

        A formula can miss by a factor of ten either way, since the fill depends on how the rows tie the terms together.
        """
        terms, parts = problem.prior.terms, problem.sites.parts
        own = [
            term.space.prices(part.space).factor if isinstance(term, Product) else price.factor  # type: ignore[attr-defined]
            for term, part, price in zip(terms, parts, problem.prices, strict=True)
        ]
        # The joint factor costs at least as much as one for each copy of each field, without its inverse.
        apart = sum(term.copies * seconds for term, seconds in zip(terms, own, strict=True))
        least = _OVERHEAD_SECONDS + apart / (1 + _FACTORS_IN_AN_INVERSE)
        if least >= to_beat:
            return max(least, problem.factor_seconds)
        try:
            analysis = quick_analysis(problem.planned_prior, problem.sites, problem.noise.numpy(), self._patterns)
        except _limits.AccuracyError:
            return math.inf
        if analysis is None:
            return problem.factor_seconds
        factor = _SPARSE_FLOP_SECONDS * analysis.flops + _SPARSE_ENTRY_SECONDS * analysis.entries
        return _OVERHEAD_SECONDS + sum(own) + problem.factor_count * factor

    # The table route.

    def _timetable(self, problem: _Problem) -> Timetable | None:
        """The table that the sites fill, if there is one and its noise is and stays the same at all times."""
        if problem.prior.copies == 1 or problem.reweighted or not (problem.noise > 0).all():
            return None
        timetable = self._layouts.get(("table", problem.sites.key), lambda: Timetable.of(problem.sites))
        return timetable if timetable.is_table and timetable.by_place(problem.noise) is not None else None

    def _eigen_table_offers(self, problem: _Problem) -> Iterator[Offer]:
        timetable = self._timetable(problem)
        if timetable is None or len(timetable.moving) > 1:
            return
        times, places = timetable.shape
        if times > MOST_ROTATED_TIMES or places > DENSE_OBSERVATIONS:
            return
        prices, is_exact = _prices_in_space(problem.prior, timetable), eigen.has_few_gaps(timetable)
        columns = _COLUMNS + (timetable.gap_count if is_exact else _ITERATIONS_AMONG_GAPS * gaps.PROBES)
        seconds = sum(map(_block_seconds, prices)) + columns * eigen.solve_seconds(timetable)
        seconds += _EIGENVECTOR_SECONDS * (times**3 + places**3 * len(prices))

        def build() -> System:
            noise = timetable.by_place(problem.noise)
            assert noise is not None
            full = eigen.EigenTable(problem.prior, timetable, noise, problem.repeated)
            return TableSystem(problem.prior, problem.sites, problem.noise, full, problem.seed)

        yield Offer("table", seconds, is_exact, build, 1.0 if is_exact else _WORTH_OF_EXACTNESS)

    def _scaled_table_offers(self, problem: _Problem) -> Iterator[Offer]:
        timetable = self._timetable(problem)
        if timetable is None or not scaled.can_scale(problem.prior, timetable):
            return
        (times, places), are_replicates = timetable.shape, scaled.are_replicates(problem.prior)
        # With gaps, the replicates' own factors serve better, and so do eigenvectors wherever they are affordable.
        if timetable.gap_count and (are_replicates or places <= DENSE_OBSERVATIONS):
            return
        if not are_replicates and times > MOST_ROTATED_TIMES:
            return
        factor = _joint_factor_seconds(_prices_in_space(problem.prior, timetable))
        solves = min(timetable.gap_count, _ITERATIONS_AMONG_GAPS * gaps.PROBES) + _COLUMNS
        seconds = factor * (_ITERATIVE_FACTORS * min(times, _SCALE_NODES) + times * solves / _COLUMNS)

        def in_space(prior: Stack, sites: StackSites, noise: Tensor) -> _Problem:
            return replace(problem, prior=prior, sites=sites, noise=noise, degrees=problem.degrees[: len(prior.terms)])

        def build_part(prior: Stack, sites: StackSites, noise: Tensor, number: int, rows: int) -> System:
            # The errors of separate problems average out, and that of one for many rows is multiplied.
            part = replace(in_space(prior, sites, noise), chosen_probes=None)
            probes = max(rows if are_replicates else 0, _LEAST_PROBES, part.probes * rows // times)
            return self._choose(replace(part, chosen_probes=probes, seed=problem.seed + number)).build()

        def build() -> System:
            prior, noise = problem.planned_prior, timetable.by_place(problem.noise)
            assert noise is not None
            solver = scaled.InSpace(build_part, lambda *part: self._choose(in_space(*part)).is_exact)
            full = scaled.scaled_table(prior, timetable, noise, solver)
            return TableSystem(prior, problem.sites, problem.noise, full, problem.seed)

        in_space_rounding = sum(
            (term.space if isinstance(term, Product) else term).rounding for term in problem.prior.terms
        )
        is_exact = in_space_rounding < _NEGLIGIBLE_ROUNDING and scaled.has_few_gaps(timetable)
        yield Offer("table", seconds, is_exact, build, 1.0 if is_exact else _WORTH_OF_EXACTNESS)

    # The state-space route.

    def _state_space_offers(self, problem: _Problem, large: Offer) -> Iterator[Offer]:
        prior, sites = problem.prior, problem.sites
        if not any(has_markov_time(term) and time_of(term).size > 1 for term in prior.terms):
            return
        kinds = tuple((type(term), type(time_of(term))) for term in prior.terms)
        schedule = self._layouts.get(
            (kinds, sites.unscaled.key), lambda: schedule_of(prior, sites.unscaled, _MOST_STATE)
        )
        if schedule is None or len(sites) * schedule.state_size > _MOST_GAINS:
            return
        tracks = zip(prior.terms, schedule.tracks, strict=True)
        blocks = sum(_block_seconds(track.extent.factors(term)[1].prices(track.anchors)) for term, track in tracks)
        passes = _FILTER_SECONDS * (len(sites) + schedule.step_count) * schedule.state_size**2
        solves = _FILTER_SOLVE_SECONDS * _COLUMNS * len(sites) * schedule.state_size
        seconds = _OVERHEAD_SECONDS + blocks + (passes + solves) * (_REWEIGHTINGS if problem.reweighted else 1)
        large_is_refused = ROUNDING_ALLOWED < prior.rounding < math.inf or not problem.noise.all()
        is_preferred = large_is_refused or large.is_exact or seconds <= max(_STATE_SPACE_SECONDS, large.seconds)

        def build() -> System:
            return StateSpaceSystem(prior, sites, problem.noise, schedule, problem.repeated)

        yield Offer("state space", seconds, True, build, 1.0 if is_preferred else math.inf)


def is_small(sites: StackSites) -> bool:
    """Whether dense algebra is within the limit that holds unless it is asked for."""
    return len(sites) <= DENSE_OBSERVATIONS or anchor_count(sites) <= _DENSE_ANCHORS


def _prices_in_space(prior: Stack, timetable: Timetable) -> list[Prices]:
    terms = (term.space if isinstance(term, Product) else term for term in prior.terms)
    return [term.prices(places) for term, places in zip(terms, timetable.places, strict=True)]


def _joint_factor_seconds(prices: Sequence[Prices]) -> float:
    """The price of one factor for all the terms. Each term widens the separators of the others."""
    return (_OVERHEAD_SECONDS + sum(price.factor for price in prices)) * len(prices)


def _block_seconds(prices: Prices) -> float:
    return prices.first_block / _STEPS + prices.next_block + prices.passes
