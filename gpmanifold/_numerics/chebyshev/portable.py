"""The recurrence in plain torch, for any device."""

import warnings

import scipy.sparse
import torch
from torch import Tensor

# Scales are powers of two within this many doublings of 1, so that they and their inverses fit in float64.
LARGEST_EXPONENT = 1000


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
    current, left_scales = _scaled(left, left)
    previous = torch.zeros_like(current)
    moments = series = None
    if right is not None:
        right, right_scales = _scaled(right, left)
        moments = left.new_empty((degree + 1, left.shape[1]), dtype=torch.float64)
        products = torch.empty_like(current)
    if coefficients is not None:
        weights, weight_scales = _scaled(coefficients, left)
        series = torch.zeros_like(current)
    for step in range(degree + 1):
        if step:
            previous.addmm_(matrix, current, beta=-1, alpha=1 if step == 1 else 2)
            previous, current = current, previous
        if moments is not None and right is not None:
            moments[step] = torch.mul(right, current, out=products).sum(0)
        if series is not None:
            series.addcmul_(current, weights[step])
    return (
        None if moments is None else moments * left_scales * right_scales,
        None if series is None else (series * (left_scales * weight_scales)).to(left),
    )


def _scaled(columns: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """A contiguous copy whose columns peak near 1, clear of under- and overflow, and what they were divided by."""
    peaks = columns.abs().amax(0).to(like.device, torch.float64)
    scales = torch.exp2(peaks.log2().nan_to_num(0, 0, 0).floor().clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT))
    return (columns.to(like.device) / scales).to(like).contiguous(), scales
