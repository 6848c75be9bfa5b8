"""A sum of independent terms: their vectors end to end, observed through their sites side by side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Latent
from gpmanifold._latent.product import ProductSites


class StackSites(Sites):
    """One set of sites for each term, all with the same rows."""

    row_scales: tuple[np.ndarray | None, ...] = ()  # Those that `with_row_scales` had.
    _unscaled: "StackSites | None" = None

    def __init__(self, parts: Sequence[Sites]) -> None:
        self.parts = tuple(parts)
        super().__init__(parts[0].matrix if len(parts) == 1 else _side_by_side([part.matrix for part in parts]))

    def _select(self, rows: slice | np.ndarray) -> "StackSites":
        if self._unscaled is not None:
            return self._unscaled[rows].with_row_scales([None if s is None else s[rows] for s in self.row_scales])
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

    @cached_property
    def pattern_key(self) -> bytes:
        return b"".join(part.pattern_key for part in self.parts)

    @cached_property
    def key(self) -> bytes:
        return b"".join(part.key for part in self.parts)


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


def _side_by_side(matrices: list[Matrix]) -> Matrix:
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

    def settled(self, columns: int) -> "Stack":
        return Stack([term.settled(columns) for term in self.terms])
