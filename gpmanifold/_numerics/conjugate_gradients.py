"""Preconditioned conjugate gradients on many columns, with the Lanczos quadrature that comes with them.

The method's coefficients α and β define the Lanczos tridiagonal matrix T of M⁻¹K, started at the right-hand side. The
first entry of log T is a Gauss quadrature for zᵀ log(M⁻¹K) z / zᵀz, where z is the whitened right-hand side. For random
signs z, its mean is log det(M⁻¹K) / n. So the solves also estimate a log-determinant, at no further cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gpmanifold import _limits

Map = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    multiply: Map,
    precondition: Map,
    rhs: np.ndarray,
    tolerance: float | np.ndarray,
    relaxed: Callable[[float], Map] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹ rhs, and for each column the mean of log(M⁻¹K) over that column's spectral measure.

    `multiply` applies K and `precondition` M⁻¹. A column is done when the M⁻¹-norm of its residual has fallen
    by `tolerance`. A product's error counts in proportion to the residual, so once all residuals have fallen to some
    fraction, `relaxed(fraction)` may take the place of `multiply`.
    """
    solution, count = np.zeros(rhs.shape), rhs.shape[1]
    residual = np.array(rhs, dtype=np.float64, order="C")
    direction, scratch = precondition(residual), np.empty(rhs.shape)
    energy = _dot(residual, direction)  # rᵀ M⁻¹ r, for each column.
    first_energy, goal = energy, energy * np.square(tolerance)
    active, unfinished = np.arange(count), np.any(residual != 0, axis=0)
    steps, ratios = np.zeros((2, _limits.ITERATIONS, count))  # The method's α and β, for the quadrature.
    for iteration in range(_limits.ITERATIONS + 1):
        if not unfinished.all():
            active, energy = active[unfinished], energy[unfinished]
            residual, direction = np.compress(unfinished, residual, axis=1), np.compress(unfinished, direction, axis=1)
        if not len(active):
            return solution, np.array([_mean_log(*pair) for pair in zip(steps.T, ratios.T, strict=True)])
        if iteration == _limits.ITERATIONS:
            break
        if relaxed and iteration:
            multiply = relaxed(float(np.sqrt(np.abs(energy / first_energy[active]).max())))
        product = multiply(direction)
        step = energy / _dot(direction, product)
        if not np.all((step > 0) & (energy > 0)):
            break
        residual -= np.multiply(step, product, out=(scratch := scratch[:, : len(active)]))
        solution[:, active if len(active) < count else slice(None)] += np.multiply(step, direction, out=scratch)
        preconditioned = precondition(residual)
        previous, energy = energy, _dot(residual, preconditioned)
        steps[iteration, active], ratios[iteration, active] = step, energy / previous
        direction *= energy / previous
        direction += preconditioned
        # Written so that a NaN counts as unfinished, and ends in the error below.
        unfinished = ~(np.abs(energy) <= goal[active])
    raise _limits.extreme_parameters(
        f"Conjugate gradients did not converge in {iteration} iterations (the limit is {_limits.ITERATIONS}). "
        'The noise may be too small for so smooth a field: raise it, or pass solver="dense".'
    )


class ProbedInverse(NamedTuple):
    """Estimates from random probes: left @ right.T is K⁻¹ on average, and log det K has this standard error."""

    left: np.ndarray
    right: np.ndarray
    logdet: float
    logdet_error: float


def probe_inverse(multiply: Map, diagonal: np.ndarray, count: int, seed: int, tolerance: float) -> ProbedInverse:
    """Estimates of K⁻¹ and log det K from `count` probes, for a K that is near this diagonal.

    The probes are random signs, for which only the part of K off the diagonal causes any error.
    """
    signs = np.random.default_rng(seed).integers(0, 2, (len(diagonal), count)) * 2.0 - 1
    probes, diagonal = np.sqrt(diagonal)[:, None] * signs, diagonal[:, None]
    solved, logs = conjugate_gradients(multiply, lambda residual: residual / diagonal, probes, tolerance)
    remainders, scale = len(diagonal) * logs, np.sqrt(count)
    logdet = np.log(diagonal).sum() + remainders.mean()
    error = remainders.std(ddof=1) / scale
    return ProbedInverse(solved / scale, probes / diagonal / scale, float(logdet), float(error))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each column of a with that of b."""
    return np.einsum("ij,ij->j", a, b)


def _mean_log(steps: np.ndarray, ratios: np.ndarray) -> float:
    """The first entry of log T, for the Lanczos matrix T of one column's coefficients."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    ratios = ratios[: len(steps) - 1]
    diagonal = 1 / steps + np.concatenate([[0.0], ratios / steps[:-1]])
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
    return float(vectors[0] ** 2 @ np.log(nodes))
