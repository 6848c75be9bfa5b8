"""Solving and multiplying with L, in place, on row-major columns that are in elimination order.

A sweep goes through the `panels`, whose five columns `list_panels` describes.
"""

import numpy as np

from gpmanifold._jit import kernel
from gpmanifold._numerics.cholesky.simd import (
    PANEL,
    multiply_panel,
    multiply_panel_transposed,
    solve_panel,
    solve_panel_transposed,
)
from gpmanifold._numerics.pointers import at, prefetch

# The copies jump about in memory, so they prefetch a row this many rows before they need it.
_ROWS_AHEAD = 16


@kernel
def solve(panels: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray, transposed: bool) -> None:
    """x ← L⁻¹ x or L⁻ᵀ x. x needs at least one column."""
    count = x.shape[1]
    if transposed:
        for p in range(len(panels) - 1, -1, -1):
            q = at(panels, 5 * p)
            solve_panel_transposed(at(values, q[0]), q[1], q[2], at(rows, q[3]), q[4], at(x, 0), count, count)
    else:
        for p in range(len(panels)):
            q = at(panels, 5 * p)
            solve_panel(at(values, q[0]), q[1], q[2], at(rows, q[3]), q[4], at(x, 0), count, count)


@kernel
def multiply(panels: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray, transposed: bool) -> None:
    """x ← L x or Lᵀ x. x needs at least one column."""
    count = x.shape[1]
    if transposed:
        for p in range(len(panels)):
            q = at(panels, 5 * p)
            multiply_panel_transposed(at(values, q[0]), q[1], q[2], at(rows, q[3]), q[4], at(x, 0), count, count)
    else:
        for p in range(len(panels) - 1, -1, -1):
            q = at(panels, 5 * p)
            multiply_panel(at(values, q[0]), q[1], q[2], at(rows, q[3]), q[4], at(x, 0), count, count)


@kernel
def copy_in(b: np.ndarray, first: int, count: int, rank: np.ndarray, x: np.ndarray) -> None:
    """`x[rank] = b[:, first:first + count]`, padded with zeros. NumPy's indexing would take as long as a sweep."""
    for i in range(len(rank)):
        prefetch(x, rank[min(i + _ROWS_AHEAD, len(rank) - 1)] * x.shape[1])
        row = at(x, rank[i] * x.shape[1])
        for j in range(count):
            row[j] = b[i, first + j]
        for j in range(count, x.shape[1]):
            row[j] = 0


@kernel
def copy_out(b: np.ndarray, first: int, count: int, rank: np.ndarray, x: np.ndarray) -> None:
    """`b[:, first:first + count] = x[rank, :count]`, for a C-contiguous b."""
    for i in range(len(rank)):
        prefetch(x, rank[min(i + _ROWS_AHEAD, len(rank) - 1)] * x.shape[1])
        row, target = at(x, rank[i] * x.shape[1]), at(b, i * b.shape[1] + first)
        for j in range(count):
            target[j] = row[j]


def list_panels(columns: np.ndarray, row_starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each panel: the offset of its diagonal, its stride, its width, where its rows start, and their number."""
    widths, heights = np.diff(columns), np.diff(row_starts)
    block = np.repeat(np.arange(len(widths)), widths)
    j = np.arange(len(block)) - columns[block]
    block, j = block[j % PANEL == 0], j[j % PANEL == 0]
    stride = heights[block]
    width = np.minimum(widths[block] - j, PANEL)
    return np.stack([offsets[block] + j * stride + j, stride, width, row_starts[block] + j, stride - j], axis=1)
