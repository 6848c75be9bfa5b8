"""Dense blocks Σₚ cₚ A Bₚ⁻¹ Eᵀ between sparse rows A and E, for matrices Bₚ of one pattern.

A sparse right-hand side fills only the paths from its entries to the root of the elimination tree, and a result is
needed only on the paths of its rows. So the columns are taken in elimination order, where neighbours share their paths.
A symmetric block needs only the rows that come later, which halves what is left.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gpmanifold._numerics.cholesky.factor import Analysis, Factor
from gpmanifold._numerics.pointers import aligned
from gpmanifold._numerics.threads import parallel_map

# The columns that are solved together. More read L less often, but their paths have less in common.
_COLUMNS = 32


def inverse_blocks(
    analysis: Analysis,
    factors: Sequence[Factor],
    coefficients: np.ndarray,
    rows: sparse.csr_array | None,
    columns: sparse.csr_array,
) -> np.ndarray:
    """The transposed blocks (k, columns, rows), one for each row of the coefficients (k, factors).

    Without `rows`, the block is the symmetric one between `columns` and themselves.
    """
    columns = columns[:, analysis.order]
    columns.sum_duplicates()
    order = np.argsort(np.append(columns.indices, 0)[columns.indptr[:-1]], kind="stable")
    columns, mixing = columns[order], sparse.csr_array(coefficients)  # BLAS's threads would compete with ours.
    rows = None if rows is None else rows[:, analysis.order]
    blocks = np.empty((len(coefficients), len(order), len(order) if rows is None else rows.shape[0]))
    row_paths = None if rows is None else analysis.paths(rows.indices)

    def compute(start: int) -> None:
        span = slice(start, start + _COLUMNS)
        loads, targets = columns[span].tocoo(), columns[start:] if rows is None else rows
        sources, wanted = analysis.paths(loads.col), analysis.paths(targets.indices) if row_paths is None else row_paths
        width, first = loads.shape[0], min(analysis.first_row(sources), analysis.first_row(wanted))
        x = aligned(loads.shape[1] * width).reshape(-1, width)
        pieces = np.empty((len(factors), targets.shape[0], width))
        for factor, piece in zip(factors, pieces, strict=True):
            x[first:] = 0
            x[loads.col, loads.row] = loads.data
            factor.solve_between(x, sources, wanted)
            piece[:] = targets @ x
        mixed = (mixing @ pieces.reshape(len(factors), -1)).reshape(len(coefficients), -1, width)
        if rows is None:
            mixed[:, :width] = (mixed[:, :width] + mixed[:, :width].swapaxes(1, 2)) / 2
            blocks[:, order[start:], span] = mixed
        blocks[:, order[span], start if rows is None else 0 :] = mixed.swapaxes(1, 2)

    def restore_order(start: int) -> None:
        part = blocks[:, start : start + _COLUMNS]
        part[:] = part.take(places, 2)

    starts, places = range(0, len(order), _COLUMNS), np.argsort(order)
    parallel_map(compute, starts)
    if rows is None:
        parallel_map(restore_order, starts)
    return blocks
