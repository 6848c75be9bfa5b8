"""The points that sites on a mesh stand for, and the same sites on a refined mesh."""

import numpy as np
from scipy import sparse

from gpmanifold._laplacian.domains.meshed import MeshDomain
from gpmanifold._laplacian.sites import Sites

# The error that is allowed in a weight, which may have been computed in single precision.
_ROUNDING = 1e-5
# That allowed in a row after it has been turned into a point and located again, which adds to the error.
_ROUND_TRIP = 10 * _ROUNDING


def on_all_vertices(sites: Sites, domain: MeshDomain, size: int) -> sparse.csr_array:
    """The sites' matrix with `size` columns, numbered by all the mesh's vertices and not only the free ones."""
    matrix = sites.matrix.scipy
    columns = matrix.indices if domain.free is None else domain.free[matrix.indices]
    return sparse.csr_array((matrix.data, columns, matrix.indptr), (len(sites), size))


def _with_held_corners(weights: sparse.csr_array, domain: MeshDomain) -> sparse.csr_array:
    """The weights, with those of vertices that are held at 0 put back.

    What a row lacks of a sum of 1 is shared among the held vertices that neighbour all of the row's own. That is exact
    if there is only one.
    """
    cells, lacking = domain.mesh.cells.numpy(), 1 - weights.sum(axis=1)
    held = np.ones(domain.size, bool)
    held[domain.free] = False
    cells = cells[held[cells].any(1)]
    own, other = np.repeat(cells, cells.shape[1], 1).ravel(), np.tile(cells, cells.shape[1]).ravel()
    beside = sparse.csr_array((held[other], (own, other)), (domain.size,) * 2).astype(float)
    counts = (weights.sign() @ beside).tocoo()
    common = (counts.data == np.diff(weights.indptr)[counts.row]) & (lacking[counts.row] > _ROUNDING)
    rows, columns = counts.row[common], counts.col[common]
    return weights + sparse.csr_array((lacking[rows] / np.bincount(rows)[rows], (rows, columns)), weights.shape)


def point_weights(sites: Sites, domain: MeshDomain) -> tuple[np.ndarray, sparse.csr_array]:
    """The rows that may be points, and their weights on all vertices. Such a row averages at most d + 1 vertices."""
    weights = on_all_vertices(sites, domain, domain.size)
    rows = np.flatnonzero(np.diff(weights.indptr) <= domain.dim + 1)
    weights = weights[rows] if domain.free is None else _with_held_corners(weights[rows], domain)
    sums = weights.sum(axis=1)
    means = np.flatnonzero(np.abs(sums - 1) + np.abs(abs(weights).sum(axis=1) - 1) < 2 * _ROUNDING)
    return rows[means], sparse.csr_array(sparse.diags_array(1 / sums[means]) @ weights[means])


def refined_sites(sites: Sites, domain: MeshDomain, fine: MeshDomain, prolongation: sparse.csr_matrix) -> Sites:
    """The sites on the `fine` mesh. Rows that are points are located anew, and all others keep to the old vertices."""
    matrix, (rows, weights) = on_all_vertices(sites, domain, fine.size), point_weights(sites, domain)
    between = np.diff(weights.indptr) > 1
    if len(rows := rows[between]):
        located = fine.evaluate(weights[between] @ domain.mesh.vertices.detach().numpy(), np.inf).scipy
        # Only a row that was a point comes back when the new vertices are interpolated from the old.
        back = sparse.csr_array(located @ prolongation)[:, slice(None) if domain.free is None else domain.free]
        points = abs(back - sites.matrix.scipy[rows]).sum(axis=1) < _ROUND_TRIP
        order = np.arange(len(sites))
        order[rows[points]] = len(sites) + np.flatnonzero(points)
        matrix = sparse.csr_array(sparse.vstack([matrix, located], format="csr"))[order]
    return Sites.from_scipy(matrix if fine.free is None else matrix[:, fine.free])
