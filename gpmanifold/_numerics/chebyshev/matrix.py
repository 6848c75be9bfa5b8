"""The interface to the Chebyshev recurrence. It checks its arguments, and chooses the code for their device."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gpmanifold._numerics.chebyshev import portable
from gpmanifold._numerics.chebyshev.cpu import CpuMatrix


class ChebyshevMatrix:
    """A symmetric sparse matrix X with its spectrum in [-1, 1], ready for series in T_k(X).

    Vectors are (n, k), float32 or float64, with any strides, on any device. They are never modified, and autograd
    does not see these methods. What a device, dtype or number of columns needs is built on first use.
    """

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
        self._matrix.eliminate_zeros()
        self._cpu: CpuMatrix | None = None
        self._tensors: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[scipy.sparse.csr_array]]:
        """Copies and pickles leave the layouts behind: they are large, and quick to rebuild."""
        return type(self), (self._matrix,)

    def apply(self, coefficients: Tensor, vectors: Tensor) -> Tensor:
        """The sum of coefficients[k] T_k(X) vectors, stored by columns if `vectors` is.

        `coefficients` is (degree + 1,), or (degree + 1, k) for one series a column. The first is not halved.
        """
        series = self._recur(vectors, None, len(coefficients) - 1, coefficients)[1]
        assert series is not None
        return series

    def moments(
        self, left: Tensor, right: Tensor, degree: int, coefficients: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """<right[:, j], T_k(X) left[:, j]>, as (degree + 1, k) in float64, and `apply(coefficients, left)` if asked.

        Both come from one pass, which stores no iterates.
        """
        moments, series = self._recur(left, right, degree, coefficients)
        assert moments is not None
        return moments, series

    def _recur(
        self, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The moments if there is a `right`, and the series if there are `coefficients`."""
        self._check(left, right, degree, coefficients)
        if coefficients is not None:
            coefficients = coefficients.detach().double()
            coefficients = (coefficients[:, None] if coefficients.ndim == 1 else coefficients).expand(-1, left.shape[1])
        by_columns = left.stride(0) < left.stride(1) and not left.is_contiguous()
        if left.numel() == 0:
            moments = left.new_zeros((degree + 1, left.shape[1]), dtype=torch.float64)
            return moments, None if coefficients is None else torch.empty_like(left)
        recur = self._recur_compiled if left.device.type == "cpu" else self._recur_portable
        return recur(left.detach(), None if right is None else right.detach(), degree, coefficients, by_columns)

    def _check(self, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None) -> None:
        """The compiled loops check no index, so nothing of the wrong shape may reach them."""
        if left.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"vectors must be float32 or float64, not {left.dtype}")
        if left.ndim != 2 or len(left) != self._matrix.shape[0]:
            raise ValueError(f"vectors must have shape ({self._matrix.shape[0]}, k), not {tuple(left.shape)}")
        if right is not None and right.shape != left.shape:
            raise ValueError(f"right must have the shape of left, {tuple(left.shape)}, not {tuple(right.shape)}")
        if degree < 0:
            raise ValueError(f"the degree must be at least 0, not {degree}")
        shapes = [(degree + 1,), (degree + 1, 1), (degree + 1, left.shape[1])]
        if coefficients is not None and coefficients.shape not in shapes:
            raise ValueError(
                f"coefficients must have shape {shapes[0]} or {shapes[2]}, not {tuple(coefficients.shape)}"
            )

    def _recur_compiled(
        self, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None, by_columns: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        if self._cpu is None:
            self._cpu = CpuMatrix(self._matrix)
        vectors = left.numpy(force=True)
        shape = (0, left.shape[1]) if coefficients is None else vectors.shape
        series = np.empty(shape, vectors.dtype, order="F" if by_columns else "C")
        moments = self._cpu.recur(
            vectors,
            None if right is None else right.numpy(force=True),
            degree,
            None if coefficients is None else coefficients.numpy(force=True),
            series,
        )
        return torch.from_numpy(moments), None if coefficients is None else torch.from_numpy(series)

    def _recur_portable(
        self, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None, by_columns: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        key = left.dtype, left.device
        if key not in self._tensors:
            self._tensors[key] = portable.to_torch(self._matrix, *key)
        moments, series = portable.recur(self._tensors[key], left, right, degree, coefficients)
        return moments, series.T.contiguous().T if series is not None and by_columns else series
