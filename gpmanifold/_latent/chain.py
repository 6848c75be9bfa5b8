"""Processes in time whose precision is tridiagonal."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import solve_banded
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.explicit import Dense, Explicit
from gpmanifold._latent.latent import Precision, PrecisionRequest, Unseen
from gpmanifold._numerics.autograd import apply_linear, through_numpy


class Chain(Explicit):
    """A Markov process at rising `times`: zᵢ = carryᵢ zᵢ₋₁ + √innovationᵢ wᵢ.

    With a `rate` it is stationary, with correlation exp(−rate |Δt|), and a change is δ rate, (k,). Without, it is a
    random walk that is 0 at time 0.
    """

    def __init__(self, times: np.ndarray, rate: float | None) -> None:
        self.size, self.times, self.rate = len(times), times, rate
        self._gaps = np.diff(times, prepend=0.0 if rate is None else times[0])
        if rate is None:
            self._carry, self._innovation = np.ones(self.size), self._gaps
        else:
            self._carry, self._innovation = np.exp(-rate * self._gaps), -np.expm1(-2 * rate * self._gaps)
            self._innovation[0] = 1.0
        self._carry[0] = 0.0

    @property
    def amplification(self) -> float:
        return float(2 * (self.between(self.times, self.times) / self._innovation).sum())

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of the process between any times, which broadcast."""
        return np.minimum(first, second) if self.rate is None else np.exp(-self.rate * np.abs(first - second))

    @cached_property
    def covariance(self) -> Tensor:
        _limits.require_dense_block(4 * self.size**2, f"The covariance of {self.size:,} times", "Round the times.")
        return torch.from_numpy(self.between(self.times[:, None], self.times))

    def covariance_slope(self, change: Tensor) -> Tensor:
        return -change[:, None, None] * (torch.from_numpy(np.abs(self.times[:, None] - self.times)) * self.covariance)

    def multiply(self, loads: Tensor) -> Tensor:
        return apply_linear(through_numpy(self._precision.covariance), loads)

    def slope(self, change: Tensor, loads: Tensor) -> Tensor:
        precision = self._precision
        moved = sparse.csr_array((precision.entries_slope, precision.places())) @ precision.covariance(loads.numpy())
        return -change[:, None, None] * torch.from_numpy(precision.covariance(moved))

    def draw(self, white: Tensor, *, rough: bool = False) -> Tensor:
        return torch.from_numpy(self._precision.root(white.numpy()))

    def variance(self, sites: Sites) -> Tensor:
        matrix, (rows, first, second) = sites.matrix, sites.pairs(np.ones(len(sites), dtype=bool))
        covariances = self.between(self.times[matrix.columns[first]], self.times[matrix.columns[second]])
        values = matrix.scipy.data
        return torch.from_numpy(np.bincount(rows, covariances * values[first] * values[second], len(sites)))

    def targets(self, wanted: np.ndarray) -> tuple[Sites, Unseen | None]:
        """The process at any times: a mix of the two known times on either side, plus an independent remainder."""
        times, places = np.unique(wanted, return_inverse=True)
        after = np.searchsorted(self.times, times)
        sides = np.clip(np.column_stack([after - 1, after]), 0, self.size - 1)
        is_new = self.times[sides[:, 1]] != times
        neighbours = self.times[sides]
        among, cross = (
            self.between(neighbours[..., None], neighbours[:, None]),
            self.between(neighbours, times[:, None]),
        )
        single = (sides[:, 0] == sides[:, 1]) | ~is_new
        weights = np.column_stack([np.zeros(len(times)), cross[:, 1] / among[:, 1, 1]])
        weights[~single] = np.linalg.solve(among[~single], cross[~single, :, None])[..., 0]
        mixes = sparse.csr_array(
            (weights.ravel(), (np.arange(len(times)).repeat(2), sides.ravel())), (len(times), self.size)
        )
        mixes.eliminate_zeros()
        if not is_new.any():
            return Sites.from_scipy(mixes[places]), None
        _limits.require_dense_block(4 * int(is_new.sum()) ** 2, "The covariance of the new times", "Round the times.")
        times, after, weights, cross = (part[is_new] for part in (times, after, weights, cross))
        left = (self.between(times[:, None], times) - weights @ cross.T) * (after[:, None] == after)
        codes = np.where(is_new, np.cumsum(is_new) - 1, -1)[places]
        return Sites.from_scipy(mixes[places]), Unseen(
            Dense(torch.from_numpy(left + left.T) / 2), Sites.picking(codes, len(times))
        )

    @cached_property
    def _precision(self) -> "_Tridiagonal":
        return _Tridiagonal(self._carry, self._innovation, -self._gaps * self._carry)

    def precisions(self, demand: PrecisionRequest) -> Iterator[Precision]:
        yield self._precision


class _Tridiagonal(Precision):
    def __init__(self, carry: np.ndarray, innovation: np.ndarray, carry_slope: np.ndarray) -> None:
        self.key, self.count = ("tridiagonal", len(carry)), 3 * len(carry) - 2
        self._carry, self._innovation, self._carry_slope = carry, innovation, carry_slope

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        every = np.arange(len(self._carry))
        return np.concatenate([every, every[1:], every[:-1]]), np.concatenate([every, every[:-1], every[1:]])

    @staticmethod
    def _assemble(own: np.ndarray, onward: np.ndarray, beside: np.ndarray) -> np.ndarray:
        return np.concatenate([own + np.append(onward[1:], 0), -beside[1:], -beside[1:]])

    @property
    def entries(self) -> np.ndarray:
        carry, innovation = self._carry, self._innovation
        return self._assemble(1 / innovation, carry**2 / innovation, carry / innovation)

    @property
    def logdet(self) -> float:
        return -float(np.log(self._innovation).sum())

    def root(self, white: np.ndarray) -> np.ndarray:
        bands = np.stack([np.ones(len(white)), -np.append(self._carry[1:], 0)])
        return solve_banded((1, 0), bands, np.sqrt(self._innovation)[:, None] * white, check_finite=False)

    def covariance(self, loads: np.ndarray, error: float = 0.0) -> np.ndarray:
        bands = np.stack([-self._carry, np.ones(len(loads))])
        return self.root(np.sqrt(self._innovation)[:, None] * solve_banded((0, 1), bands, loads, check_finite=False))

    @property
    def entries_slope(self) -> np.ndarray:
        """In the rate. The innovation is 1 − carry²."""
        carry, moved = self._carry, self._carry_slope / self._innovation**2
        return self._assemble(2 * carry * moved, 2 * carry * moved, (1 + carry**2) * moved)

    def slope(self, change: Tensor, weights: np.ndarray) -> Tensor:
        return change * float(weights @ self.entries_slope)

    def logdet_slope(self, change: Tensor) -> Tensor:
        return change * float((2 * self._carry * self._carry_slope / self._innovation).sum())
