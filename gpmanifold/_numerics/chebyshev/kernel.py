"""The compiled loops: the recurrence itself, and the copies into and out of its order.

`state` is one flat array of up to four parts, `stride` apart, each (rows, lanes): the iterates of even and of odd
degree, the series so far, and the right-hand vectors of the moments.
"""

from typing import Any

import numpy as np

from gpmanifold._jit import kernel
from gpmanifold._numerics.chebyshev.simd import (
    add,
    add_lane_sums,
    fill,
    gather,
    load,
    load_per_lane,
    load_per_row,
    multiply,
    store,
    subtract,
    swap_float_mode,
)
from gpmanifold._numerics.pointers import prefetch

EVEN, ODD, SERIES, RIGHT = range(4)
# The bits "flush to zero" and "denormals are zero" of the x86 control register MXCSR.
_FLUSH_DENORMALS = 0x8040
# The copies jump about in memory, so they prefetch a row this many rows before they need it.
_ROWS_AHEAD = 16


def steps_for(degree: int) -> int:
    """The number of steps to take for `degree`. The sums are updated only at the steps 1, 4, 7 and so on."""
    return degree + (1 - degree) % 3


@kernel
def advance(
    widths: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    segments: np.ndarray,
    depth: int,
    spans: np.ndarray,
    first_phase: int,
    stop_phase: int,
    steps: int,
    state: np.ndarray,
    stride: int,
    weights: np.ndarray,
    moments: np.ndarray,
    shape: Any,
) -> None:
    """Run T[k] = 2 X T[k - 1] - T[k - 2], in place, over the segments spans[phase % 2] of each phase.

    Row k + 1 of `weights` and `moments` belongs to T[k]. Either may be empty, and is then left out.
    """
    height, lanes = len(shape[0]), len(shape[1])

    def take_step(source: int, target: int, width: int, value: int, offset: int) -> Any:
        """Three iterates of one slice, and where the next slice's values and offsets begin."""
        older, old = load(state, target, shape), load(state, source, shape)
        new = subtract(multiply(load_per_row(values, value, shape), old), older)
        value += height
        if height > 1 and width < 0:
            for _ in range(-width):
                neighbours = load(state, source + offsets[np.uintp(offset)] * lanes, shape)
                new = add(new, multiply(load_per_row(values, value, shape), neighbours))
                value, offset = value + height, offset + 1
        else:
            for _ in range(width):
                neighbours = gather(state, source, offsets, offset, shape)
                new = add(new, multiply(load_per_row(values, value, shape), neighbours))
                value, offset = value + height, offset + height
        return older, old, new, value, offset

    mode = swap_float_mode(-1, _FLUSH_DENORMALS)
    for phase in range(first_phase, stop_phase):
        for segment in range(spans[phase % 2, 0], spans[phase % 2, 1]):
            step = 1 + phase * depth + segments[segment, 0]
            if step < 1 or step > steps:
                continue
            start, stop = np.uint32(segments[segment, 1]), np.uint32(segments[segment, 2])
            value, offset = starts[start, 0], starts[start, 1]
            source, target = (1 - step % 2) * stride, step % 2 * stride
            if step % 3 != 1:
                for index in range(start, stop):
                    here = index * height * lanes
                    _, _, new, value, offset = take_step(source + here, target + here, widths[index], value, offset)
                    store(state, target + here, new)
                continue

            # A step has three iterates at hand, so only every third has to add to the sums.
            term = (step - 1) * lanes
            moment0 = moment1 = moment2 = fill(state, 0.0, shape)
            for index in range(start, stop):
                here = index * height * lanes
                older, old, new, value, offset = take_step(source + here, target + here, widths[index], value, offset)
                if step == 1:
                    new = multiply(new, fill(state, 0.5, shape))
                store(state, target + here, new)
                if weights.size:
                    terms = multiply(load_per_lane(weights, term, shape), older)
                    terms = add(terms, multiply(load_per_lane(weights, term + lanes, shape), old))
                    terms = add(terms, multiply(load_per_lane(weights, term + 2 * lanes, shape), new))
                    store(state, SERIES * stride + here, add(load(state, SERIES * stride + here, shape), terms))
                if moments.size:
                    right = load(state, RIGHT * stride + here, shape)
                    moment0 = add(moment0, multiply(right, older))
                    moment1 = add(moment1, multiply(right, old))
                    moment2 = add(moment2, multiply(right, new))
            if moments.size:
                add_lane_sums(moments, term, moment0)
                add_lane_sums(moments, term + lanes, moment1)
                add_lane_sums(moments, term + 2 * lanes, moment2)
    swap_float_mode(0, mode)


@kernel
def copy_in(vectors: np.ndarray, scales: np.ndarray, positions: np.ndarray, part: np.ndarray) -> None:
    """part[positions] = vectors * scales."""
    for row in range(len(positions)):
        position, later = positions[row], positions[min(row + _ROWS_AHEAD, len(positions) - 1)]
        prefetch(part, later * part.shape[1])
        prefetch(part, (later + 1) * part.shape[1] - 1)
        for column in range(vectors.shape[1]):
            part[position, column] = vectors[row, column] * scales[column]


@kernel
def copy_out(vectors: np.ndarray, scales: np.ndarray, positions: np.ndarray, part: np.ndarray) -> None:
    """vectors[:] = part[positions] * scales."""
    for row in range(len(positions)):
        position, later = positions[row], positions[min(row + _ROWS_AHEAD, len(positions) - 1)]
        prefetch(part, later * part.shape[1])
        prefetch(part, (later + 1) * part.shape[1] - 1)
        for column in range(vectors.shape[1]):
            vectors[row, column] = part[position, column] * scales[column]


@kernel
def find_peaks(vectors: np.ndarray, peaks: np.ndarray) -> None:
    """Raise `peaks` to the largest magnitude in each column."""
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            if abs(vectors[row, column]) > peaks[column]:
                peaks[column] = abs(vectors[row, column])
