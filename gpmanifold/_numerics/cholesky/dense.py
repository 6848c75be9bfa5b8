"""Dense operations that the factorisation and the selected inverse share. Their arguments are pointers."""

from typing import Any

from gpmanifold._jit import subroutine
from gpmanifold._numerics.cholesky.simd import (
    LANES,
    PANEL,
    TILE,
    multiply_tile,
    solve_panel,
    solve_panel_transposed,
    subtract_lanes,
)
from gpmanifold._numerics.pointers import at, prefetch


@subroutine
def subtract_product(left: Any, stride: int, height: int, strip: Any, depth: int, into: Any, upcoming: Any) -> None:
    """`target[starts[i] + places[j]] -= (left @ strip)[i, j]` for ascending `places[:lanes]`.

    `left` is `height` by `depth`, with rows `stride` apart. The TILE rows in front of `strip` are scratch.
    `into` is (target, starts, places, lanes). `upcoming` is (source, offsets, count): the cache lines of the next
    strip, which are fetched a few at a time behind the arithmetic.
    """
    target, starts, places, lanes = into
    source, offsets, waiting = upcoming
    fetched, pace = 0, waiting * TILE // height + 1 if waiting else 0
    product = at(strip, -TILE * LANES)
    adjacent = lanes == LANES and places[LANES - 1] - places[0] == LANES - 1
    for top in range(0, height, TILE):
        count = min(TILE, height - top)
        for i in range(count):
            prefetch(target, starts[top + i] + places[lanes - 1])
        for k in range(fetched, min(fetched + pace, waiting)):
            prefetch(source, offsets[k])
        fetched += pace
        multiply_tile(at(left, top * stride), stride, count, strip, depth, product)
        for i in range(count):
            row, line = at(product, i * LANES), at(target, starts[top + i])
            if adjacent:
                subtract_lanes(row, at(line, places[0]))
            elif lanes == LANES:
                for j in range(LANES):
                    line[places[j]] -= row[j]
            else:
                for j in range(lanes):
                    line[places[j]] -= row[j]


@subroutine
def solve_triangle(block: Any, stride: int, width: int, counting: Any, x: Any, count: int) -> None:
    """x ← L⁻¹ x for the triangle of a block. x has `count` columns and the block's stride; `counting` is 0, 1, ..."""
    for first in range(0, count, 2 * LANES):
        lanes = min(2 * LANES, count - first)
        for j in range(0, width, PANEL):
            panel = at(block, j * stride + j)
            solve_panel(panel, stride, width - j, at(counting, j), width - j, at(x, first), stride, lanes)


@subroutine
def solve_triangle_transposed(block: Any, stride: int, width: int, counting: Any, x: Any, count: int) -> None:
    """x ← L⁻ᵀ x, likewise."""
    for first in range(0, count, 2 * LANES):
        lanes = min(2 * LANES, count - first)
        for j in range((width - 1) // PANEL * PANEL, -1, -PANEL):
            panel = at(block, j * stride + j)
            solve_panel_transposed(panel, stride, width - j, at(counting, j), width - j, at(x, first), stride, lanes)


@subroutine
def search(values: Any, low: int, high: int, wanted: int) -> int:
    """The first place in the ascending `values[low:high]` that holds at least `wanted`, or `high`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low
