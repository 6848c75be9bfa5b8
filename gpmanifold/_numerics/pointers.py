"""Pointers and prefetching for numba's compiled loops. No address is checked."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # Its annotations count the typing context, which callers do not pass.
INT = ir.IntType(32)
_CACHE_LINE = 64  # Bytes.


def aligned(size: int, dtype: Any = np.float64) -> np.ndarray:
    """An uninitialised array that starts on a cache line."""
    itemsize = np.dtype(dtype).itemsize
    buffer = np.empty(size + _CACHE_LINE // itemsize, dtype)
    return buffer[-buffer.ctypes.data % _CACHE_LINE // itemsize :][:size]


def emit_address(context: Any, builder: Any, kind: Any, source: Any, offset: Any) -> Any:
    """Emit LLVM code for the address `offset` numbers into an array, or past a pointer, and return that address."""
    if isinstance(kind, types.Array):
        source = builder.extract_value(source, context.data_model_manager[kind].get_field_position("data"))
    return builder.gep(source, [offset])


def emit_prefetch(builder: Any, address: Any) -> None:
    """Emit an LLVM instruction that starts to bring `address` into the cache."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), INT(0), INT(3), INT(1)])  # Data, to be read.


@intrinsic
def at(_: Any, source: Any, offset: Any) -> Any:
    """A pointer into an array, or past another pointer. Indexing it skips the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_address(context, builder, source, *arguments)

    return types.CPointer(source.dtype)(source, types.int64), generate


@intrinsic
def prefetch(_: Any, source: Any, offset: Any) -> Any:
    """Start to bring `source[offset]` into the cache. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, emit_address(context, builder, source, *arguments))

    return types.void(source, types.int64), generate
