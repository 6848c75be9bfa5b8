"""The recurrence in plain torch, for any device."""

import warnings

import scipy.sparse
import torch
from torch import Tensor


def to_torch(matrix: scipy.sparse.csr_array, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`matrix` as a sparse CSR tensor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            torch.tensor(matrix.indptr, device=device),
            torch.tensor(matrix.indices, device=device),
            torch.tensor(matrix.data, dtype=dtype, device=device),
            size=matrix.shape,
            check_invariants=False,
        )


def recur(
    matrix: Tensor, left: Tensor, right: Tensor | None, degree: int, coefficients: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """The moments if `right` is given, and the series if `coefficients`, (degree + 1, k), are."""
    current = left.clone(memory_format=torch.contiguous_format)
    previous = torch.zeros_like(current)
    moments = series = None
    if right is not None:
        right = right.contiguous()
        moments = left.new_empty((degree + 1, left.shape[1]), dtype=torch.float64)
    if coefficients is not None:
        coefficients = coefficients.to(left)
        series = torch.zeros_like(current)
    for step in range(degree + 1):
        if step:
            previous.addmm_(matrix, current, beta=-1, alpha=1 if step == 1 else 2)
            previous, current = current, previous
        if moments is not None and right is not None:
            moments[step] = (right * current).sum(0, dtype=torch.float64)
        if series is not None and coefficients is not None:
            series.addcmul_(current, coefficients[step])
    return moments, series
