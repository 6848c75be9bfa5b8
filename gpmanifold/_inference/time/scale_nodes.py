"""A few scales λ at which to solve the problem λ S + D, in place of one for each eigenvalue in time.

Its log-determinant is a constant plus Σᵢ log(1 + λ sᵢ), where sᵢ are the eigenvalues of S relative to D. Whatever they
are, each addend is a smooth function of log λ, and so are the traces and the logarithms of variances. The nodes are
those of the Gauss rule for the distribution of log λ over the rows. A sum over the rows is then exact for polynomials
of twice the degree that the nodes interpolate. The errors are checked for every s, and nodes are added until they are
small.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

# Past this many nodes, or this share of the rows, a problem for each row is about as cheap.
_MOST_NODES, _MOST_NODES_PER_ROW = 40, 2 / 3
# Errors are checked at values of log s this far apart, and this far beyond −log λ, where log(1 + λ s) is straight.
_CHECK_SPACING, _CHECK_MARGIN = 0.25, 6.0


class Tolerances(NamedTuple):
    logdet: float  # Of the whole table's.
    interpolation: float  # Relative, at each row.


# Beside exact solvers the errors are below those of the covariance itself, and beside probes below theirs.
FOR_EXACT, FOR_PROBES = Tolerances(1e-4, 1e-5), Tolerances(0.1, 5e-3)


class ScaleNodes(NamedTuple):
    """A function of the scale at row k is about `weights[k]` times its values at the nodes."""

    scales: np.ndarray
    weights: np.ndarray  # (rows, nodes)
    logdet_error: float  # A bound.


def scale_nodes(scales: np.ndarray, places: int, tolerances: Tolerances) -> ScaleNodes:
    """The fewest nodes that meet the tolerances for these positive scales, or else the scales themselves."""
    logs, rows = np.log(scales), len(scales)
    checked = np.arange(-logs.max() - _CHECK_MARGIN, -logs.min() + _CHECK_MARGIN, _CHECK_SPACING)
    exact = np.logaddexp(0, logs[:, None] + checked)
    # Lanczos's recurrence gives the orthonormal polynomials at the rows, and their Jacobi matrix gives the nodes.
    polynomials = np.full((rows, 1), rows**-0.5)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(min(_MOST_NODES, int(_MOST_NODES_PER_ROW * rows))):
        following = logs * polynomials[:, -1]
        diagonal.append(following @ polynomials[:, -1])
        nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        weights = rows**0.5 * (polynomials @ vectors) * vectors[0]
        errors = weights @ np.logaddexp(0, nodes[:, None] + checked) - exact
        logdet_error = places * float(np.abs(errors.sum(0)).max())
        if logdet_error <= tolerances.logdet and np.abs(errors).max() <= tolerances.interpolation:
            return ScaleNodes(np.exp(nodes), weights, logdet_error)
        for _ in range(2):  # Once is not enough to keep them orthogonal.
            following -= polynomials @ (polynomials.T @ following)
        beside.append(float(np.linalg.norm(following)))
        if not beside[-1]:
            break
        polynomials = np.column_stack([polynomials, following / beside[-1]])
    distinct, numbers = np.unique(scales, return_inverse=True)
    return ScaleNodes(distinct, np.eye(len(distinct))[numbers], 0.0)
