"""Arnoldi's method, for a K and a preconditioner M that are close but not positive definite.

In the Krylov basis V of K M⁻¹, with Hessenberg matrix H, any f(K M⁻¹) b is about ‖b‖ V f(H) e₁. The eigenvalues lie
near 1, so few steps serve both f(x) = 1/x and f(x) = log x.
"""

from collections.abc import Callable

import numpy as np

from gpmanifold import _limits

Map = Callable[[np.ndarray], np.ndarray]
# The whole basis is stored, so the steps are limited. With eigenvalues near 1, far fewer are needed.
_MOST_STEPS = 100
# A new basis vector that is shorter than this is rounding error: the column's Krylov space is complete.
_BREAKDOWN = 1e-14


def arnoldi(
    multiply: Map, precondition: Map, rhs: np.ndarray, weights: np.ndarray, tolerance: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹ rhs and log(K M⁻¹) rhs. Residuals are measured with these positive `weights` on their squares."""

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return weights @ (a * b)

    sizes, count = np.sqrt(dot(rhs, rhs)).clip(1e-300), rhs.shape[1]
    basis, hessenberg = [rhs / sizes], np.zeros((count, _MOST_STEPS + 1, _MOST_STEPS))
    for step in range(1, min(_MOST_STEPS, _limits.ITERATIONS) + 1):
        solved = precondition(basis[-1])
        if step == 1:  # The tolerance is relative to M⁻¹ rhs, the part of the data that the field does not explain.
            allowed = tolerance * np.sqrt(np.square(solved).T @ (1 / weights))
        vector = multiply(solved)
        for row, earlier in enumerate(basis):
            hessenberg[:, row, step - 1] = along = dot(vector, earlier)
            vector = vector - along * earlier
        length = np.sqrt(dot(vector, vector))
        hessenberg[:, step - 1, step - 1] += ~basis[-1].any(0)  # Keeps H invertible for a finished column.
        hessenberg[:, step, step - 1] = length = np.where(length > _BREAKDOWN, length, 0.0)
        # f(H) e₁ comes from the eigenvectors of H. The last entry of H⁻¹ e₁ gives the size of the residual.
        values, vectors = np.linalg.eig(hessenberg[:, :step, :step])
        start = np.linalg.solve(vectors, np.broadcast_to(np.eye(step, 1), (count, step, 1)))
        inverse = (vectors @ (start / values[..., None]))[..., 0].real
        if np.all(length * np.abs(inverse[:, -1]) <= allowed):
            log = (vectors @ (start * np.log(values.astype(complex))[..., None]))[..., 0].real
            solution, logs = (sizes * sum(v * mix for v, mix in zip(basis, f.T, strict=True)) for f in (inverse, log))
            return precondition(solution), logs
        basis.append(vector / np.where(length > 0, length, np.inf))
    raise _limits.extreme_parameters(
        f'The solve with negative weights did not converge in {step} iterations. Pass solver="dense".'
    )
