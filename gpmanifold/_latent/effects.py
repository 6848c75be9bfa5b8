"""Independent effects with one variance: the simplest term."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices


class Effects(Latent):
    """Σ = variance · I. A change is δ variance, (k,)."""

    def __init__(self, size: int, variance: float) -> None:
        self.size, self.scale = size, variance

    def multiply(self, loads: Tensor) -> Tensor:
        return self.scale * loads

    def slope(self, change: Tensor, loads: Tensor) -> Tensor:
        return change[:, None, None] * loads

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        return math.sqrt(self.scale) * white

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        shared = _gram(sites, sites)
        return Block(self.scale * shared, lambda change: change[:, None, None] * shared)

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        return self.scale * _gram(rows, columns)

    def variance(self, sites: Sites) -> Tensor:
        values = sites.matrix.values
        return self.scale * values.new_zeros(len(sites)).index_add(0, torch.from_numpy(sites.matrix.rows), values**2)

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        yield _Diagonal(self.size, self.scale)

    def prices(self, sites: Sites) -> Prices:
        return Prices(len(sites.reduced[0]) ** 2, 1e-7 * self.size)


def _gram(rows: Sites, columns: Sites) -> Tensor:
    """The dense matrix of inner products between two sets of sites."""
    if rows.wants_gradient or columns.wants_gradient:
        return rows.gather(columns.dense().T)
    return torch.from_numpy((rows.matrix.scipy @ columns.matrix.scipy.T).toarray())


class _Diagonal(Precision):
    """Q = I / variance."""

    def __init__(self, size: int, variance: float) -> None:
        self.key, self.count, self._size, self._variance = ("diagonal", size), size, size, variance

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self._size), np.arange(self._size)

    @property
    def entries(self) -> np.ndarray:
        return np.full(self._size, 1 / self._variance)

    @property
    def logdet(self) -> float:
        return -self._size * math.log(self._variance)

    def root(self, white: np.ndarray) -> np.ndarray:
        return math.sqrt(self._variance) * white

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        return self._variance * loads

    def slope(self, change: Tensor, inverse: np.ndarray) -> Tensor:
        return -change * inverse.sum() / self._variance**2

    def logdet_slope(self, change: Tensor) -> Tensor:
        return -change * self._size / self._variance
