"""Markov processes in time: an AR(1) process or a random walk, and what is left of it between the fitted times.

Over a gap d, the process keeps the share c(d) of its value and gains an independent innovation with the variance g(d).
For AR(1), c(d) = exp(−rate d) and g(d) = 1 − c(d)². For a walk, c(d) = 1 and g(d) = d. Given its values at the nearest
fitted times L and R on either side, the process at L < s ≤ t < R has

    the weight c(t − L) g(R − t) / g(R − L) on L, and c(R − t) g(t − L) / g(R − L) on R,
    the covariance c(t − s) g(s − L) g(R − t) / g(R − L).

These hold no difference of large numbers, however near 1 the correlation is. Past the last time R is infinite. Before
the first, L is −∞ for AR(1), and for a walk it is 0, where the walk is 0. Everything but a dense block costs in
proportion to the number of times.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._jit import kernel
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices, Unseen
from gpmanifold._latent.time_axis import TimeAxis
from gpmanifold._numerics.autograd import apply_linear, through_numpy


@kernel
def _accumulate(carry: np.ndarray, values: np.ndarray, backward: bool) -> None:
    """Add to each row its carry times the row before it, or run the transpose of that."""
    for count in range(1, len(values)):
        later = len(values) - count if backward else count
        source, target = (values[later], values[later - 1]) if backward else (values[later - 1], values[later])
        for column in range(len(target)):
            target[column] += carry[later] * source[column]


def _accumulated(carry: np.ndarray, columns: np.ndarray, *, backward: bool = False) -> np.ndarray:
    result = np.array(columns, dtype=np.float64, order="C")
    _accumulate(carry, result, backward)
    return result


def _covariance_times(carry: np.ndarray, innovation: np.ndarray, loads: np.ndarray) -> np.ndarray:
    return _accumulated(carry, innovation[:, None] * _accumulated(carry, loads, backward=True))


class Recursion(Latent):
    """The process zᵢ = carryᵢ zᵢ₋₁ + √innovationᵢ wᵢ, for white noise w. The first carry is 0."""

    def __init__(self, carry: np.ndarray, innovation: np.ndarray) -> None:
        self.size, self.carry, self.innovation = len(carry), carry, innovation

    @abstractmethod
    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance between the entries with these numbers, which broadcast."""

    def multiply(self, loads: Tensor) -> Tensor:
        product = through_numpy(lambda columns: _covariance_times(self.carry, self.innovation, columns))
        return apply_linear(product, loads)

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        return torch.from_numpy(_accumulated(self.carry, np.sqrt(self.innovation)[:, None] * white.numpy()))

    def _among(self, first: np.ndarray, second: np.ndarray) -> Tensor:
        count = max(len(first), len(second))
        _limits.require_dense_block(4 * len(first) * len(second), f"The covariance of {count:,} times", "Round them.")
        return torch.from_numpy(self._between(first[:, None], second))

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        among = self._among(columns.support, rows.support)
        return _on_support(rows).gather(_on_support(columns).gather(among).T)

    def variance(self, sites: Sites) -> Tensor:
        matrix, (rows, first, second) = sites.matrix, sites.pairs(np.ones(len(sites), dtype=bool))
        covariances, values = self._between(matrix.columns[first], matrix.columns[second]), matrix.scipy.data
        return torch.from_numpy(np.bincount(rows, covariances * values[first] * values[second], len(sites))).double()

    def prices(self, sites: Sites) -> Prices:
        return Prices(len(sites.support) ** 2, 1e-7 * self.size)


def _on_support(sites: Sites) -> Sites:
    return Sites(sites.matrix.select(columns=sites.support))


class Chain(Recursion, TimeAxis):
    """A Markov process at rising `times`.

    With a `rate` it is stationary, with correlation exp(−rate |Δt|), and a change is δ rate, (k,). Without, it is a
    random walk that is 0 at time 0.
    """

    def __init__(self, times: np.ndarray, rate: float | None) -> None:
        self.times, self.rate = times, rate
        self._start = 0.0 if rate is None else -np.inf
        self._gaps = np.diff(times, prepend=times[0])
        carry = self.carry_over(self._gaps)
        carry[0] = 0.0
        super().__init__(carry, self.innovation_over(np.diff(times, prepend=self._start)))

    def carry_over(self, gaps: np.ndarray) -> np.ndarray:
        """c(gaps): the share of its value that the process keeps."""
        return np.ones(gaps.shape) if self.rate is None else np.exp(-self.rate * gaps)

    def innovation_over(self, gaps: np.ndarray) -> np.ndarray:
        """g(gaps): the variance that the process gains."""
        return gaps if self.rate is None else -np.expm1(-2 * self.rate * gaps)

    @cached_property
    def slopes_in_rate(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the carries and of the innovations."""
        of_carry = -self._gaps * self.carry
        return of_carry, -2 * self.carry * of_carry

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = self.times[first], self.times[second]
        return np.minimum(first, second) if self.rate is None else self.carry_over(np.abs(first - second))

    @cached_property
    def covariance(self) -> Tensor:
        return self._among(np.arange(self.size), np.arange(self.size))

    def _slope_among(self, entries: np.ndarray, change: Tensor) -> Tensor:
        distances = torch.from_numpy(np.abs(self.times[entries, None] - self.times[entries]))
        return -change[:, None, None] * (distances * self._among(entries, entries))

    def covariance_slope(self, change: Tensor) -> Tensor:
        return self._slope_among(np.arange(self.size), change)

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        weights = _on_support(sites)
        return Block(
            self.cross(sites, sites), lambda change: weights.sandwich(self._slope_among(sites.support, change))
        )

    def slope(self, change: Tensor, loads: Tensor) -> Tensor:
        # δT has the entries −|t − s| c(|t − s|). The distance is a sum of gaps, so each gap adds the loads on one side
        # of it, carried to the other side.
        carry, steps = self.carry, self.slopes_in_rate[0][1:, None]
        from_earlier, from_later = np.zeros((2, *loads.shape))
        from_earlier[1:] = steps * _accumulated(carry, loads.numpy())[:-1]
        from_later[:-1] = steps * _accumulated(carry, loads.numpy(), backward=True)[1:]
        moved = _accumulated(carry, from_earlier) + _accumulated(carry, from_later, backward=True)
        return change[:, None, None] * torch.from_numpy(moved)

    @property
    def largest_eigenvalue(self) -> float:
        return float(_covariance_times(self.carry, self.innovation, np.ones((self.size, 1))).max())

    @property
    def amplification(self) -> float:
        every = np.arange(self.size)
        return float(2 * (self._between(every, every) / self.innovation).sum())

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        yield _Tridiagonal(self.carry, self.innovation, self.slopes_in_rate[0])

    def at(self, entries: np.ndarray) -> "Chain":
        """The same process at some of its times, whose numbers rise."""
        return Chain(self.times[entries], self.rate)

    def targets(self, wanted: np.ndarray) -> tuple[Sites, Unseen | None]:
        times, numbers = np.unique(wanted, return_inverse=True)
        after = np.searchsorted(self.times, times)
        ends = np.concatenate([[self._start], self.times, [np.inf]])
        is_new = ends[after + 1] != times
        remainder = _Bridges(self, times[is_new], ends[after[is_new]], ends[after[is_new] + 1])
        weights = np.tile([0.0, 1.0], (len(times), 1))
        weights[is_new] = remainder.weights
        sides = np.column_stack([after - 1, after])
        used = (sides >= 0) & (sides < self.size) & (weights != 0)
        mixes = sparse.csr_array((weights[used], (np.nonzero(used)[0], sides[used])), (len(times), self.size))
        sites = Sites.from_scipy(mixes[numbers])
        if not is_new.any():
            return sites, None
        codes = np.where(is_new, np.cumsum(is_new) - 1, -1)[numbers]
        return sites, Unseen(remainder, Sites.picking(codes, remainder.size))


class _Bridges(Recursion):
    """A chain at new `times`, given its values at the `left` and `right` neighbours of each. It is only predicted.

    Attributes:
        weights: Those of the two neighbours in the regression, (times, 2).
    """

    rounding = np.inf

    def __init__(self, chain: Chain, times: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        self._chain, self._times, self._left, self._right = chain, times, left, right
        has_right = np.isfinite(right)
        on_right = np.zeros(len(times))
        ahead, behind, span = ((b - a)[has_right] for a, b in ((times, right), (left, times), (left, right)))
        on_right[has_right] = chain.carry_over(ahead) * chain.innovation_over(behind) / chain.innovation_over(span)
        self.weights = np.column_stack([chain.carry_over(times - left) * self._pinned(left, times, right), on_right])
        # Each new time follows the one before it, or its left neighbour if that is later.
        previous = np.maximum(np.concatenate([[-np.inf], times])[:-1], left)
        follows = previous > left
        pinned = self._pinned(previous, times, right)
        super().__init__(
            follows * chain.carry_over(times - previous) * pinned, chain.innovation_over(times - previous) * pinned
        )

    def _pinned(self, start: np.ndarray, time: np.ndarray, right: np.ndarray) -> np.ndarray:
        """g(right − time) / g(right − start), by which knowing the right neighbour shrinks a step from `start`."""
        ahead, span = (self._chain.innovation_over(right - each) for each in np.broadcast_arrays(time, start))
        return np.divide(ahead, span, out=np.ones(ahead.shape), where=np.isfinite(right))

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = np.minimum(first, second), np.maximum(first, second)
        chain, earlier, later, left = self._chain, self._times[first], self._times[second], self._left[second]
        is_same_bridge = self._left[first] == left
        from_left = chain.innovation_over(earlier - self._left[first]) * chain.carry_over(later - earlier)
        return is_same_bridge * from_left * self._pinned(left, later, self._right[second])

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        return Block(self.cross(sites, sites), lambda change: self.slope(change, sites.dense().T))

    def slope(self, change: Tensor, loads: Tensor) -> Tensor:
        raise TypeError("A remainder is independent of the data, so no likelihood has a slope in it.")

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        return iter(())


class _Tridiagonal(Precision):
    """The inverse of a chain's covariance."""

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
        return _accumulated(self._carry, np.sqrt(self._innovation)[:, None] * white)

    def covariance(self, loads: np.ndarray, error: float = 0.0) -> np.ndarray:
        return _covariance_times(self._carry, self._innovation, loads)

    def slope(self, change: Tensor, weights: np.ndarray) -> Tensor:
        # The innovation is 1 − carry², so every entry is a function of the carry.
        carry, moved = self._carry, self._carry_slope / self._innovation**2
        return change * float(weights @ self._assemble(2 * carry * moved, 2 * carry * moved, (1 + carry**2) * moved))

    def logdet_slope(self, change: Tensor) -> Tensor:
        return change * float((2 * self._carry * self._carry_slope / self._innovation).sum())
