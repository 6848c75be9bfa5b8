"""The innermost loops, written as LLVM vectors because numba neither vectorises them nor keeps them in registers.

They stand in for BLAS, whose calls cost more than most blocks do, and whose own threads would compete with ours.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpmanifold._numerics.pointers import INT, emit_prefetch, intrinsic

# The columns of a strip. A row of it is then one cache line.
LANES = 8
# The rows of a product that are held at once. They take twelve of the sixteen AVX registers.
TILE = 6
# The columns of L that a triangular sweep takes at once. Their rows of x must fit in the registers.
PANEL = 4

# How far ahead a sweep prefetches L and the right-hand sides: in time to arrive, and not so early as to be evicted.
_ENTRIES_AHEAD = 256
_ROWS_AHEAD = 12
_INDEX = ir.IntType(64)
_DOUBLE = ir.DoubleType()
_DOUBLES = types.CPointer(types.float64)
_INTS = types.CPointer(types.int32)


class _Code:
    """Shorthand for emitting arithmetic on vectors of `lanes` doubles."""

    def __init__(self, builder: Any, lanes: int = LANES) -> None:
        self.builder = builder
        self.lanes = lanes
        self.vector = ir.VectorType(_DOUBLE, lanes)

    def at(self, pointer: Any, index: Any, stride: Any = None) -> Any:
        index = _INDEX(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [index if stride is None else self.builder.mul(index, stride)])

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self.vector.as_pointer()), align=8)

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.vector(ir.Undefined), scalar, INT(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(INT, self.lanes)(None))

    def add_product(self, total: Any, scalar: Any, vector: Any, *, subtract: bool = False) -> Any:
        """`total ± *scalar * vector`, fused where the processor can."""
        product = self.builder.fmul(self.broadcast(self.builder.load(scalar)), vector, flags=["contract"])
        return (self.builder.fsub if subtract else self.builder.fadd)(total, product, flags=["contract"])

    def variables(self, values: Sequence[Any]) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, value) for value in values]

    @contextmanager
    def loop(self, start: int, stop: Any) -> Iterator[Any]:
        with cgutils.for_range(self.builder, stop, start=_INDEX(start)) as loop:
            yield loop.index


def _specialise(builder: Any, value: Any, sizes: Sequence[int], emit: Callable[[int], None]) -> None:
    """Branch to the code for the first of the descending `sizes` that `value` reaches, or else for the last."""
    if len(sizes) == 1:
        emit(sizes[0])
        return
    with builder.if_else(builder.icmp_signed(">=", value, _INDEX(sizes[0]))) as (then, otherwise):
        with then:
            emit(sizes[0])
        with otherwise:
            _specialise(builder, value, sizes[1:], emit)


@intrinsic
def copy_lanes(_: Any, source: Any, target: Any) -> Any:
    """`target[:LANES] = source[:LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(builder)
        code.store(code.load(arguments[0]), arguments[1])

    return types.void(_DOUBLES, _DOUBLES), generate


@intrinsic
def subtract_lanes(_: Any, source: Any, target: Any) -> Any:
    """`target[:LANES] -= source[:LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(builder)
        code.store(builder.fsub(code.load(arguments[1]), code.load(arguments[0])), arguments[1])

    return types.void(_DOUBLES, _DOUBLES), generate


@intrinsic
def multiply_tile(_: Any, left: Any, stride: Any, height: Any, strip: Any, depth: Any, product: Any) -> Any:
    """`product = left[:min(height, TILE), :depth] @ strip`. Rows of `strip` and `product` hold LANES numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, stride, height, strip, depth, product = arguments
        code = _Code(builder)

        def emit(count: int) -> None:
            rows = [code.at(left, i, stride) for i in range(count)]
            totals = code.variables([code.vector(None)] * count)
            with code.loop(0, depth) as k:
                right = code.load(code.at(strip, k, _INDEX(LANES)))
                for row, total in zip(rows, totals, strict=True):
                    builder.store(code.add_product(builder.load(total), code.at(row, k), right), total)
            for i, total in enumerate(totals):
                code.store(builder.load(total), code.at(product, i * LANES))

        _specialise(builder, height, range(TILE, 0, -1), emit)

    return types.void(_DOUBLES, types.int64, types.int64, _DOUBLES, types.int64, _DOUBLES), generate


def _emit_panel(code: _Code, width: int, arguments: Sequence[Any], *, solve: bool, transposed: bool) -> None:
    """Apply `width` columns of L to `code.lanes` columns of x, with the rows of x that they own in registers."""
    builder = code.builder
    panel, stride, _, rows, height, x, x_stride, _ = arguments
    columns = [code.at(panel, j, stride) for j in range(width)]

    def row_of_x(i: Any) -> Any:
        return code.at(x, builder.sext(builder.load(code.at(rows, i)), _INDEX), x_stride)

    def triangle(values: Sequence[Any]) -> list[Any]:
        """The panel's own rows of x, after its triangle has been applied or solved with."""
        result = list(values)
        for j in reversed(range(width)) if transposed else range(width):
            pivot = builder.load(code.at(columns[j], j))
            total = values[j] if solve else builder.fmul(values[j], code.broadcast(pivot))
            for i in range(j + 1, width) if transposed else range(j):
                entry = code.at(columns[min(i, j)], max(i, j))
                total = code.add_product(total, entry, (result if solve else values)[i], subtract=solve)
            result[j] = builder.fmul(total, code.broadcast(builder.fdiv(_DOUBLE(1), pivot))) if solve else total
        return result

    # The processor cannot foresee short columns, least of all backwards: prefetch at the pace of the sweep.
    direction = -1 if solve == transposed else 1
    ahead = code.at(code.at(panel, width if direction > 0 else 0, stride), direction * _ENTRIES_AHEAD)
    for entry in range(0, width * width, LANES):
        emit_prefetch(builder, code.at(ahead, direction * entry))
    first = row_of_x(0)
    for j in range(width):
        for lane in range(0, code.lanes, LANES):
            emit_prefetch(builder, code.at(code.at(first, j + direction * _ROWS_AHEAD, x_stride), lane))

    places = [code.at(first, j, x_stride) for j in range(width)]
    own = [code.load(place) for place in places]
    if transposed:
        totals = code.variables(own if solve else triangle(own))
        with code.loop(width, height) as i:
            emit_prefetch(builder, code.at(ahead, i, _INDEX(direction * width)))
            other = code.load(row_of_x(i))
            for column, total in zip(columns, totals, strict=True):
                builder.store(code.add_product(builder.load(total), code.at(column, i), other, subtract=solve), total)
        own = [builder.load(total) for total in totals]
        result = triangle(own) if solve else own
    else:
        result = triangle(own)
        with code.loop(width, height) as i:
            emit_prefetch(builder, code.at(ahead, i, _INDEX(direction * width)))
            place = row_of_x(i)
            other = code.load(place)
            for column, value in zip(columns, result if solve else own, strict=True):
                other = code.add_product(other, code.at(column, i), value, subtract=solve)
            code.store(other, place)
    for value, place in zip(result, places, strict=True):
        code.store(value, place)


def _panel_step(*, solve: bool, transposed: bool) -> Any:
    """One step of a sweep: the first `min(width, PANEL)` columns of a trapezoid of L, on `count` columns of x.

    `panel` points at the diagonal, columns lie `stride` apart, and `rows[:height]` are their rows in x.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        panel, stride, width, rows, height, x, x_stride, count = arguments

        def emit_width(columns: int) -> None:
            (done,) = _Code(builder).variables([_INDEX(0)])
            again, finished = builder.append_basic_block(), builder.append_basic_block()
            builder.branch(again)
            builder.position_at_end(again)
            start = builder.load(done)

            def emit_lanes(lanes: int) -> None:
                shifted = (panel, stride, width, rows, height, builder.gep(x, [start]), x_stride, count)
                _emit_panel(_Code(builder, lanes), columns, shifted, solve=solve, transposed=transposed)
                builder.store(builder.add(start, _INDEX(lanes)), done)

            # A narrow panel leaves registers free for more columns of x.
            choices = (16, 8, 4, 1) if columns <= 2 else (8, 4, 1)
            _specialise(builder, builder.sub(count, start), choices, emit_lanes)
            builder.cbranch(builder.icmp_signed("<", builder.load(done), count), again, finished)
            builder.position_at_end(finished)

        _specialise(builder, width, range(PANEL, 0, -1), emit_width)

    @intrinsic
    def step(
        _: Any, panel: Any, stride: Any, width: Any, rows: Any, height: Any, x: Any, x_stride: Any, count: Any
    ) -> Any:
        index = types.int64
        return types.void(_DOUBLES, index, index, _INTS, index, _DOUBLES, index, index), generate

    return step


solve_panel = _panel_step(solve=True, transposed=False)
solve_panel_transposed = _panel_step(solve=True, transposed=True)
multiply_panel = _panel_step(solve=False, transposed=False)
multiply_panel_transposed = _panel_step(solve=False, transposed=True)
