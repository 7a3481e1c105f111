"""Several float32 values as one machine vector, for Numba kernels.

These intrinsics state the vector outright, so speed does not hang on the auto-vectoriser; LLVM
splits it to fit the processor. Arrays are C-contiguous, and `start` counts their elements as if
they were flat. Nothing checks bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE = 16  # values in a cache line
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)

Width = tuple[bool, ...]


def width(count: int) -> Width:
    """Return a token whose type, and so the kernel compiled for it, knows the number of lanes."""
    return (False,) * count


def aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate float32 values that start on a cache line."""
    return _aligned(np.zeros(math.prod(shape) + LINE, np.float32), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    """Do the same, but leave the values undefined."""
    return _aligned(np.empty(math.prod(shape) + LINE, np.float32), shape)


def _aligned(spare: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = -spare.ctypes.data // 4 % LINE
    return spare[start : start + math.prod(shape)].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.FloatType(), lanes.count))


def _emit(body: Callable[..., Any]) -> Any:
    """Adapt ``body(builder, *values)``, which gets each array as a pointer to its data."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, args, strict=True)
        ]
        result = body(builder, *values)
        return context.get_dummy_value() if signature.return_type == types.none else result

    return emit


def _pointer(builder: Any, data: Any, start: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _as_vector(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(vector(ir.Undefined), value, _INT32(0))
    everywhere = ir.VectorType(_INT32, vector.count)([0] * vector.count)
    return builder.shuffle_vector(first, first, everywhere)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in args])
    name = f"llvm.{name}.v{args[0].type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args, fastmath=("nnan", "nsz"))


def _lane_by_lane(operation: Callable[..., Any]) -> Any:
    """Make an intrinsic of a vector, and a vector or scalar."""

    def typed(_typing: Any, vector: Any, other: Any) -> Any:
        kind = other if isinstance(other, _Lanes) else types.float32
        return vector(vector, kind), _emit(
            lambda b, x, y: operation(b, x, _as_vector(b, y, x.type))
        )

    return intrinsic(typed)


add = _lane_by_lane(lambda b, x, y: b.fadd(x, y, flags=("contract",)))
minus = _lane_by_lane(lambda b, x, y: b.fsub(x, y))
times = _lane_by_lane(lambda b, x, y: b.fmul(x, y, flags=("contract",)))
over = _lane_by_lane(lambda b, x, y: b.fdiv(x, y))
minimum = _lane_by_lane(lambda b, x, y: _call(b, "minnum", x.type, x, y))
maximum = _lane_by_lane(lambda b, x, y: _call(b, "maxnum", x.type, x, y))
zero_above = _lane_by_lane(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x.type(None), x))


@intrinsic
def absolute(_typing: Any, vector: Any) -> Any:
    """Drop each lane's sign."""
    return vector(vector), _emit(lambda b, x: _call(b, "fabs", x.type, x))


@intrinsic
def floor(_typing: Any, vector: Any) -> Any:
    """Round each lane down."""
    return vector(vector), _emit(lambda b, x: _call(b, "floor", x.type, x))


@intrinsic
def where_above(_typing: Any, vector: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """Choose lanes from `then` where a vector exceeds another, and else from `otherwise`."""
    signature = vector(vector, other, then, otherwise)
    return signature, _emit(lambda b, x, y, p, q: b.select(b.fcmp_ordered(">", x, y), p, q))


@intrinsic
def filled(_typing: Any, value: Any, like: Any) -> Any:
    """Return a vector with one value in every lane."""
    vector = ir.VectorType(ir.FloatType(), like.count)
    return _Lanes(like.count)(types.float32, like), _emit(lambda b, x, _: _as_vector(b, x, vector))


@intrinsic
def zeros(_typing: Any, like: Any) -> Any:
    """Return a vector of zeros."""
    vector = ir.VectorType(ir.FloatType(), like.count)
    return _Lanes(like.count)(like), _emit(lambda _builder, _like: vector(None))


@intrinsic
def load(_typing: Any, values: Any, start: Any, like: Any) -> Any:
    """Return the vector at `start`."""
    vector = ir.VectorType(ir.FloatType(), like.count)

    def body(builder: Any, data: Any, start: Any, _like: Any) -> Any:
        return builder.load(_pointer(builder, data, start, vector), align=4, typ=vector)

    return _Lanes(like.count)(values, types.intp, like), _emit(body)


@intrinsic
def store(_typing: Any, values: Any, start: Any, vector: Any) -> Any:
    """Write the vector at `start`."""

    def body(builder: Any, data: Any, start: Any, vector: Any) -> None:
        builder.store(vector, _pointer(builder, data, start, vector.type), align=4)

    return types.none(values, types.intp, vector), _emit(body)


@intrinsic
def store_whole(_typing: Any, values: Any, start: Any, vector: Any) -> Any:
    """Write the vector's whole parts to an int32 array, at `start`."""

    def body(builder: Any, data: Any, start: Any, vector: Any) -> None:
        whole = builder.fptosi(vector, ir.VectorType(_INT32, vector.type.count))
        builder.store(whole, _pointer(builder, data, start, whole.type), align=4)

    return types.none(values, types.intp, vector), _emit(body)


def _across_lanes(operation: Callable[..., Any]) -> Any:
    """Make an intrinsic that reduces a vector, whose width is a power of two, to a scalar."""

    def body(builder: Any, x: Any) -> Any:
        # By halves, which LLVM's own reduction does not do.
        while (half := x.type.count // 2) > 0:
            low, high = (
                builder.shuffle_vector(x, x, ir.VectorType(_INT32, half)([*range(at, at + half)]))
                for at in (0, half)
            )
            x = operation(builder, low, high)
        return builder.extract_element(x, _INT32(0))

    def typed(_typing: Any, vector: Any) -> Any:
        return types.float32(vector), _emit(body)

    return intrinsic(typed)


largest = _across_lanes(lambda b, x, y: _call(b, "maxnum", x.type, x, y))
total = _across_lanes(lambda b, x, y: b.fadd(x, y))


@intrinsic
def lane(_typing: Any, vector: Any, place: Any) -> Any:
    """Return one lane."""
    return types.float32(vector, types.int32), _emit(lambda b, x, at: b.extract_element(x, at))


@intrinsic
def with_lane(_typing: Any, vector: Any, place: Any, value: Any) -> Any:
    """Return the vector with one lane replaced."""
    signature = vector(vector, types.int32, types.float32)
    return signature, _emit(lambda b, x, at, value: b.insert_element(x, value, at))


@intrinsic
def item(_typing: Any, values: Any, start: Any) -> Any:
    """Return an element of an array of any type, with no test for a negative index."""
    return values.dtype(values, types.intp), _emit(lambda b, data, at: b.load(b.gep(data, [at])))


@intrinsic
def above(_typing: Any, vector: Any, other: Any) -> Any:
    """Return a bit for each of up to 64 lanes that exceeds a vector or scalar."""

    def body(builder: Any, x: Any, y: Any) -> Any:
        exceeds = builder.fcmp_ordered(">", x, _as_vector(builder, y, x.type))
        return builder.zext(builder.bitcast(exceeds, ir.IntType(x.type.count)), _INT64)

    return types.uint64(vector, other if isinstance(other, _Lanes) else types.float32), _emit(body)


@intrinsic
def lowest_bit(_typing: Any, bits: Any) -> Any:
    """Return the place of the lowest set bit, of which there must be one."""
    return types.uint64(types.uint64), _emit(lambda b, x: b.cttz(x, cgutils.true_bit))


@intrinsic
def prefetch(_typing: Any, values: Any, start: Any) -> Any:
    """Start bringing an element of an array of any type into the cache."""

    def body(builder: Any, data: Any, start: Any) -> None:
        address = _pointer(builder, data, start, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, all_levels, data_cache = _INT32(0), _INT32(3), _INT32(1)
        builder.call(function, [address, for_reading, all_levels, data_cache])

    return types.none(values, types.intp), _emit(body)
