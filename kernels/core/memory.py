"""Access to memory by address from kernels, and prefetch hints."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from kernels.core.jit import Array, kernel

CACHE_LINE = 64  # bytes
# The arguments of llvm.prefetch.
_READ_ACCESS = 0
_MAX_LOCALITY = 3
_DATA_CACHE = 1


@intrinsic
def view_array(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Return an array of `shape` and `dtype` at `address`, whose owner must keep it alive."""
    value_type = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(value_type.dtype)
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(value_type)(context, builder)
        data = builder.inttoptr(arguments[0], item.as_pointer())
        populate_array(array, data, lengths, strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()

    return value_type(types.int64, types.UniTuple(types.intp, len(shape)), dtype), generate


@intrinsic
def _prefetch_line(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, value_type, "llvm.prefetch.p0")
        flags = map(cgutils.int32_t, (_READ_ACCESS, _MAX_LOCALITY, _DATA_CACHE))
        builder.call(hint, [builder.inttoptr(arguments[0], cgutils.voidptr_t), *flags])
        return context.get_dummy_value()

    return types.none(types.int64), generate


@kernel
def prefetch(address: int, span: tuple[int, int]) -> None:
    """Prefetch the byte range `span` relative to `address`. This never blocks or faults."""
    for line in range((address + span[0]) & -CACHE_LINE, address + span[1], CACHE_LINE):
        _prefetch_line(line)


@kernel
def prefetch_ring(ring: Array, start: int, stop: int) -> None:
    step = CACHE_LINE // ring.itemsize
    for index in range(start, stop + step - 1, step):
        _prefetch_line(ring.ctypes.data + (index & (len(ring) - 1)) * ring.itemsize)
