"""A cheap stand-in for a log density that is known at some points, and weighted draws from it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logsumexp, softmax

_CENTRES = 48
_WIDE_SHARE, _WIDE_DEGREES = 0.2, 4
_ROWS = 1024


class Frame(NamedTuple):
    """Coordinates in which a distribution has the mean 0 and the covariance I."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "Frame":
        mean = weights @ points
        covariance = (points - mean).T * weights @ (points - mean)
        return cls(mean, np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-24)))

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.mean) @ np.linalg.inv(self.root).T


class Warp:
    """Takes weighted points to about a standard normal. Before the frame, it shortens each coordinate's longer side,
    such as that of a log variance that may be 0."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self._mean = weights @ points
        self._spread, bends = np.sqrt(weights @ np.square(points - self._mean)).clip(1e-100), np.linspace(-0.6, 0.6, 13)
        bent = self._bend(points, bends[:, None, None])[0]
        bent -= (weights @ bent)[:, None]
        self._bends = bends[(np.abs(weights @ bent**3) / (weights @ bent**2).clip(1e-100) ** 1.5).argmin(0)]
        self._frame = Frame.of(self._bend(points, self._bends)[0], weights)

    def _bend(self, points: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard = (points - self._mean) / self._spread
        size = np.sqrt(1 + np.square(standard))
        return standard + bends * size, 1 + bends * standard / size

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images, and the log Jacobians up to a constant."""
        bent, slopes = self._bend(points, self._bends)
        return self._frame.whiten(bent), np.log(slopes).sum(1)


def _matern(distances: np.ndarray) -> np.ndarray:
    return (1 + distances * (1 + distances / 3)) * np.exp(-distances)


def _bowl(white: np.ndarray) -> np.ndarray:
    """Minus a log density that is normal in the middle, and has exponential tails."""
    size = 2 * white.shape[1]
    return size * (np.sqrt(1 + np.square(white).sum(1) / size) - 1)


def _quadratic(inner: np.ndarray) -> np.ndarray:
    """The covariance of a random quadratic, between points with this inner product."""
    return 100 + inner * (1 + 0.01 * inner)


class Surrogate:
    """A bell in warped coordinates, plus a Gaussian process that is fitted to what that leaves of the values.

    Low values need only stay low, so they are fitted loosely. Far from the points it falls, whatever they say. A value
    of −∞ is a failure, and rules out the places that are nearest to it.

    Attributes:
        held_out: At each point, what the others predict.
    """

    def __init__(self, warp: Warp, points: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        """`errors` is the covariance of the values' Monte Carlo errors."""
        self._warp, self._top, dim, good = warp, values.max(), points.shape[1], np.isfinite(values)
        white, jacobians = warp(points)
        self._points, self._failures = white[good], white[~good]
        self._reach, bulk = 2.25 + 1.5 * math.sqrt(dim), dim / 2 + math.sqrt(2 * dim) + 1
        drops = np.minimum(self._top - values[good], bulk + 40)
        targets = _bowl(self._points) - drops - jacobians[good]
        loose = np.diag(np.square(0.02 * (drops - bulk).clip(0) ** 2))
        base = _quadratic(self._points @ self._points.T) + errors[np.ix_(good, good)] + loose
        distances, best = cdist(self._points, self._points), -np.inf
        for length in math.sqrt(dim) * np.array([0.7, 2, 6]):
            shape = _matern(distances / length)
            for size, nugget in itertools.product(length**2 / dim * 3.0 ** np.arange(-2, 4), (0.005, 0.04, 0.25)):
                root = cholesky(base + size**2 * shape + nugget**2 * np.eye(len(base)), True, check_finite=False)
                white = solve_triangular(root, targets, lower=True, check_finite=False)
                if (evidence := -white @ white / 2 - np.log(root.diagonal()).sum()) > best:
                    best, factor, self._length, self._size = evidence, root, length, size
        self._unmix = solve_triangular(factor, np.eye(len(base)), lower=True).T
        self._weights, precisions = self._unmix @ (targets @ self._unmix), np.square(self._unmix).sum(1)
        self.held_out = np.empty(len(values))
        self.held_out[good] = self._top + np.minimum(-drops - self._weights / precisions, 1)
        self.held_out[~good] = self._smooth(self._failures, jacobians[~good], False)[0]

    def _smooth(self, white: np.ndarray, jacobians: np.ndarray, hopeful: bool) -> tuple[np.ndarray, np.ndarray]:
        distances = cdist(white, self._points)
        covariances = _quadratic(white @ self._points.T) + self._size**2 * _matern(distances / self._length)
        values, nearest = covariances @ self._weights - _bowl(white) + jacobians, distances.min(1)
        if hopeful:
            left = _quadratic(np.square(white).sum(1)) + self._size**2 - np.square(covariances @ self._unmix).sum(1)
            values += np.minimum(2.5 * np.sqrt(left.clip(0)), 8)
        return self._top + np.minimum(values, 1) - (nearest - self._reach).clip(0), nearest

    def __call__(self, points: np.ndarray, hopeful: bool = False) -> np.ndarray:
        """If `hopeful`, it is raised where it is unsure, so that it cannot overlook a tail for want of points."""
        parts = []
        for white, jacobians in map(self._warp, np.array_split(points, len(points) // _ROWS + 1)):
            values, nearest = self._smooth(white, jacobians, hopeful)
            parts.append(np.where(cdist(white, self._failures).min(1, initial=np.inf) < nearest, -np.inf, values))
        return np.concatenate(parts)


class Pool(NamedTuple):
    """Draws from a proposal, with its log density and a surrogate's."""

    points: np.ndarray
    proposed: np.ndarray
    values: np.ndarray

    def weights(self, heat: float = 1.0) -> np.ndarray:
        """For the surrogate's density to the power 1 / heat."""
        return softmax(self.values / heat - self.proposed)

    def log_mass(self, heat: float) -> float:
        return logsumexp(self.values / heat - self.proposed) - math.log(len(self.values))

    def effective_size(self, heat: float = 1.0) -> float:
        return 1 / np.square(self.weights(heat)).sum()

    def choose(self, heat: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows that are stratified by their distance from the middle, so that the tails get their share."""
        weights = self.weights(heat)
        order = np.argsort(np.square(Frame.of(self.points, weights).whiten(self.points)).sum(1))
        return order[resample(weights[order], count, rng)]

    def renewed(self, density: Callable, heat: float, count: int, rng: np.random.Generator) -> "Pool":
        """From a mixture that follows these weighted points, which are flattened if few of them count."""
        logs, dim = self.values / heat - self.proposed, self.points.shape[1]
        for power in 0.7 ** np.arange(30):
            if np.square(weights := softmax(power * logs)).sum() < 1 / (30 + 10 * dim):
                break
        frame = Frame.of(self.points, weights)
        return propose(frame, frame.whiten(self.points[resample(weights, _CENTRES, rng)]), density, count, rng)


def propose(frame: Frame, centres: np.ndarray, density: Callable, count: int, rng: np.random.Generator) -> Pool:
    """Normal kernels at the whitened centres, drawn in to keep the covariance, and a wide Student's t for the tails."""
    dim, degrees, wide = len(frame.mean), _WIDE_DEGREES, int(_WIDE_SHARE * count)
    variance = min(1, 0.15 + 0.06 * dim)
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
    """Systematically, in a random order."""
    steps = np.cumsum(weights)
    return rng.permutation(np.searchsorted(steps, (np.arange(count) + rng.random()) / count * steps[-1]))
