"""A cheap stand-in for a log density that is known at some points.

The points are first transformed so that the density is roughly standard normal. In those coordinates the log density is
a fixed, nearly quadratic shape plus a Gaussian process, which is fitted to what that shape leaves of the known values.
The process's variance says where the stand-in is unsure, and its leave-one-out residuals say how wrong it is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gpmanifold._fitting.bayes.process import Process

_ROWS = 1024  # Evaluated at a time, which bounds the matrix of distances.
# The asymmetries that a transform may take out of a coordinate. At 0.6, one side's slope is four times the other's.
_ASYMMETRIES = np.linspace(-0.6, 0.6, 13)
# Below the bulk, a value's standard deviation grows as this times the square of its drop. Larger drops are cut off.
_LOOSENESS, _DEEPEST_DROP = 0.02, 40
# The stand-in may exceed the best known value by this much in the log, so that no extrapolation takes all the mass.
_MOST_EXCESS = 1.0
# An upper bound adds this many of the process's standard deviations, but no more than the second number.
_BOUND_DEVIATIONS, _MOST_RAISE = 2.5, 8
# Past this variance of the process, the stand-in is lowered. By trial on a rain gauge model, 0 cut the tails short, and
# 4 let draws into places without mass.
_SURE_VARIANCE = 1.5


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
    """A transform that takes weighted points to about a standard normal.

    It first shortens each coordinate's longer tail, such as that of a log variance that may be 0, and then whitens.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self._mean = weights @ points
        self._spread = np.sqrt(weights @ np.square(points - self._mean)).clip(1e-100)
        bent = self._bend(points, _ASYMMETRIES[:, None, None])[0]
        bent -= (weights @ bent)[:, None]
        skewness = np.abs(weights @ bent**3) / (weights @ bent**2).clip(1e-100) ** 1.5
        self._bends = _ASYMMETRIES[skewness.argmin(0)]
        self._frame = Frame.of(self._bend(points, self._bends)[0], weights)

    def _bend(self, points: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z + bend · √(1 + z²) for the standardised z, and its slope."""
        standard = (points - self._mean) / self._spread
        size = np.sqrt(1 + np.square(standard))
        return standard + bends * size, 1 + bends * standard / size

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images, and the log Jacobians up to a constant."""
        bent, slopes = self._bend(points, self._bends)
        return self._frame.whiten(bent), np.log(slopes).sum(1)


def _base_shape(white: np.ndarray) -> np.ndarray:
    """Minus a log density that is normal in the middle, and has exponential tails."""
    size = 2 * white.shape[1]
    return size * (np.sqrt(1 + np.square(white).sum(1) / size) - 1)


def _caution(variances: np.ndarray) -> np.ndarray:
    """How much lower a log density is taken to be where it is unsure, lest the draws go where nothing is known."""
    return (variances - _SURE_VARIANCE).clip(0) / 2


class Surrogate:
    """A Gaussian in transformed coordinates, plus a Gaussian process for what it leaves of the values.

    Low values need only stay low, so they are fitted loosely. Far from the points it falls, whatever they say. A value
    of −∞ is a failure, and rules out the places that are nearest to it.

    Attributes:
        held_out: At each point, what the others predict.
        is_learnt: Whether there were enough points to learn the directions in which the density varies.
    """

    def __init__(self, warp: Warp, points: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        """`errors` is the covariance of the values' Monte Carlo errors."""
        self._warp, self._top, dim, good = warp, values.max(), points.shape[1], np.isfinite(values)
        white, jacobians = warp(points)
        self._points, self._failures = white[good], white[~good]
        # Farther than this from every point, past nearly all of a standard normal, the stand-in is not trusted.
        self._trusted_distance = 2.25 + 1.5 * math.sqrt(dim)
        bulk = dim / 2 + math.sqrt(2 * dim) + 1  # A normal's drop in the log: its mean, two deviations and 1.
        drops = np.minimum(self._top - values[good], bulk + _DEEPEST_DROP)
        targets = _base_shape(self._points) - drops - jacobians[good]
        loose = np.diag(np.square(_LOOSENESS * (drops - bulk).clip(0) ** 2))
        self._process = Process(self._points, targets, errors[np.ix_(good, good)] + loose)
        (means, variances), self.is_learnt = self._process.held_out, self._process.is_learnt
        held_out = means - targets - drops - _caution(variances) * self.is_learnt
        self.held_out = np.empty(len(values))
        self.held_out[good] = self._top + np.minimum(held_out, _MOST_EXCESS)
        self.held_out[~good] = self._predict(self._failures, jacobians[~good], False)[0]

    def _predict(self, white: np.ndarray, jacobians: np.ndarray, upper_bound: bool) -> tuple[np.ndarray, np.ndarray]:
        """The log density at transformed points, and each one's distance from the nearest known one."""
        means, variances = self._process.predict(white, upper_bound or self.is_learnt)
        values, nearest = means - _base_shape(white) + jacobians, cdist(white, self._points).min(1)
        if upper_bound:
            values += np.minimum(_BOUND_DEVIATIONS * np.sqrt(variances), _MOST_RAISE)
        else:
            values -= _caution(variances)
        return self._top + np.minimum(values, _MOST_EXCESS) - (nearest - self._trusted_distance).clip(0), nearest

    def __call__(self, points: np.ndarray, upper_bound: bool = False) -> np.ndarray:
        """The log density. An `upper_bound` is raised where it is unsure, lest a tail be missed for want of points."""
        parts = []
        for white, jacobians in map(self._warp, np.array_split(points, len(points) // _ROWS + 1)):
            values, nearest = self._predict(white, jacobians, upper_bound)
            parts.append(np.where(cdist(white, self._failures).min(1, initial=np.inf) < nearest, -np.inf, values))
        return np.concatenate(parts)
