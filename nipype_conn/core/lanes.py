"""Sixteen float32 values as one machine vector, for Numba kernels.

These intrinsics state the vector outright, so speed does not hang on the auto-vectoriser; LLVM
splits it to fit the processor.
They check no bounds. Numba's disk cache does not notice edits to this file: after one, delete
the ``__pycache__`` folders of the kernels that use it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
_ROW_BYTES = 4 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)
_ROWS = types.Array(types.float32, 2, "C")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def empty_rows(count: int) -> np.ndarray:
    """Allocate (count, LANES) float32 values, each row on one cache line."""
    spare = np.empty((count + 1) * LANES, np.float32)
    start = -spare.ctypes.data % _ROW_BYTES // 4
    return spare[start : start + count * LANES].reshape(count, LANES)


def _row_pointer(context: Any, builder: Any, rows: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, rows).data
    first = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _spread(builder: Any, scalar: Any) -> Any:
    blank = _VECTOR(ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, LANES)([0] * LANES))


@intrinsic
def load(_typing: Any, rows: Any, row: Any) -> Any:
    """Return ``rows[row]``."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, *args), align=4, typ=_VECTOR)

    return _lanes(_ROWS, types.intp), emit


@intrinsic
def add(_typing: Any, vector: Any, scalar: Any) -> Any:
    """Return ``vector + scalar``."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], _spread(builder, args[1]))

    return _lanes(_lanes, types.float32), emit


@intrinsic
def lower(_typing: Any, rows: Any, row: Any, vector: Any) -> Any:
    """Set ``rows[row] = minimum(rows[row], vector)``; return whether any lane fell."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer = _row_pointer(context, builder, args[0], args[1])
        old = builder.load(pointer, align=4, typ=_VECTOR)
        # A select here would become a masked store, which stalls the next load of the row.
        kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        least = cgutils.get_or_insert_function(builder.module, kind, f"llvm.minnum.v{LANES}f32")
        builder.store(builder.call(least, [old, args[2]], fastmath=("nnan",)), pointer, align=4)
        fell = builder.bitcast(builder.fcmp_ordered("<", args[2], old), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", fell, fell.type(0))

    return types.boolean(_ROWS, types.intp, _lanes), emit


@intrinsic
def prefetch(_typing: Any, rows: Any, row: Any) -> Any:
    """Start bringing ``rows[row]`` into the cache."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address = builder.bitcast(_row_pointer(context, builder, *args), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, all_levels, data_cache = _INT32(1), _INT32(3), _INT32(1)
        builder.call(function, [address, for_writing, all_levels, data_cache])
        return context.get_dummy_value()

    return types.none(_ROWS, types.intp), emit
