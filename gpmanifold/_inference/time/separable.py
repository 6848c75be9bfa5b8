"""Any term as a product T ⊗ S of a covariance in time and one among a few *anchors* in space.

A term that stands still has one time, and a term with no space has one place. The routes for time then treat all terms
alike, and work on tables of times × anchors, however many vertices a mesh has.
"""

import copy
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.explicit import LARGEST_DENSE_ROOT, Dense, dense_root
from gpmanifold._latent.latent import Block, Change, Latent
from gpmanifold._latent.product import OfTime, Product, ProductSites, jointly_distinct

# The numbers in the largest temporary array, 128 MiB.
PIECE_ENTRIES = 2**24
# A product for all pairs of a time and a place is about this much cheaper for each than one for chosen pairs.
_ALL_PAIRS_ADVANTAGE = 8


class Extent(Enum):
    """What a route takes a term to vary in."""

    TIME_AND_SPACE = 1
    TIME = 2
    SPACE = 3

    def factors(self, term: Latent) -> tuple[Latent, Latent]:
        """The term's factors in time and in space."""
        if self is Extent.TIME_AND_SPACE:
            assert isinstance(term, Product)
            return term.time, term.space
        return (term, Effects(1, 1.0)) if self is Extent.TIME else (Effects(1, 1.0), term)

    def sites(self, sites: Sites) -> tuple[Sites, Sites]:
        """The sites on those factors."""
        if self is Extent.TIME_AND_SPACE:
            assert isinstance(sites, ProductSites)
            return sites.time, sites.space
        constant = Sites.at_vertices(np.zeros(len(sites), dtype=np.int64), 1)
        return (sites, constant) if self is Extent.TIME else (constant, sites)

    def change_in_time(self, change: Change) -> Change | None:
        """A change in the term as one in its factor in time, or None if it is one in its factor in space."""
        if self is Extent.TIME_AND_SPACE and isinstance(change, OfTime):
            return change.change
        return change if self is Extent.TIME else None


def paired_products(by_time: Tensor, by_place: Tensor, when: np.ndarray, where: np.ndarray) -> Tensor:
    """by_place[where] @ by_time[when] for each pair, from (times, n, k) and (places, n)."""
    if len(by_time) * len(by_place) <= _ALL_PAIRS_ADVANTAGE * len(when):
        return (by_place @ by_time)[when, where]
    order = np.argsort(when, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(when[order])) + 1)
    return torch.cat([by_place[where[run]] @ by_time[when[run[0]]] for run in runs])[np.argsort(order)]


def groups_of_places(places: list[Sites], width: int) -> Iterator[np.ndarray]:
    """The rows in groups with so few distinct places that a row of `width` numbers for each is a small array."""
    if not len(places[0]):
        return
    groups = jointly_distinct(places)[1] // max(1, PIECE_ENTRIES // width)
    yield from (np.flatnonzero(groups == group) for group in range(groups.max() + 1))


class AnchoredTerm:
    """A term at the observed rows, which are `times` on its factor in time, and `weights` on its `anchors`."""

    def __init__(
        self, term: Latent, extent: Extent, times: Sites, anchors: Sites, weights: Sites, block: Block
    ) -> None:
        """`block` is the covariance among the anchors."""
        self.extent, self.anchors, self.block = extent, anchors, block
        self.time, self.space = extent.factors(term)
        self.rows = ProductSites(times, weights)
        self._on_table = Product(self.time, Dense(block.value))

    def with_weights(self, weights: Sites) -> "AnchoredTerm":
        twin = copy.copy(self)
        twin.rows = ProductSites(self.rows.time, weights)
        return twin

    def signal(self, vectors: Tensor) -> Tensor:
        """The term's covariance among the rows, times vectors."""
        return self.rows.gather(self._on_table.multiply(self.rows.scatter(vectors)))

    def slope_product(self, change: OfTime | Tensor, vectors: Tensor) -> Tensor:
        """The slopes of that, for a change in time or for the slopes of the block."""
        return self.rows.gather(self._on_table.slope(change, self.rows.scatter(vectors)))

    def mean(self, alpha: Tensor) -> Callable[[Sites], Tensor]:
        """The map from targets to their covariance with the rows, times `alpha`."""
        shape = len(self.anchors), alpha.shape[1]
        spread = self.time.multiply(self.rows.scatter(alpha).reshape(self.time.size, -1))

        def at(targets: Sites) -> Tensor:
            times, places = self.extent.sites(targets)
            values = alpha.new_zeros(len(targets), shape[1])
            for rows in () if targets.is_zero else groups_of_places([places], shape[0]):
                (own_times, when), (own_places, where) = times[rows].distinct, places[rows].distinct
                by_time = own_times.gather(spread).reshape(len(own_times), *shape)
                products = paired_products(by_time, self.space.cross(own_places, self.anchors), when, where)
                values = values.index_copy(0, torch.from_numpy(rows), products)
            return values

        return at

    @cached_property
    def root(self) -> Tensor:
        return dense_root(self.block.value)


class PriorDraws:
    """Joint draws of one term at the observed rows and at some targets.

    The field is first drawn at the anchors and the targets' places, but only at the times that the targets need. It is
    then drawn at the anchors at all times, and that draw is moved by its regression so that it agrees with the first.

    Attributes:
        entries: The size of the largest array for one draw.
    """

    def __init__(self, term: AnchoredTerm, targets: Sites, count: int) -> None:
        """About `count` draws will be asked for in all."""
        self._term, self._count, self._targets = term, len(targets), None
        self.entries = term.time.size * len(term.anchors)
        if targets.is_zero:
            return
        times, places = term.extent.sites(targets)
        self._needed, self._time, self._regression = _needed_times(term.time, times.support)
        places, weights = places.reduced
        if weights is None:
            weights = Sites.at_vertices(np.arange(len(places)), len(places))
        self._targets = ProductSites(Sites(times.matrix.select(columns=self._needed)), weights)
        self._places = _one_above_another(term.anchors, places)
        self._root = None
        if len(self._places) <= min(LARGEST_DENSE_ROOT, count * len(self._needed), term.space.size):
            self._root = dense_root(term.space.cross(self._places, self._places))
        self.entries = max(self.entries, len(self._needed) * len(self._places))

    def _in_space(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Independent draws at the anchors and the targets' places, (count, places)."""
        if self._root is not None:
            return _normal(count, len(self._root), generator) @ self._root.T
        space = self._term.space
        width = max(1, PIECE_ENTRIES // space.size)
        whites = (_normal(space.size, min(width, count - start), generator) for start in range(0, count, width))
        return torch.cat([self._places.gather(space.draw(white)).T for white in whites])

    def draw(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Columns at the rows, and at the targets."""
        term, anchors = self._term, len(self._term.anchors)
        white = _normal(term.time.size * count, anchors, generator)
        table = term.time.draw((white @ term.root.T).reshape(term.time.size, -1))
        at_targets = table.new_zeros(self._count, count)
        if self._targets is not None:
            times = len(self._needed)
            field = self._time.draw(self._in_space(times * count, generator).reshape(times, -1))
            field = field.reshape(times, count, -1)
            table = table + self._regression.gather(field[..., :anchors].flatten(1) - table[self._needed])
            at_targets = self._targets.gather(field[..., anchors:].mT.reshape(-1, count))
        return term.rows.gather(table.reshape(-1, count, anchors).mT.reshape(-1, count)), at_targets


def _normal(rows: int, columns: int, generator: torch.Generator | None) -> Tensor:
    return torch.randn(rows, columns, dtype=torch.float64, generator=generator)


def _needed_times(time: Latent, wanted: np.ndarray) -> tuple[np.ndarray, Latent, Sites]:
    """Some times that include the wanted ones, the process at those, and the regression of all times on them."""
    if isinstance(time, Chain):
        fewer = time.at(wanted)
        return wanted, fewer, fewer.targets(time.times)[0]
    if isinstance(time, Effects):
        numbers = np.full(time.size, -1)
        numbers[wanted] = np.arange(len(wanted))
        return wanted, Effects(len(wanted), time.scale), Sites.picking(numbers, len(wanted))
    every = np.arange(time.size)
    return every, time, Sites.at_vertices(every, time.size)


def _one_above_another(first: Sites, second: Sites) -> Sites:
    if isinstance(first, ProductSites) and isinstance(second, ProductSites):
        return ProductSites(_one_above_another(first.time, second.time), _one_above_another(first.space, second.space))
    return Sites.from_scipy(sparse.csr_array(sparse.vstack([first.matrix.scipy, second.matrix.scipy], format="csr")))
