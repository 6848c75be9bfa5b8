"""The inverse of a small information matrix whose rows are in unlike units."""

import torch
from torch import Tensor


def scaled_inverse(information: Tensor) -> Tensor:
    """A generalised inverse of a symmetric matrix, which leaves out only the directions that rounding has emptied.

    A plain pseudo-inverse judges each direction against the largest. It would drop all the coefficients of a response
    in large units beside those of one in small units, so the matrix is first scaled to a diagonal of ones.
    """
    sizes = information.diagonal().abs().sqrt()
    sizes = torch.where(sizes > 0, sizes, 1)
    scale = torch.outer(sizes, sizes)
    return torch.linalg.pinv(information / scale, hermitian=True) / scale
