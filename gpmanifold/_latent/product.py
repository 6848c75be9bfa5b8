"""A field for each time or replicate: Σ = T ⊗ Σₛ, with z stored time by time."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Block, Change, Latent, Precision, PrecisionRequest, Prices, by_rows
from gpmanifold._latent.markov_design import ROUNDING_ALLOWED
from gpmanifold._limits import extreme_parameters

Map = Callable[[Any], Any]

_UNIT_ROUNDING = 1e-16
_VARIANCE_DRAWS = 16  # Enough for the order of magnitude of a sum of variances.
# The numbers held, and the seconds taken, for each entry of a dense block: its two factors, their slopes and products.
_BLOCK_COPIES, _BLOCK_ENTRY_SECONDS = 8, 3e-8


class OfTime(NamedTuple):
    """A change in T. Any other change is one in Σₛ."""

    change: Change


class ProductSites(Sites):
    """Each row is the Kronecker product of a row over the times and a row over space."""

    def __init__(self, time: Sites, space: Sites) -> None:
        self.time, self.space = time, space
        first, second = time.matrix, space.matrix
        widths = np.diff(second.indptr).astype(np.int64)
        counts = np.diff(first.indptr) * widths
        indptr, rows = np.concatenate([[0], np.cumsum(counts)]), np.repeat(np.arange(len(time)), counts)
        when, where = np.divmod(np.arange(len(rows)) - indptr[rows], widths[rows])
        when, where = when + first.indptr[rows], where + second.indptr[rows]
        columns = first.columns[when].astype(np.int64) * second.shape[1] + second.columns[where]
        values = first.values[torch.from_numpy(when)] * second.values[torch.from_numpy(where)]
        super().__init__(Matrix(indptr, columns, values, (len(time), first.shape[1] * second.shape[1])))

    def _select(self, rows: slice | np.ndarray) -> "ProductSites":
        return ProductSites(self.time[rows], self.space[rows])

    def _units(self, entries: np.ndarray) -> "ProductSites":
        when, where = np.divmod(entries, self.space.size)
        return ProductSites(Sites.at_vertices(when, self.time.size), Sites.at_vertices(where, self.space.size))

    # The next two are as for any sites, but hold no array of times × vertices.

    @cached_property
    def support(self) -> np.ndarray:
        # np.unique would hash them, which takes many times as long as a sort once there are millions.
        columns = np.sort(self.matrix.columns).astype(np.int64)
        return columns[np.diff(columns, prepend=-1) > 0]

    @cached_property
    def _firsts(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.where(self.has_entries, self.time._firsts[1] * len(self) + self.space._firsts[1], -1)
        _, firsts, numbers = np.unique(numbers, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return firsts[order], np.argsort(order)[numbers]


def jointly_distinct(parts: list[Sites]) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct combination of the parts' rows first stands, and each row's number among those."""
    numbers = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        _, firsts, numbers = np.unique(numbers * len(part) + part.distinct[1], return_index=True, return_inverse=True)
    return firsts, numbers


def _over_time(apply: Map, columns: Any, times: int) -> Any:
    """A map of columns (times, k), which may add leading dimensions, on those of a product."""
    result = apply(columns.reshape(times, -1))
    return result.reshape(*result.shape[:-2], *columns.shape)


def _by_place(columns: Any, times: int) -> Any:
    return columns.reshape(times, len(columns) // times, -1).swapaxes(0, 1).reshape(len(columns) // times, -1)


def _over_space(apply: Map, columns: Any, times: int) -> Any:
    result = apply(_by_place(columns, times))
    leading = result.shape[:-2]
    return result.reshape(*leading, result.shape[-2], times, -1).swapaxes(-3, -2).reshape(*leading, *columns.shape)


def _entrywise(first: Tensor, second: Tensor) -> Tensor:
    """The product of symmetric blocks, entry by entry. NumPy fills a large new array several times as fast as torch."""
    first, second = by_rows(first), by_rows(second)
    if first.requires_grad or second.requires_grad:
        return first * second
    return torch.from_numpy(first.numpy() * second.numpy())


class Product(Latent):
    """A term with the covariance T ⊗ Σₛ of its factors `time` and `space`. Its sites are `ProductSites`."""

    def __init__(self, time: Latent, space: Latent) -> None:
        self.time, self.space = time, space
        self.size, self.copies = time.size * space.size, time.size * space.copies
        self.rounding = time.rounding + time.amplification * space.rounding

    def _both(self, in_time: Map, in_space: Map, columns: Tensor) -> Tensor:
        return _over_space(in_space, _over_time(in_time, columns, self.time.size), self.time.size)

    def multiply(self, loads: Tensor) -> Tensor:
        return self._both(self.time.multiply, self.space.multiply, loads)

    def signal(self, sites: Sites, vectors: Tensor) -> Tensor:
        assert isinstance(sites, ProductSites)
        stations, numbers = sites.space.distinct
        if len(stations) > min(self.time.size, self.space.size):
            return super().signal(sites, vectors)
        # A long record at a few stations needs no array of times × vertices.
        between = self.space.cross(stations, stations)
        at_stations = ProductSites(sites.time, Sites.at_vertices(np.asarray(numbers), len(stations)))
        return at_stations.gather(self._both(self.time.multiply, between.matmul, at_stations.scatter(vectors)))

    def slope(self, change: Change, loads: Tensor) -> Tensor:
        if not isinstance(change, OfTime):
            return self._both(self.time.multiply, lambda columns: self.space.slope(change, columns), loads)
        spread = _over_space(self.space.multiply, loads, self.time.size)
        return _over_time(lambda columns: self.time.slope(change.change, columns), spread, self.time.size)

    def slope_form(self, change: Change, left: Tensor, right: Tensor) -> Tensor:
        if isinstance(change, OfTime):
            return super().slope_form(change, left, right)
        times = self.time.size
        mixed = _over_time(self.time.multiply, right, times)
        return self.space.slope_form(change, _by_place(left, times), _by_place(mixed, times))

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        return self._both(self.time.draw, lambda columns: self.space.draw(columns, approximate=approximate), white)

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        assert isinstance(sites, ProductSites)
        time, space = (block_at_sites(*pair, repeated) for pair in ((self.time, sites.time), (self.space, sites.space)))

        def slope(change: Change) -> Tensor:
            if isinstance(change, OfTime):
                return _entrywise(time.slope(change.change), space.value)
            return _entrywise(time.value, space.slope(change))

        return Block(_entrywise(time.value, space.value), slope)

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        assert isinstance(rows, ProductSites) and isinstance(columns, ProductSites)
        return self.time.cross(rows.time, columns.time) * self.space.cross(rows.space, columns.space)

    def variance(self, sites: Sites) -> Tensor:
        assert isinstance(sites, ProductSites)
        distinct, places = sites.space.distinct
        return self.time.variance(sites.time) * self.space.variance(distinct)[places]

    @property
    def _relative_factor_cost(self) -> float:
        """The cost of a factor over all the times, in factors of one time.

        Times that are tied together widen the separators, until there are more of them than a separator is wide.
        """
        times = self.time.size
        return times if isinstance(self.time, Effects) else times * min(times, 2 * self.space.size**0.5) ** 1.5

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        refusal = extreme_parameters(
            "Rounding would spoil the sparse precision of this field over time: some times are too close for its "
            "correlation, or the mesh is too fine for its range. Round the times, or use a coarser mesh."
        )
        if ROUNDING_ALLOWED < self.rounding < math.inf:
            raise refusal
        observed = request.observed.reshape(self.time.size, -1)
        variances = self.time.variance(Sites.at_vertices(np.arange(len(observed)), len(observed))).numpy()
        observed = variances @ observed / np.maximum(np.count_nonzero(observed, axis=0), 1)
        in_space = request._replace(observed=observed, relative_factor_cost=self._relative_factor_cost)
        for time in self.time.precisions(request):
            is_served = False
            for space in self.space.precisions(in_space):
                if self._withstands_rounding(space):
                    is_served = True
                    yield _ProductPrecision(time, space, self.time.size, self.space.size)
            if not is_served and not isinstance(self.time, Effects):
                raise refusal

    def _withstands_rounding(self, space: Precision) -> bool:
        """Whether the product with this precision in space keeps its log-determinant.

        Rounding an entry of Q moves log det Q by that error times the variance, and Σᵢ Σᵢᵢ Qᵢᵢ for a product is that
        of time times that of space. A stand-in for a field is chosen for its own sum alone.
        """
        if isinstance(self.time, Effects) or math.isfinite(self.rounding):
            return True
        rows, columns = space.places()
        own = rows == columns
        rounding = _UNIT_ROUNDING * space.entries[own] @ self._variances_in_space[rows[own]]
        return bool(self.time.amplification * rounding <= ROUNDING_ALLOWED)

    @cached_property
    def _variances_in_space(self) -> np.ndarray:
        """The variance at each vertex, estimated from a few draws."""
        generator = torch.Generator().manual_seed(0)
        white = torch.randn(self.space.size, _VARIANCE_DRAWS, dtype=torch.float64, generator=generator)
        return self.space.draw(white).square().mean(1).numpy()

    def prices(self, sites: Sites) -> Prices:
        assert isinstance(sites, ProductSites)
        space, entries = self.space.prices(sites.space), len(sites.reduced[0]) ** 2
        return space._replace(
            block_entries=space.block_entries + _BLOCK_COPIES * entries,
            factor=space.factor * self._relative_factor_cost + self.time.prices(sites.time).factor,
            next_block=space.next_block + _BLOCK_ENTRY_SECONDS * entries,
        )

    def product_price(self, columns: int) -> float:
        return self.space.product_price(columns * self.time.size)

    def planned_for(self, columns: int) -> "Product":
        return Product(self.time, self.space.planned_for(columns * self.time.size))


def block_at_sites(term: Latent, sites: Sites, repeated: bool) -> Block:
    """A term's block at the sites, computed between their anchors."""
    anchors, weights = sites.reduced
    block = term.block(anchors, repeated=repeated)
    if weights is None:
        return block
    return Block(weights.sandwich(block.value), lambda change: weights.sandwich(block.slope(change)))


class _ProductPrecision(Precision):
    """The Kronecker product of a precision in time and one in space."""

    def __init__(self, time: Precision, space: Precision, times: int, size: int) -> None:
        self._time, self._space, self._times, self._size = time, space, times, size
        self.key, self.degree, self.mismatch = (time.key, space.key), space.degree, space.mismatch
        self.count = time.count * space.count

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.add.outer(when * self._size, where).ravel()
            for when, where in zip(self._time.places(), self._space.places(), strict=True)
        )
        return rows, columns

    def least_fill(self) -> float:
        """Tying the times together multiplies the fill by about 3 √times, as measured on spheres."""
        tied = self._time.count > self._times
        return self._times * self._space.least_fill() * (2.5 * min(self._times, self._size**0.5) ** 0.5 if tied else 1)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._time.entries, self._space.entries

    @property
    def entries(self) -> np.ndarray:
        return np.outer(*self._factors).ravel()

    @property
    def logdet(self) -> float:
        return self._size * self._time.logdet + self._times * self._space.logdet

    def root(self, white: np.ndarray) -> np.ndarray:
        return _over_space(self._space.root, _over_time(self._time.root, white, self._times), self._times)

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        mixed = _over_time(lambda columns: self._time.covariance(columns, error), loads, self._times)
        return _over_space(lambda columns: self._space.covariance(columns, error), mixed, self._times)

    def twin_draws(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixed = _over_time(self._time.root, white, self._times)
        true, near = _over_space(lambda columns: np.stack(self._space.twin_draws(columns)), mixed, self._times)
        return true, near

    def slope(self, change: Change, weights: np.ndarray) -> Tensor:
        time, space = self._factors
        weights = weights.reshape(len(time), len(space))
        if isinstance(change, OfTime):
            return self._time.slope(change.change, weights @ space)
        return self._space.slope(change, time @ weights)

    def logdet_slope(self, change: Change) -> Tensor:
        if isinstance(change, OfTime):
            return self._size * self._time.logdet_slope(change.change)
        return self._times * self._space.logdet_slope(change)
