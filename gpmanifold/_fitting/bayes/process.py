"""The Gaussian process inside a surrogate, and the choice of its kernel by the evidence.

A few points can choose only a length, a size and a nugget. Many points mean that the posterior is far from normal, as
along a ridge between a range and a variance. It then varies quickly in some directions and hardly at all in others,
and these differ from term to term. So the kernel becomes a sum of Matérn kernels s² m(|xA − x′A|), each with its own
matrix A. With G = (K⁻¹ − ααᵀ) / 2 and α = K⁻¹y, minus the log evidence has the slope ⟨G, δK⟩. In A that is
4 Xᵀ (diag(M 1) − M) X A, where M is G times the slope of s² m in the squared distance, entry by entry.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

# The first choice is from this grid: lengths in units of the root of the dimension, standard deviations in units of the
# squared length over the dimension, and standard deviations of a nugget.
_LENGTHS, _SIZES, _NUGGETS = np.array([0.7, 2, 6]), 3.0 ** np.arange(-2, 4), (0.005, 0.04, 0.25)
# Matrices are learnt from so many points for each dimension on. With fewer, they would fit the points' accidents, and
# the residuals would understate the error.
_POINTS_PER_DIMENSION = 20
_PARTS, _STEPS = 2, 30  # Of the sum, and of the search, which then takes about half a second.
_MOST_JUDGED = 350  # Points on which kernels are compared. Each comparison takes their number cubed.
_MATRIX_SPREAD = 1.0  # The prior standard deviation of an entry of A, for points with a variance of 1.
_LOG_SIZES = (math.log(_NUGGETS[0]), math.log(300))  # The bounds of a standard deviation.


def _matern(distances: np.ndarray) -> np.ndarray:
    """The Matérn correlation with ν = 5/2."""
    return (1 + distances * (1 + distances / 3)) * np.exp(-distances)


def _quadratic(inner: np.ndarray) -> np.ndarray:
    """The covariance of a random quadratic, between points with this inner product.

    Its level is nearly free, its slopes are those of a shift by one standard deviation, and its curvature is small.
    """
    return 100 + inner * (1 + 0.01 * inner)


class _Kernel(NamedTuple):
    """The matrices A (parts, d, d), the standard deviations s, and that of the nugget."""

    matrices: np.ndarray
    sizes: np.ndarray
    nugget: float

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        covariance = _quadratic(first @ second.T)
        for matrix, size in zip(self.matrices, self.sizes, strict=True):
            covariance += size**2 * _matern(cdist(first @ matrix, second @ matrix))
        return covariance


class Process:
    """A Gaussian process given `values` at points of about unit variance. `errors` is the covariance of the values'.

    Attributes:
        is_learnt: Whether the kernel has matrices of its own.
        held_out: At each point, the mean and the variance that the others give.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        judged = np.unique(np.linspace(0, len(points) - 1, _MOST_JUDGED).astype(int))
        some = points[judged]
        evidence = some, values[judged], _quadratic(some @ some.T) + errors[np.ix_(judged, judged)]
        kernel, self.is_learnt = _from_grid(*evidence), len(points) >= _POINTS_PER_DIMENSION * max(points.shape[1], 3)
        self._points, self._kernel = points, (kernel := _learnt(kernel, *evidence) if self.is_learnt else kernel)
        covariance = kernel.between(points, points) + errors + kernel.nugget**2 * np.eye(len(points))
        self._inverse_root = solve_triangular(cholesky(covariance, lower=True), np.eye(len(points)), lower=True).T
        self._alpha = self._inverse_root @ (values @ self._inverse_root)
        variances = 1 / np.square(self._inverse_root).sum(1)
        self.held_out = values - self._alpha * variances, (variances - errors.diagonal() - kernel.nugget**2).clip(0)

    def predict(self, points: np.ndarray, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, which is 0 unless it is asked for."""
        covariances = self._kernel.between(points, self._points)
        if not with_variance:
            return covariances @ self._alpha, np.zeros(len(points))
        prior = _quadratic(np.square(points).sum(1)) + np.square(self._kernel.sizes).sum()
        return covariances @ self._alpha, (prior - np.square(covariances @ self._inverse_root).sum(1)).clip(0)


def _from_grid(points: np.ndarray, values: np.ndarray, base: np.ndarray) -> _Kernel:
    """The best kernel with one length. `base` is the part of the values' covariance that all kernels share."""
    dim, distances, found = points.shape[1], cdist(points, points), []
    for length in math.sqrt(dim) * _LENGTHS:
        shape = _matern(distances / length)
        for size, nugget in itertools.product(length**2 / dim * _SIZES, _NUGGETS):
            root = cholesky(base + size**2 * shape + nugget**2 * np.eye(len(base)), True, check_finite=False)
            white = solve_triangular(root, values, lower=True, check_finite=False)
            kernel = _Kernel(np.eye(dim)[None] / length, np.array([size]), nugget)
            found.append((white @ white / 2 + np.log(root.diagonal()).sum(), kernel))
    return min(found, key=lambda each: each[0])[1]


def _learnt(start: _Kernel, points: np.ndarray, values: np.ndarray, base: np.ndarray) -> _Kernel:
    """The sum of kernels that a short search finds from `start`."""
    dim, identity = points.shape[1], np.eye(len(points))

    def unpacked(numbers: np.ndarray) -> _Kernel:
        sizes = np.exp(numbers[: _PARTS + 1])
        return _Kernel(numbers[_PARTS + 1 :].reshape(_PARTS, dim, dim), sizes[1:], sizes[0])

    def loss(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        matrices, sizes, nugget = unpacked(numbers)
        images = points @ matrices
        distances = np.array([cdist(image, image) for image in images])
        falling = np.square(sizes)[:, None, None] * np.exp(-distances)
        parts = (1 + distances * (1 + distances / 3)) * falling
        root = cholesky(base + parts.sum(0) + nugget**2 * identity, True, check_finite=False)
        alpha, half = cho_solve((root, True), values), lapack.dpotri(root, lower=True)[0]
        weights = (half + np.tril(half, -1).T - np.outer(alpha, alpha)) / 2
        slopes = weights * (1 + distances) * falling / -6
        in_matrices = 4 * points.T @ (slopes.sum(2)[..., None] * images - slopes @ images)
        in_matrices += matrices / _MATRIX_SPREAD**2
        in_sizes = 2 * np.append(nugget**2 * np.trace(weights), (weights * parts).sum((1, 2)))
        value = values @ alpha / 2 + np.log(root.diagonal()).sum() + np.square(matrices / _MATRIX_SPREAD).sum() / 2
        return value, np.append(in_sizes, in_matrices)

    # Equal parts would stay equal, so each starts out with shorter lengths along its own share of the axes.
    is_own = np.arange(dim) * _PARTS // dim == np.arange(_PARTS)[:, None]
    matrices = start.matrices * np.where(is_own, 1.5, 0.5)[:, None]
    sizes = np.log([start.nugget, *np.repeat(start.sizes, _PARTS)]).clip(*_LOG_SIZES)
    bounds = [_LOG_SIZES] * len(sizes) + [(None, None)] * matrices.size
    options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
    return unpacked(minimize(loss, np.append(sizes, matrices), jac=True, bounds=bounds, options=options).x)
