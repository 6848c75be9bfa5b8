"""Weighted draws from a cheap log density, by importance sampling from a mixture that is adapted to it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from gpmanifold._fitting.bayes.surrogate import Frame

_MOST_COMPONENTS = 10  # Enough to follow a curved ridge or a few modes, and cheap to evaluate at thousands of draws.
# The steps and the points of expectation–maximisation, which need not converge.
_FITTING_STEPS, _MOST_FITTED = 12, 1500
_WIDENING = 1.2  # Of each component's covariance, since a proposal that is too narrow does the more harm.
_WIDE_SHARE, _WIDE_DEGREES = 0.2, 4  # The Student's t keeps the weights bounded where the mixture has no mass.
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
        return propose(frame, _fitted_mixture(frame.whiten(self.points), weights, rng), density, count, rng)


class NormalMixture(NamedTuple):
    """Normal components with these shares (k,), means (k, d) and lower Cholesky factors (k, d, d)."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def standard(cls, dim: int) -> "NormalMixture":
        return cls(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density, (k, points)."""
        white = (points - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        levels = np.log(self.shares) - np.log(math.sqrt(2 * math.pi) * self.roots.diagonal(0, 1, 2)).sum(1)
        return levels[:, None] - np.einsum("kij,kij->ki", white, white) / 2


def _fitted_mixture(white: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> NormalMixture:
    """A mixture for weighted points with the covariance I. It has as many components as their effective size allows."""
    dim, effective = white.shape[1], 1 / np.square(weights).sum()
    count = int(np.clip(effective / (_POINTS_PER_DIMENSION * dim / 2), 1, _MOST_COMPONENTS))
    if count == 1:
        return NormalMixture.standard(dim)
    points = white[resample(weights, min(int(4 * effective), _MOST_FITTED), rng)]
    mixture = NormalMixture(np.full(count, 1 / count), points[:count], np.tile(np.eye(dim), (count, 1, 1)))
    for _ in range(_FITTING_STEPS):
        members = softmax(mixture.log_terms(points), axis=0) * effective / len(points) + 1e-12
        sizes = members.sum(1)
        means = members @ points / sizes[:, None]
        deviations = points - means[:, None]
        # One made-up point with the covariance of the whole keeps a small component from collapsing.
        scatter = (members[..., None] * deviations).swapaxes(1, 2) @ deviations + np.eye(dim)
        roots = np.linalg.cholesky(_WIDENING * scatter / (sizes + 1)[:, None, None])
        mixture = NormalMixture(sizes / sizes.sum(), means, roots)
    return mixture


def propose(frame: Frame, mixture: NormalMixture, density: Callable, count: int, rng: np.random.Generator) -> Pool:
    """A pool from a mixture in the frame's coordinates, and from a wide Student's t for the tails."""
    dim, degrees, wide = len(frame.mean), _WIDE_DEGREES, int(_WIDE_SHARE * count)
    white, components = rng.standard_normal((count, dim)), resample(mixture.shares, count - wide, rng)
    white[:wide] /= np.sqrt(rng.chisquare(degrees, (wide, 1)) / degrees)
    white[wide:] = mixture.means[components] + np.einsum("kij,kj->ki", mixture.roots[components], white[wide:])
    tails = gammaln((degrees + dim) / 2) - gammaln(degrees / 2) - dim / 2 * math.log(degrees * math.pi)
    tails -= (degrees + dim) / 2 * np.log1p(np.square(white).sum(1) / degrees)
    near = logsumexp(mixture.log_terms(white), axis=0)
    proposed = np.logaddexp(near + math.log1p(-_WIDE_SHARE), tails + math.log(_WIDE_SHARE))
    points = frame.mean + white @ frame.root.T
    return Pool(points, proposed - np.log(frame.root.diagonal()).sum(), density(points))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, shuffled."""
    steps = np.cumsum(weights)
    return rng.permutation(np.searchsorted(steps, (np.arange(count) + rng.random()) / count * steps[-1]))
