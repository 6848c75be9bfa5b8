"""The fill-reducing order."""

import numpy as np
import pymetis
import scipy.sparse as sp


def nested_dissection(pattern: sp.csr_array) -> np.ndarray:
    """An elimination order for a symmetric pattern that holds its whole diagonal."""
    n = pattern.shape[0]
    if pattern.nnz in (n, n * n):
        return np.arange(n)
    # Rows tied to a large part of the graph, such as group effects, would be in every separator.
    degrees = np.diff(pattern.indptr)
    dense = degrees > max(10 * np.median(degrees), n**0.5)
    if dense.any():
        parts = np.flatnonzero(~dense), np.flatnonzero(dense)
        return np.concatenate([rows[nested_dissection(pattern[rows][:, rows])] for rows in parts])
    index = pymetis.zero_copy_dtype()
    neighbours = pattern.indices[pattern.indices != np.repeat(np.arange(n), np.diff(pattern.indptr))]
    graph = pymetis.CSRAdjacency((pattern.indptr - np.arange(n + 1)).astype(index), neighbours.astype(index))
    # On surfaces, allowing less even halves saves a tenth of the flops. More refinement than this saves nothing.
    order, _ = pymetis.nested_dissection(graph, options=pymetis.Options(seed=0, ufactor=400, niter=3))
    return np.asarray(order, dtype=np.int64)
