"""Choosing the cheapest route, where a route without Monte Carlo error is worth some waiting."""

import copy
import math
from collections.abc import Sequence

from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference import kronecker
from gpmanifold._inference.crossed import MOST_JOINT_EFFECTS
from gpmanifold._inference.dense import anchor_count, dense_entries, dense_system, dense_width
from gpmanifold._inference.grid import GridSystem
from gpmanifold._inference.iterative import IterativeSystem, probe_count
from gpmanifold._inference.markov import MOST_PAIRS, Markov
from gpmanifold._inference.rotated import RotatedSystem, are_replicates, can_rotate
from gpmanifold._inference.sparse import SparseSystem
from gpmanifold._inference.system import System
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._inputs import require_choice
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Prices
from gpmanifold._latent.product import Product
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._memo import Memo

DENSE_OBSERVATIONS = 4000
_DENSE_ANCHORS = 1500
MOST_ROTATED_TIMES = 6000
# The dense route is exact, which is worth this much waiting for its blocks, or this many sparse factors.
_DENSE_SETUP_SECONDS, _DENSE_SETUP_FACTORS = 90, 50
_STEPS = 10
_NEGLIGIBLE_ROUNDING = 1e-3
_EXPECTED_ITERATIONS = 8


class Router:
    """Builds systems, and keeps the patterns that they share. Copies share it.

    `patience` is how many seconds a step may spend on dense blocks that cannot be kept, as under a changing metric.
    """

    needs_logdet = True

    def __init__(self, solver: str, seed: int = 0, patience: float = 30.0) -> None:
        require_choice(solver, "solver", ("auto", "dense", "iterative"))
        self.solver, self.seed, self.patience = solver, seed, patience
        self._patterns, self._timetables = Memo(12, 2 * _limits.CACHE_BYTES), Memo(2)

    def __deepcopy__(self, memo: dict) -> "Router":
        return self

    def varied(self, *, solver: str, needs_logdet: bool) -> "Router":
        """A twin that shares the patterns. Predictions need no log-determinant, which spares a factor."""
        twin = copy.copy(self)
        twin.solver, twin.needs_logdet = solver, needs_logdet
        return twin

    def _timetable(self, prior: Stack, sites: StackSites, noise: Tensor) -> Timetable | None:
        """The table that the sites fill, if there is one and its noise is the same at all times."""
        if prior.copies == 1 or not (noise > 0).all():
            return None
        timetable = self._timetables.get(sites.key, lambda: Timetable.of(sites))
        return timetable if timetable.is_grid() and timetable.by_place(noise) is not None else None

    def route(self, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> str:
        """One of "dense", "sparse", "iterative", "grid" and "rotated"."""
        large = "sparse" if math.isfinite(prior.rounding) else "iterative"
        if self.solver != "auto":
            return "dense" if self.solver == "dense" else large
        timetable = None if reweighted else self._timetable(prior, sites, noise)
        if timetable and are_replicates(prior) and can_rotate(prior, timetable):
            return "rotated"
        prices = [term.prices(part) for term, part in zip(prior.terms, sites.parts, strict=True)]
        factor = (0.01 + sum(price.factor for price in prices)) * len(prices)
        exact, rough = {}, {large: factor * (1 if large == "sparse" else 10)}
        if self._dense_serves(prior, sites, prices, factor) or sites.pair_count > MOST_PAIRS:
            exact["dense"] = sum(map(_block_price, prices)) + _algebra_price(sites, reweighted)
        crossed = any(isinstance(term, Effects) and term.size > MOST_JOINT_EFFECTS for term in prior.terms)
        narrow = sites.pair_count < 100 * (len(sites) + prior.size)
        if prior.rounding < _NEGLIGIBLE_ROUNDING and narrow and noise.all() and not crossed:
            exact["sparse"] = factor
        if timetable and len(timetable.moving) == 1 and timetable.shape[0] <= MOST_ROTATED_TIMES:
            if (grid := self._grid_price(prior, timetable)) is not None:
                (exact if grid[1] else rough)["grid"] = grid[0]
            elif can_rotate(prior, timetable):
                return "rotated"
        if list(exact) == ["sparse"]:  # Its factor may be out of reach.
            exact |= {name: 10 * price for name, price in rough.items() if name == "grid"}
        if not exact and math.isinf(min(rough.values())):
            return "dense"
        options = exact or rough
        return min(options, key=options.__getitem__)

    def is_expensive(self, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> bool:
        """Whether the dense route was chosen for its exactness alone, and its steps cost many iterative ones."""
        if self.solver != "auto" or self.route(prior, sites, noise, reweighted=reweighted) != "dense":
            return False
        prices = [term.prices(part) for term, part in zip(prior.terms, sites.parts, strict=True)]
        step = sum(price.next_block + price.passes for price in prices) + _algebra_price(sites, reweighted)
        return bool(noise.all()) and step > 0.5 + 30 * sum(price.factor for price in prices)

    def _dense_serves(self, prior: Stack, sites: StackSites, prices: list[Prices], factor: float) -> bool:
        return (
            is_small(sites)
            and sum(price.first_block for price in prices) < max(_DENSE_SETUP_SECONDS, _DENSE_SETUP_FACTORS * factor)
            and sum(price.passes for price in prices) < self.patience
            and sum(price.block_entries for price in prices) <= 2 * _limits.DENSE_ENTRIES
            and dense_entries(prior, sites) <= _limits.DENSE_ENTRIES
        )

    def _grid_price(self, prior: Stack, timetable: Timetable) -> tuple[float, bool] | None:
        """And whether it is exact. None if the places' blocks are too large."""
        (times, places), terms = (
            timetable.shape,
            (term.space if isinstance(term, Product) else term for term in prior.terms),
        )
        if places > DENSE_OBSERVATIONS:
            return None
        prices = [term.prices(part) for term, part in zip(terms, timetable.places, strict=True)]
        gaps = times * places - len(timetable.when)
        few = kronecker.gaps_are_few(times, places, gaps)
        columns = 10 + (gaps if few else 10 * kronecker.PROBES)
        algebra = 3e-10 * (times**3 + places**3 * len(prices)) + 1e-10 * columns * times * places * (times + places)
        return sum(map(_block_price, prices)) + algebra, few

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
        """`repeated` says that the same sites will come again with other parameters, and `reweighted` that the system
        will be asked for other noise. Sparse precisions get at least these `degrees`."""
        probes = probe_count(max(prior.size, len(sites)))
        return self._build(prior, sites, noise, degrees, repeated, reweighted, probes, self.seed)

    def _build(
        self,
        prior: Stack,
        sites: StackSites,
        noise: Tensor,
        degrees: Sequence[int],
        repeated: bool,
        reweighted: bool,
        probes: int,
        seed: int,
    ) -> System:
        route = self.route(prior, sites, noise, reweighted=reweighted)
        if route == "dense":
            return dense_system(prior, sites, noise, repeated)
        if route in ("grid", "rotated"):
            timetable = self._timetable(prior, sites, noise)
            assert timetable is not None
            if route == "grid":
                return GridSystem(prior, sites, noise, timetable, repeated, seed)

            def build(stack: Stack, places: StackSites, variances: Tensor, number: int, shared: int) -> System:
                # The errors of separate problems average out, and that of a shared one is multiplied.
                count = max(shared, 12, probe_count(max(stack.size, len(places))) * shared // timetable.shape[0])
                return self._build(
                    stack, places, variances, degrees[: len(stack.terms)], repeated, False, count, seed + number
                )

            return RotatedSystem(prior.settled(_EXPECTED_ITERATIONS * probes), sites, noise, timetable, build)
        if not noise.all():
            raise _limits.extreme_parameters(
                'The iterative route needs a positive noise. Add some, or pass solver="dense".'
            )
        prior = prior.settled(_EXPECTED_ITERATIONS * probes)
        markov = Markov.choose(prior, sites, noise.numpy(), self._patterns, degrees, self.needs_logdet)
        if route == "sparse":
            return SparseSystem(prior, sites, noise, markov)
        return IterativeSystem(prior, sites, noise, markov, probes, seed)


def _algebra_price(sites: StackSites, reweighted: bool) -> float:
    return 3e-11 * dense_width(sites) ** 3 * (1 + 2 * reweighted)


def is_small(sites: StackSites) -> bool:
    """Whether dense algebra is within the limit that holds unless it is asked for."""
    return len(sites) <= DENSE_OBSERVATIONS or anchor_count(sites) <= _DENSE_ANCHORS


def _block_price(prices: Prices) -> float:
    return prices.first_block / _STEPS + prices.next_block + prices.passes
