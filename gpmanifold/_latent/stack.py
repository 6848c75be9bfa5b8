"""A sum of independent terms: their vectors end to end, observed through their sites side by side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Latent
from gpmanifold._latent.product import ProductSites


class Group(NamedTuple):
    """Some terms that share no row with the others, the rows that see them, and their sites at those rows."""

    terms: list[int]
    rows: np.ndarray
    sites: "StackSites"


class StackSites(Sites):
    """One set of sites for each term, all with the same rows."""

    row_scales: tuple[np.ndarray | None, ...] = ()  # Those that `with_row_scales` had.
    _unscaled: "StackSites | None" = None

    def __init__(self, parts: Sequence[Sites]) -> None:
        self.parts = tuple(parts)
        super().__init__(parts[0].matrix if len(parts) == 1 else _side_by_side([part.matrix for part in parts]))

    def _select(self, rows: slice | np.ndarray) -> "StackSites":
        if self._unscaled is not None:
            return self._unscaled[rows].with_row_scales(_at_rows(self.row_scales, rows))
        return StackSites([part[rows] for part in self.parts])

    def with_row_scales(self, scales: Sequence[np.ndarray | None]) -> "StackSites":  # type: ignore[override]
        """The sites with each term's rows times its scales, or as they are for None.

        Anchors, orderings and kept blocks belong to the unscaled sites, so they serve all scales, 0 included.
        """
        if all(each is None for each in scales):
            return self
        scaled = StackSites([_with_row_scales(*pair) for pair in zip(self.parts, scales, strict=True)])
        scaled._unscaled, scaled.row_scales = self, tuple(scales)
        return scaled

    @property
    def unscaled(self) -> "StackSites":
        return self if self._unscaled is None else self._unscaled

    def sees(self, terms: Sequence[int]) -> np.ndarray:
        """For each row, whether it sees any of these terms."""
        return np.any([self.parts[term].has_entries for term in terms], axis=0)

    def restricted(self, terms: Sequence[int], rows: np.ndarray) -> "StackSites":
        """The sites of some terms, at some distinct and ascending rows."""
        return StackSites([self.parts[term][slice(None) if len(rows) == len(self) else rows] for term in terms])

    @cached_property
    def groups(self) -> list[Group]:
        """The independent problems that the sites fall into. There are none if the sites do not fall apart."""
        if self._unscaled is not None:
            return [
                Group(terms, rows, sites.with_row_scales(_at_rows([self.row_scales[term] for term in terms], rows)))
                for terms, rows, sites in self._unscaled.groups
            ]
        seen = np.array([part.has_entries for part in self.parts])
        if not seen.any():
            return []
        shares_rows = np.array([(seen & rows).any(axis=1) for rows in seen])
        # A term that no row sees keeps its prior, in whichever group it is.
        shares_rows[~seen.any(axis=1), np.argmax(seen.any(axis=1))] = True
        count, labels = connected_components(shares_rows, directed=False)
        if count == 1 and seen.any(axis=0).all():
            return []
        members = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        found = [(terms, np.flatnonzero(self.sees(terms))) for terms in members]
        return [Group(terms, rows, self.restricted(terms, rows)) for terms, rows in found]

    @cached_property
    def pattern_key(self) -> bytes:
        return b"".join(part.pattern_key for part in self.parts)

    @cached_property
    def key(self) -> bytes:
        return b"".join(part.key for part in self.parts)


def _at_rows(scales: Sequence[np.ndarray | None], rows: slice | np.ndarray) -> list[np.ndarray | None]:
    return [None if each is None else each[rows] for each in scales]


def _with_row_scales(sites: Sites, scales: np.ndarray | None) -> Sites:
    if scales is None:
        return sites
    if isinstance(sites, ProductSites):
        return ProductSites(sites.time, sites.space.with_row_scales(scales)).known_as(sites, scales)
    return sites.with_row_scales(scales)


def placed(sites: Sites, rows: np.ndarray, count: int) -> Sites:
    """`count` rows for any term, of which the ascending `rows` are these sites and the others are empty."""
    if isinstance(sites, ProductSites):
        return ProductSites(sites.time.placed(rows, count), sites.space.placed(rows, count))
    return sites.placed(rows, count)


def row_sums(first: StackSites, second: StackSites, factor: float) -> StackSites | None:
    """first + factor · second, row by row. None if a sum of Kronecker products is not one itself."""
    parts = []
    for left, right in zip(first.parts, second.parts, strict=True):
        factors = np.full(len(right), factor)
        if right.is_zero:
            parts.append(left)
        elif left.is_zero:
            parts.append(_with_row_scales(right, factors))
        elif not (isinstance(left, ProductSites) and isinstance(right, ProductSites)):
            parts.append(left.plus(right.scaled(factors)))
        elif left.time.key == right.time.key and not (left.time.wants_gradient or right.time.wants_gradient):
            parts.append(ProductSites(left.time, left.space.plus(right.space.scaled(factors))))
        else:
            return None
    return StackSites(parts)


def _side_by_side(matrices: list[Matrix]) -> Matrix:
    """The matrices joined along their rows, with the graphs of their values."""
    starts = accumulate((len(matrix.columns) for matrix in matrices), initial=1)
    positions = [
        sparse.csr_array((np.arange(len(matrix.columns)) + start, matrix.columns, matrix.indptr), shape=matrix.shape)
        for matrix, start in zip(matrices, starts, strict=False)
    ]
    values = torch.cat([matrix.values for matrix in matrices])
    return Matrix.from_positions(sparse.csr_array(sparse.hstack(positions, format="csr")), values)


class Stack:
    """The block-diagonal Σ of all the terms."""

    def __init__(self, terms: Sequence[Latent]) -> None:
        self.terms = tuple(terms)
        ends = list(accumulate((term.size for term in terms), initial=0))
        self.size, self.spans = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        self.copies, self.rounding = max(term.copies for term in terms), sum(term.rounding for term in terms)

    def _each(self, apply: Callable[[Latent, Tensor], Tensor], columns: Tensor) -> Tensor:
        """`apply` of each term and its own rows of the columns, end to end."""
        parts = [apply(term, columns[span]) for term, span in zip(self.terms, self.spans, strict=True)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def multiply(self, loads: Tensor) -> Tensor:
        return self._each(lambda term, part: term.multiply(part), loads)

    def draw(self, white: Tensor) -> Tensor:
        return self._each(lambda term, part: term.draw(part), white)

    def cross(self, rows: StackSites, columns: StackSites) -> Tensor:
        total = torch.zeros(len(rows), len(columns), dtype=torch.float64)
        for term, left, right in zip(self.terms, rows.parts, columns.parts, strict=True):
            if not (left.is_zero or right.is_zero):
                total = total + term.cross(left, right)
        return total

    def variance(self, sites: StackSites) -> Tensor:
        variances = (
            term.variance(part) for term, part in zip(self.terms, sites.parts, strict=True) if not part.is_zero
        )
        return sum(variances, torch.zeros(len(sites), dtype=torch.float64))

    def planned_for(self, columns: int) -> "Stack":
        return Stack([term.planned_for(columns) for term in self.terms])
