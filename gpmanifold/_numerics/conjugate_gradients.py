"""Preconditioned conjugate gradients on many columns, with the Lanczos quadrature that comes with them."""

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
    energy = _dot(residual, direction)
    first, goal = energy, energy * np.square(tolerance)
    active, going = np.arange(count), np.any(residual != 0, axis=0)
    steps, ratios = np.zeros((2, _limits.ITERATIONS, count))
    for iteration in range(_limits.ITERATIONS + 1):
        if not going.all():
            active, energy = active[going], energy[going]
            residual, direction = np.compress(going, residual, axis=1), np.compress(going, direction, axis=1)
        if not len(active):
            return solution, np.array([_mean_log(*pair) for pair in zip(steps.T, ratios.T, strict=True)])
        if iteration == _limits.ITERATIONS:
            break
        if relaxed and iteration:
            multiply = relaxed(float(np.sqrt(np.abs(energy / first[active]).max())))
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
        going = ~(np.abs(energy) <= goal[active])
    raise _limits.extreme_parameters(
        f"Conjugate gradients did not converge in {iteration} iterations (the limit is {_limits.ITERATIONS}). "
        'The noise may be too small for so smooth a field: raise it, or pass solver="dense".'
    )


class ProbedInverse(NamedTuple):
    """left @ right.T is K⁻¹ on average."""

    left: np.ndarray
    right: np.ndarray
    logdet: float
    logdet_error: float


def probe_inverse(multiply: Map, diagonal: np.ndarray, count: int, seed: int, tolerance: float) -> ProbedInverse:
    """For a K that is near this diagonal. Random signs leave only the rest of it to chance."""
    signs = np.random.default_rng(seed).integers(0, 2, (len(diagonal), count)) * 2.0 - 1
    probes, diagonal = np.sqrt(diagonal)[:, None] * signs, diagonal[:, None]
    solved, logs = conjugate_gradients(multiply, lambda residual: residual / diagonal, probes, tolerance)
    rests, scale = len(diagonal) * logs, np.sqrt(count)
    logdet = np.log(diagonal).sum() + rests.mean()
    return ProbedInverse(solved / scale, probes / diagonal / scale, float(logdet), float(rests.std(ddof=1) / scale))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _mean_log(steps: np.ndarray, ratios: np.ndarray) -> float:
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    ratios = ratios[: len(steps) - 1]
    diagonal = 1 / steps + np.concatenate([[0.0], ratios / steps[:-1]])
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
    return float(vectors[0] ** 2 @ np.log(nodes))
