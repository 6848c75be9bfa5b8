"""The one interface to the Chebyshev recurrence."""

import scipy.sparse
import torch
from torch import Tensor

from gpmanifold._numerics.chebyshev import portable


class ChebyshevMatrix:
    """A symmetric sparse matrix X with its spectrum in [-1, 1], ready for series in T_k(X)."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = scipy.sparse.csr_array(matrix, dtype="float64", copy=True)
        self._matrix.sum_duplicates()
        self._matrix.eliminate_zeros()

    def apply(self, coefficients: Tensor, vectors: Tensor) -> Tensor:
        """The sum of coefficients[k] T_k(X) vectors."""
        series = self._recur(vectors, None, len(coefficients) - 1, coefficients)[1]
        assert series is not None
        return series

    def moments(
        self, left: Tensor, right: Tensor, degree: int, coefficients: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """<right[:, j], T_k(X) left[:, j]> for k up to `degree`, and `apply(coefficients, left)` if asked."""
        moments, series = self._recur(left, right, degree, coefficients)
        assert moments is not None
        return moments, series

    @torch.no_grad()
    def _recur(
        self, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        matrix = portable.to_torch(self._matrix, left.dtype, left.device)
        moments, series = portable.recur(matrix, left, right, degree, coefficients)
        if series is not None and not left.is_contiguous() and left.T.is_contiguous():
            series = series.T.contiguous().T
        return moments, series
