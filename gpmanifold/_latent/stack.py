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


class StackSites(Sites):
    """One set of sites for each term, all with the same rows."""

    def __init__(self, parts: Sequence[Sites]) -> None:
        self.parts = tuple(parts)
        super().__init__(parts[0].matrix if len(parts) == 1 else _side_by_side([part.matrix for part in parts]))

    def _select(self, rows: slice | np.ndarray) -> "StackSites":
        return StackSites([part[rows] for part in self.parts])

    @cached_property
    def key(self) -> bytes:
        return b"".join(part.key for part in self.parts)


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
