"""A Kalman filter that takes one row at a time, and the backward pass that differentiates it.

At each step the state moves as x ← A x + w, where A is diagonal and w has the covariance Q S. S is block-diagonal with
a block for each term, and A and Q are constant within a block. Row i observes zᵢᵀx with the noise dᵢ. With P the
covariance of the state given the rows before it, the row has

    the pivot fᵢ = zᵢᵀ P zᵢ + dᵢ,   the gain gᵢ = P zᵢ / fᵢ,   and leaves P − fᵢ gᵢ gᵢᵀ.

This is the LDLᵀ factorisation of K in the order of time, so log |det K| = Σ log |fᵢ|. Neither S nor Q is ever inverted,
so both may be singular, and the noise may be zero or negative.

Let N be the gradient of log det K in P. It is 0 at the end. Going back over a row, it becomes
(I − gᵢzᵢᵀ)ᵀ N (I − gᵢzᵢᵀ) + zᵢzᵢᵀ / fᵢ, and going back over a move, A N A. On the way it gives (K⁻¹)ᵢᵢ = 1 / fᵢ +
gᵢᵀ N gᵢ, and by the chain rule through P ← A P A + Q S, the gradients in A, Q and S.

A place that is not in the state enters only by its covariances k with those that are. Given the rows so far, the field
there has the covariance C k with the state, and has lost the variance kᵀ E k. A row takes gᵢ hᵀ from C and adds
h hᵀ / fᵢ to E, where h = Cᵀzᵢ. The later rows explain a further (C k)ᵀ N (C k).

Only the gains are kept for every row. P and N are kept once in each *segment* of steps, and computed again within it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpmanifold._jit import jit

_compiled = jit(error_model="numpy", fastmath={"contract", "reassoc"})
# The updates of this many rows are applied together, so that a matrix is read once for all of them.
_BATCH = 4
# The matrices of a segment hold about this many numbers, which fit in a processor's cache.
_SEGMENT_ENTRIES = 2**20


class StateModel(NamedTuple):
    """The rows in the order of time, and the moves between them. The last step has no rows and no move."""

    starts: np.ndarray  # The first row of each step, and the number of rows.
    indptr: np.ndarray  # With the next two, the vectors z as compressed rows.
    columns: np.ndarray
    values: np.ndarray
    owners: np.ndarray  # The term of each entry of the state.
    carry: np.ndarray  # A for the move into each step, (steps, terms).
    innovation: np.ndarray  # Q, likewise.


class Gradients(NamedTuple):
    """The gradients of log det K."""

    noise: np.ndarray  # diag K⁻¹
    space: np.ndarray  # In S. Only its diagonal blocks mean something.
    carry: np.ndarray  # (steps, terms)
    innovation: np.ndarray


class Smoothing(NamedTuple):
    """What posterior variances need after the rows of one step. C and E take k in the basis that was asked for."""

    cross: np.ndarray  # C
    explained: np.ndarray  # E
    later: np.ndarray  # N, after the move into the next step.


@_compiled
def _move(model: StateModel, step: int, matrix: np.ndarray, added: np.ndarray, share: float) -> None:
    """matrix ← A matrix A + share Q added."""
    carry = model.carry[step][model.owners]
    for row in range(len(matrix)):
        target, source, innovation = matrix[row], added[row], share * model.innovation[step, model.owners[row]]
        for column in range(len(target)):
            target[column] = carry[row] * carry[column] * target[column] + innovation * source[column]


@_compiled
def _subtract_batch(matrix: np.ndarray, left: np.ndarray, right: np.ndarray, count: int) -> None:
    """matrix ← matrix − leftᵀ right, for the first `count` of their four rows."""
    left[count:] = 0.0
    first, second, third, fourth = right[0], right[1], right[2], right[3]
    for row in range(len(matrix)):
        target, a, b, c, d = matrix[row], left[0, row], left[1, row], left[2, row], left[3, row]
        for column in range(len(target)):
            target[column] -= a * first[column] + b * second[column] + c * third[column] + d * fourth[column]


@_compiled
def _observe(model: StateModel, row: int, vector: np.ndarray) -> float:
    """zᵀ vector."""
    total = 0.0
    for entry in range(model.indptr[row], model.indptr[row + 1]):
        total += model.values[entry] * vector[model.columns[entry]]
    return total


@_compiled
def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@_compiled
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@_compiled
def _observe_batch(
    model: StateModel, row: int, matrix: np.ndarray, left: np.ndarray, right: np.ndarray, count: int
) -> None:
    """right[count] ← zᵀ (matrix − leftᵀ right), for the `count` updates that are still to be applied."""
    result = right[count]
    result[:] = 0.0
    for entry in range(model.indptr[row], model.indptr[row + 1]):
        _add(result, model.values[entry], matrix[model.columns[entry]])
    for earlier in range(count):
        _add(result, -_observe(model, row, left[earlier]), right[earlier])


@_compiled
def _filter(
    model: StateModel,
    first: int,
    last: int,
    space: np.ndarray,
    noise: np.ndarray,
    covariance: np.ndarray,
    gains: np.ndarray,
    pivots: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Take `covariance` through these steps, and write the gains and pivots of their rows, counted from the first.

    If `kept` has room, it gets the covariance before each move.
    """
    size, offset = len(covariance), model.starts[first]
    left, right = np.zeros((_BATCH, size)), np.zeros((_BATCH, size))
    for step in range(first, last):
        if len(kept):
            kept[step - first] = 0.0
            _add(kept[step - first].ravel(), 1.0, covariance.ravel())
        _move(model, step, covariance, space, 1.0)
        for start in range(model.starts[step], model.starts[step + 1], _BATCH):
            count = min(_BATCH, model.starts[step + 1] - start)
            for number in range(count):
                row = start + number
                _observe_batch(model, row, covariance, left, right, number)
                pivots[row - offset] = pivot = _observe(model, row, right[number]) + noise[row]
                gain, product, reciprocal = gains[row - offset], right[number], 1 / pivot
                for index in range(size):
                    gain[index] = left[number, index] = product[index] * reciprocal
            _subtract_batch(covariance, left, right, count)


@_compiled
def _multiply_batch(matrix: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    """Each of the four rows of `products` ← matrix times that row of `vectors`."""
    first, second, third, fourth = vectors[0], vectors[1], vectors[2], vectors[3]
    for row in range(len(matrix)):
        source, a, b, c, d = matrix[row], 0.0, 0.0, 0.0, 0.0
        for column in range(len(source)):
            a += source[column] * first[column]
            b += source[column] * second[column]
            c += source[column] * third[column]
            d += source[column] * fourth[column]
        products[0, row], products[1, row], products[2, row], products[3, row] = a, b, c, d


@_compiled
def _go_back(
    model: StateModel,
    first: int,
    last: int,
    gains: np.ndarray,
    pivots: np.ndarray,
    later: np.ndarray,
    diagonal: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Take N, which is `later`, back through these steps, and write diag K⁻¹. `kept` gets N after each move."""
    size = len(later)
    vectors, products = np.zeros((_BATCH, size)), np.zeros((_BATCH, size))
    for step in range(last - 1, first - 1, -1):
        for end in range(model.starts[step + 1], model.starts[step], -_BATCH):
            count = min(_BATCH, end - model.starts[step])
            for number in range(count):
                vectors[number] = 0.0
                _add(vectors[number], 1.0, gains[end - 1 - number])
            _multiply_batch(later, vectors, products)
            for number in range(count):
                row, product = end - 1 - number, products[number]
                diagonal[row] = 1 / pivots[row] + _dot(product, vectors[number])
                # The row changes N by −z uᵀ − u zᵀ, where u = N g − z (K⁻¹)ᵢᵢ / 2.
                for entry in range(model.indptr[row], model.indptr[row + 1]):
                    product[model.columns[entry]] -= model.values[entry] * diagonal[row] / 2
                for entry in range(model.indptr[row], model.indptr[row + 1]):
                    column, value = model.columns[entry], model.values[entry]
                    _add(later[column], -value, product)
                    for index in range(size):
                        later[index, column] -= value * product[index]
                for other in range(number + 1, count):
                    along = _dot(product, vectors[other])
                    _add(products[other], -_observe(model, row, vectors[other]), product)
                    for entry in range(model.indptr[row], model.indptr[row + 1]):
                        products[other, model.columns[entry]] -= model.values[entry] * along
        kept[step - first] = 0.0
        _add(kept[step - first].ravel(), 1.0, later.ravel())
        _move(model, step, later, later, 0.0)


@_compiled
def _follow_other_places(
    model: StateModel,
    first: int,
    last: int,
    gains: np.ndarray,
    pivots: np.ndarray,
    basis: np.ndarray,
    cross: np.ndarray,
    explained: np.ndarray,
) -> None:
    """Take C and E through these steps."""
    size = len(cross)
    left, right, scaled = np.zeros((_BATCH, size)), np.zeros((_BATCH, size)), np.zeros((_BATCH, size))
    for step in range(first, last):
        _move(model, step, cross, basis, 1.0)
        _move(model, step, explained, basis, 0.0)
        for start in range(model.starts[step], model.starts[step + 1], _BATCH):
            count = min(_BATCH, model.starts[step + 1] - start)
            for number in range(count):
                row = start + number
                _observe_batch(model, row, cross, left, right, number)
                for index in range(size):
                    left[number, index], scaled[number, index] = gains[row, index], -right[number, index] / pivots[row]
            _subtract_batch(cross, left, right, count)
            _subtract_batch(explained, scaled, right, count)


@_compiled
def _scale_states(model: StateModel, step: int, states: np.ndarray) -> None:
    for state in states:
        for index in range(len(state)):
            state[index] *= model.carry[step, model.owners[index]]


@_compiled
def _solve(model: StateModel, gains: np.ndarray, pivots: np.ndarray, columns: np.ndarray) -> None:
    """columns ← K⁻¹ columns: forwards to their errors of prediction, and backwards by the transpose of that."""
    steps, count = len(model.carry), columns.shape[1]
    states = np.zeros((count, gains.shape[1]))
    for step in range(steps):
        _scale_states(model, step, states)
        for row in range(model.starts[step], model.starts[step + 1]):
            for column in range(count):
                columns[row, column] -= _observe(model, row, states[column])
                _add(states[column], columns[row, column], gains[row])
    states[:] = 0.0
    for step in range(steps - 1, -1, -1):
        for row in range(model.starts[step + 1] - 1, model.starts[step] - 1, -1):
            for column in range(count):
                columns[row, column] = weight = columns[row, column] / pivots[row] - _dot(gains[row], states[column])
                for entry in range(model.indptr[row], model.indptr[row + 1]):
                    states[column, model.columns[entry]] += model.values[entry] * weight
        _scale_states(model, step, states)


class Filter:
    """The factorisation of K for one model, with S as `space`. All rows are in the model's order."""

    def __init__(self, model: StateModel, space: np.ndarray, noise: np.ndarray) -> None:
        self._model, self._space, self._noise = model, space, noise
        size, steps = len(space), len(model.carry)
        length = max(math.isqrt(steps), _SEGMENT_ENTRIES // size**2)
        self._segments = list(pairwise([*range(0, steps, length), steps]))
        self._gains, self.pivots = np.empty((len(noise), size)), np.empty(len(noise))
        self._covariances = []  # P before each segment.
        covariance, nothing = np.zeros((size, size)), np.empty((0, size, size))
        for first, last in self._segments:
            self._covariances.append(covariance.copy())
            rows = slice(model.starts[first], model.starts[last])
            _filter(model, first, last, space, noise, covariance, self._gains[rows], self.pivots[rows], nothing)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """K⁻¹ columns."""
        solution = np.array(columns, dtype=np.float64, order="C")
        _solve(self._model, self._gains, self.pivots, solution)
        return solution

    def _covariances_within(self, segment: int) -> np.ndarray:
        """P before each move of a segment."""
        (first, last), model, size = self._segments[segment], self._model, len(self._space)
        rows, kept = model.starts[last] - model.starts[first], np.empty((last - first, size, size))
        covariance, gains, pivots = self._covariances[segment].copy(), np.empty((rows, size)), np.empty(rows)
        _filter(model, first, last, self._space, self._noise, covariance, gains, pivots, kept)
        return kept

    def _later_within(self, segment: int, later: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """N after each move of a segment. `later` goes from N after the segment to N before it."""
        first, last = self._segments[segment]
        kept = np.empty((last - first, *later.shape))
        _go_back(self._model, first, last, self._gains, self.pivots, later, diagonal, kept)
        return kept

    def _backward(self, diagonal: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the last segment to the first: its number, N after it, and N after each of its moves."""
        later = np.zeros(self._space.shape)
        for segment in reversed(range(len(self._segments))):
            yield segment, later.copy(), self._later_within(segment, later, diagonal)

    @cached_property
    def gradients(self) -> Gradients:
        model = self._model
        diagonal, in_space = np.empty(len(self._noise)), np.zeros(self._space.shape)
        in_carry, in_innovation = np.zeros((2, *model.carry.shape))
        term_starts = np.flatnonzero(np.diff(model.owners, prepend=-1))
        for segment, _, later in self._backward(diagonal):
            steps = slice(*self._segments[segment])
            carry, innovation = model.carry[steps][:, model.owners], model.innovation[steps][:, model.owners]
            in_space += np.einsum("sr,src->rc", innovation, later)
            in_innovation[steps] = np.add.reduceat(np.einsum("src,rc->sr", later, self._space), term_starts, axis=1)
            later *= self._covariances_within(segment)
            in_carry[steps] = 2 * np.add.reduceat(np.einsum("src,sc->sr", later, carry), term_starts, axis=1)
        return Gradients(diagonal, in_space, in_carry, in_innovation)

    @cached_property
    def _later_after_segments(self) -> dict[int, np.ndarray]:
        return {segment: after for segment, after, _ in self._backward(np.empty(len(self._noise)))}

    def smoothing(self, steps: np.ndarray, basis: np.ndarray) -> Iterator[Smoothing]:
        """The matrices after each of these rising steps, which the next one overwrites.

        `basis` is orthogonal, with the blocks of S. If it holds their eigenvectors, the large entries of E meet only
        small ones of k, and no digits are lost where S is nearly singular.
        """
        cross, explained = np.zeros((2, *basis.shape))
        diagonal, done, segment, first, last = np.empty(len(self._noise)), 0, -1, 0, 0
        for step in steps.tolist():
            _follow_other_places(self._model, done, step + 1, self._gains, self.pivots, basis, cross, explained)
            done = step + 1
            if done >= last:
                segment = done // self._segments[0][1]
                first, last = self._segments[segment]
                later = self._later_within(segment, self._later_after_segments[segment].copy(), diagonal)
            yield Smoothing(cross, explained, later[done - first])
