"""Short vectors for numba, whose own loops over a sparse row do not vectorise.

They are plain LLVM vectors, which LLVM splits into whatever registers the CPU has. A vector is a block of
(height, lanes) numbers in row order. Both sizes must be known when compiling, so they travel in the type of an
argument: see `block_shape`. Arrays are contiguous, an index counts numbers from their start, and nothing is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from gpmanifold._numerics.pointers import INT, emit_address, intrinsic


def block_shape(height: int, lanes: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A value whose numba type holds both sizes."""
    return (0,) * height, (0,) * lanes


class Vector(types.Type):
    """The numba type of a vector."""

    def __init__(self, dtype: Any, height: int, lanes: int) -> None:
        self.dtype, self.height, self.lanes, self.size = dtype, height, lanes, height * lanes
        super().__init__(f"Vector({dtype}, {height}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, block: Vector) -> None:
        super().__init__(manager, block, ir.VectorType(manager.lookup(block.dtype).get_value_type(), block.size))


def _block(array: Any, shape: Any) -> Vector:
    """The type of a vector with the array's dtype and the sizes of a `block_shape`."""
    return Vector(array.dtype, len(shape[0]), len(shape[1]))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int = 0) -> Any:
    """The address given by an array and the index that follows it among the arguments."""
    index = context.cast(builder, arguments[first + 1], signature.args[first + 1], types.intp)
    return emit_address(context, builder, signature.args[first], arguments[first], index)


def _read(builder: Any, address: Any, element: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(element, count).as_pointer()), align=4)


def _write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    """The vector of the entries at `picks`, counted through `first` and then `second`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def _loader(pattern: Any) -> Any:
    """An intrinsic (array, index, shape) whose result has array[index + pattern(row, lane, lanes)] at (row, lane)."""

    @intrinsic
    def load(typing: Any, array: Any, index: Any, shape: Any) -> Any:
        block = _block(array, shape)
        picks = [pattern(row, lane, block.lanes) for row in range(block.height) for lane in range(block.lanes)]

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments)
            numbers = _read(builder, address, context.get_value_type(block.dtype), max(picks) + 1)
            return _shuffle(builder, numbers, numbers, picks)

        return block(array, index, shape), generate

    return load


load = _loader(lambda row, lane, lanes: row * lanes + lane)
load_per_row = _loader(lambda row, lane, lanes: row)
load_per_lane = _loader(lambda row, lane, lanes: lane)


@intrinsic
def gather(typing: Any, array: Any, index: Any, offsets: Any, start: Any, shape: Any) -> Any:
    """The block whose row r is at array[index + offsets[start + r] * lanes]."""
    block = _block(array, shape)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = _address(context, builder, signature, arguments)
        table = _address(context, builder, signature, arguments, 2)
        size = context.get_value_type(types.intp)
        rows = []
        for row in range(block.height):
            offset = builder.sext(builder.load(builder.gep(table, [size(row)])), size)
            address = builder.gep(base, [builder.mul(offset, size(block.lanes))])
            rows.append(_read(builder, address, context.get_value_type(block.dtype), block.lanes))
        while len(rows) > 1:
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [_shuffle(builder, upper, lower, range(2 * upper.type.count)) for upper, lower in pairs]
        return rows[0]

    return block(array, index, offsets, start, shape), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, block: Any) -> Any:
    """Write the block at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _write(builder, _address(context, builder, signature, arguments), arguments[2])

    return types.none(array, index, block), generate


@intrinsic
def add_lane_sums(typing: Any, array: Any, index: Any, block: Any) -> Any:
    """Add the sum of each lane to array[index + lane], which is float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums = builder.fpext(arguments[2], ir.VectorType(ir.DoubleType(), block.size))
        while (size := sums.type.count) > block.lanes:
            halves = (_shuffle(builder, sums, sums, range(start, start + size // 2)) for start in (0, size // 2))
            sums = builder.fadd(*halves)
        address = _address(context, builder, signature, arguments)
        _write(builder, address, builder.fadd(sums, _read(builder, address, ir.DoubleType(), block.lanes)))

    return types.none(array, index, block), generate


@intrinsic
def fill(typing: Any, array: Any, number: Any, shape: Any) -> Any:
    """A block of the array's dtype that holds `number` throughout."""
    block = _block(array, shape)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[1], number, block.dtype)
        single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, INT(0))
        return _shuffle(builder, single, single, [0] * block.size)

    return block(array, number, shape), generate


def _arithmetic(operation: str) -> Any:
    """An intrinsic that applies this LLVM operation to two vectors, entry by entry."""

    @intrinsic
    def combine(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, operation)(*arguments, flags=["contract"])  # Fused, where the CPU can.

        return first(first, second), generate

    return combine


add, subtract, multiply = _arithmetic("fadd"), _arithmetic("fsub"), _arithmetic("fmul")


@intrinsic
def swap_float_mode(typing: Any, keep: Any, switch_on: Any) -> Any:
    """Set this thread's x86 floating-point mode to `mode & keep | switch_on`, and return what it was.

    Other CPUs are left alone: it is x86 that slows down on denormal numbers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not builder.module.triple.startswith("x86_64"):
            return INT(0)
        mode = cgutils.alloca_once(builder, INT)
        pointer = builder.bitcast(mode, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [pointer])
        before = builder.load(mode)
        builder.store(builder.or_(builder.and_(before, arguments[0]), arguments[1]), mode)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [pointer])
        return before

    return types.int32(types.int32, types.int32), generate
