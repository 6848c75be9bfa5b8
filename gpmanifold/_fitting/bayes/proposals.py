"""Weighted draws from a cheap log density, by importance sampling from a mixture that is adapted to it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logsumexp, softmax

from gpmanifold._fitting.bayes.surrogate import Frame

KERNELS = 48  # In a mixture. Enough to follow a curved ridge, and cheap to evaluate at thousands of draws.
_WIDE_SHARE, _WIDE_DEGREES = 0.2, 4  # The Student's t keeps the weights bounded where the kernels have no mass.
# Weights are raised to the first of these powers at which enough points count to estimate a covariance from.
_FLATTENINGS, _FEWEST_POINTS, _POINTS_PER_DIMENSION = 0.7 ** np.arange(30), 30, 10


class Pool(NamedTuple):
    """Draws from a proposal, with the proposal's log density at each (`proposed`), and a stand-in's (`values`).

    At a *temperature*, the target is the stand-in's density to the power 1 / temperature, which is flatter.
    """

    points: np.ndarray
    proposed: np.ndarray
    values: np.ndarray

    def weights(self, temperature: float = 1.0) -> np.ndarray:
        """The importance weights, which sum to 1."""
        return softmax(self.values / temperature - self.proposed)

    def log_mass(self, temperature: float) -> float:
        """The log of the target's integral."""
        return logsumexp(self.values / temperature - self.proposed) - math.log(len(self.values))

    def effective_size(self, temperature: float = 1.0) -> float:
        return 1 / np.square(self.weights(temperature)).sum()

    def choose(self, temperature: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Indices of draws from the target, stratified by distance from the middle so that tails get their share."""
        weights = self.weights(temperature)
        order = np.argsort(np.square(Frame.of(self.points, weights).whiten(self.points)).sum(1))
        return order[resample(weights[order], count, rng)]

    def renewed(self, density: Callable, temperature: float, count: int, rng: np.random.Generator) -> "Pool":
        """A new pool, from a mixture that follows these points. If few of them count, their weights are flattened."""
        logs, dim = self.values / temperature - self.proposed, self.points.shape[1]
        for power in _FLATTENINGS:
            if np.square(weights := softmax(power * logs)).sum() < 1 / (_FEWEST_POINTS + _POINTS_PER_DIMENSION * dim):
                break
        frame = Frame.of(self.points, weights)
        return propose(frame, frame.whiten(self.points[resample(weights, KERNELS, rng)]), density, count, rng)


def propose(frame: Frame, centres: np.ndarray, density: Callable, count: int, rng: np.random.Generator) -> Pool:
    """A pool from a mixture of normal kernels at the whitened centres, and a wide Student's t for the tails."""
    dim, degrees, wide = len(frame.mean), _WIDE_DEGREES, int(_WIDE_SHARE * count)
    variance = min(1, 0.15 + 0.06 * dim)  # Of a kernel. In more dimensions, narrow ones would leave gaps.
    # The centres are drawn in, so that the mixture is only 5% wider in variance than the points were.
    centres, white = centres * math.sqrt(1.05 - variance), rng.standard_normal((count, dim))
    white[:wide] /= np.sqrt(rng.chisquare(degrees, (wide, 1)) / degrees)
    white[wide:] = centres[np.arange(count - wide) % len(centres)] + math.sqrt(variance) * white[wide:]
    kernels = np.exp(cdist(white, centres, "sqeuclidean") / (-2 * variance)).mean(1)
    tails = gammaln((degrees + dim) / 2) - gammaln(degrees / 2) - dim / 2 * math.log(degrees * math.pi)
    tails -= (degrees + dim) / 2 * np.log1p(np.square(white).sum(1) / degrees)
    near = np.log(kernels.clip(1e-300)) - dim / 2 * math.log(2 * math.pi * variance)
    proposed = np.logaddexp(near + math.log1p(-_WIDE_SHARE), tails + math.log(_WIDE_SHARE))
    points = frame.mean + white @ frame.root.T
    return Pool(points, proposed - np.log(frame.root.diagonal()).sum(), density(points))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, shuffled."""
    steps = np.cumsum(weights)
    return rng.permutation(np.searchsorted(steps, (np.arange(count) + rng.random()) / count * steps[-1]))
