"""The few LLVM instructions that Numba does not offer and vectorized loops need."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def wide_vectors(typing: Any) -> Any:
    """Let the calling kernel use 512-bit registers where they exist. LLVM stops at 256 bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(typing: Any, x: Any) -> Any:
    """A float's bits as an unsigned integer, which orders the floats >= 0 as they are ordered."""
    return (types.uint32 if x.bitwidth == 32 else types.uint64)(x), _reinterpret


@intrinsic
def from_bits(typing: Any, x: Any) -> Any:
    """The float64 with these bits."""
    return types.float64(types.uint64), _reinterpret


@intrinsic
def smaller(typing: Any, x: Any, y: Any) -> Any:
    """The smaller of two float64s. Unlike `min`, it vectorizes as a reduction."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double, double])
        minimum = cgutils.get_or_insert_function(builder.module, kind, "llvm.minnum.f64")
        return builder.call(minimum, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), emit


@intrinsic
def atomic_add(typing: Any, counters: Any, index: Any, amount: Any) -> Any:
    """`counters[index] += amount` on an int64 vector that other threads add to as well."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(counters)(context, builder, arguments[0])
        address = cgutils.get_item_pointer(context, builder, counters, array, [arguments[1]])
        return builder.atomic_rmw("add", address, arguments[2], "monotonic")

    return types.int64(counters, types.intp, types.int64), emit
