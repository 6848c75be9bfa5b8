"""An elimination order that keeps the factor sparse, and a forecast of the factor's size.

Nested dissection finds a small set of rows, a separator, without which the graph falls into two sides. It puts the
separator last, so that no entry of the factor joins the sides, and orders each side in the same way.
"""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from gpmanifold._numerics.cholesky.separators import Bisector

# A set of this many rows is not worth splitting: it has little fill in any order.
_LEAF = 16
# The forecast goes on to smaller sets, because it counts a set that it does not split as full.
_FORECAST_LEAF = 4
# At each depth the forecast splits this many times more sets, up to a limit. The sets halve, so the work still falls.
_SAMPLE_GROWTH, _MOST_SAMPLES = 1.5, 32
# A row counts as dense only if it has this many times the median number of entries, which a mesh's rows seldom do.
_DENSE_RATIO = 10


def nested_dissection(pattern: sp.csr_array) -> np.ndarray:
    """An elimination order for a symmetric pattern that holds its whole diagonal."""
    n = pattern.shape[0]
    if pattern.nnz in (n, n * n):
        return np.arange(n)
    dense = _dense_rows(pattern)
    if dense.any():
        parts = np.flatnonzero(~dense), np.flatnonzero(dense)
        return np.concatenate([rows[nested_dissection(pattern[rows][:, rows])] for rows in parts])
    return order_by_metis(pattern) if find_spec("pymetis") else order_by_bisection(pattern)


def order_by_metis(pattern: sp.csr_array) -> np.ndarray:
    """The nested dissection order that METIS finds."""
    import pymetis

    n, index = pattern.shape[0], pymetis.zero_copy_dtype()
    neighbours = pattern.indices[pattern.indices != np.repeat(np.arange(n), np.diff(pattern.indptr))]
    graph = pymetis.CSRAdjacency((pattern.indptr - np.arange(n + 1)).astype(index), neighbours.astype(index))
    # On surfaces, allowing less even halves saves a tenth of the flops. More refinement than this saves nothing.
    order, _ = pymetis.nested_dissection(graph, options=pymetis.Options(seed=0, ufactor=400, niter=3))
    return np.asarray(order, dtype=np.int64)


def order_by_bisection(pattern: sp.csr_array) -> np.ndarray:
    """A nested dissection order from our own separators, for the platforms on which pymetis has no wheel."""
    bisector, degrees = Bisector(pattern), np.diff(pattern.indptr)
    waiting, backwards = [np.arange(pattern.shape[0])], []
    while waiting:
        rows = waiting.pop()
        if len(rows) > _LEAF:
            *sides, rows = bisector.split(rows)
            waiting += sides
        backwards.append(rows[np.argsort(degrees[rows], kind="stable")])
    return np.concatenate(backwards[::-1])


def estimate_entries(pattern: sp.csr_array) -> tuple[int, float]:
    """Estimates of the `entries` and `flops` of an `Analysis`, for a pattern that stores both triangles.

    The columns of a separator are full: they hold its own rows, and all rows that border the set that it splits.
    Only a sample of the sets at each depth is split, and stands for the others, so millions of rows take seconds.
    """
    pattern = sp.csr_array(pattern)
    n = pattern.shape[0]
    if pattern.shape != (n, n) or n == 0:
        raise ValueError(f"the pattern must be square and not empty, but has shape {pattern.shape}")
    bisector, dense = Bisector(pattern), _dense_rows(pattern)
    total = _count_block(int(dense.sum()), 0)
    sets, shares, samples = [np.flatnonzero(~dense)], np.array([n - dense.sum()], float), 1.0
    while sets:
        sides, side_shares = [], []
        for rows, share in zip(sets, shares / [len(rows) for rows in sets], strict=True):
            *halves, separator = bisector.split(rows) if len(rows) > _FORECAST_LEAF else [rows]
            total += share * _count_block(len(separator), bisector.count_border(rows))
            sides += [half for half in halves if len(half)]
            side_shares += [share * len(half) for half in halves if len(half)]
        if not sides:
            break
        # Evenly spaced rows pick the sets, so each is as likely as the number of rows that it stands for.
        samples = min(_SAMPLE_GROWTH * samples, _MOST_SAMPLES)
        ends, count = np.cumsum(side_shares), int(samples)
        spots = (np.arange(count) + 0.5) / count * ends[-1]
        picks, repeats = np.unique(np.searchsorted(ends, spots), return_counts=True)
        sets, shares = [sides[pick] for pick in picks], repeats * ends[-1] / count
    return int(total[0]), float(total[1])


def _count_block(width: int, below: int) -> np.ndarray:
    """The entries and the flops of `width` full columns that have `below` more rows under their triangle."""
    return width * np.array([(width + 1) / 2 + below, below * (below + width + 1) + (width + 0.5) * (width + 1) / 3])


def _dense_rows(pattern: sp.csr_array) -> np.ndarray:
    """A mask of the rows that are tied to much of the graph, such as group effects. Every separator would hold them."""
    degrees = np.diff(pattern.indptr)
    return degrees > max(_DENSE_RATIO * np.median(degrees), len(degrees) ** 0.5)
