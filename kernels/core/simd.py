"""Explicit SIMD operations on 8 or 32 float32 lanes, through LLVM's portable vector type.

For loops of 40 or 50 values, LLVM's auto-vectoriser spends more time on set-up than on the loop.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

LANES = 8
WIDE_LANES = 32  # two registers with AVX-512, four with AVX2
HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
_INDEX_TYPE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"lanes{count}")
        self.count = count


def _get_vector_type(numba_type: _VectorType) -> Any:
    return ir.VectorType(ir.FloatType(), numba_type.count)


_VECTOR, _WIDE_VECTOR = _VectorType(LANES), _VectorType(WIDE_LANES)
register_model(_VectorType)(
    lambda manager, numba_type: models.PrimitiveModel(
        manager, numba_type, _get_vector_type(numba_type)
    )
)


def _compute_address(
    context: Any, builder: Any, numba_type: Any, array: Any, index: Any, vector: Any
) -> Any:
    if numba_type.dtype != types.float32 or numba_type.layout != "C":
        raise TypeError(f"a SIMD operand must be a contiguous float32 array, got {numba_type}")
    data = context.make_array(numba_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle_lanes(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    """Select the lanes listed in `order` from the concatenation of `first` and `second`."""
    return builder.shuffle_vector(
        first, second, ir.VectorType(_INDEX_TYPE, len(order))(list(order))
    )


def _split_halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [
        _shuffle_lanes(builder, vector, vector, range(start, start + half)) for start in (0, half)
    ]


def _add_halves(builder: Any, vector: Any) -> Any:
    return builder.fadd(*_split_halves(builder, vector))


def _select_maximum(builder: Any, operands: Sequence[Any]) -> Any:
    return builder.select(builder.fcmp_ordered(">", *operands), *operands)


def _add_neighbours(builder: Any, first: Any, second: Any) -> Any:
    even, odd = (_shuffle_lanes(builder, first, second, range(start, LANES, 2)) for start in (0, 1))
    return builder.fadd(even, odd)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (array, index), vector = arguments, _get_vector_type(signature.return_type)
    address = _compute_address(context, builder, signature.args[0], array, index, vector)
    return builder.load(address, align=4)


def _broadcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = _get_vector_type(signature.return_type)
    first = builder.insert_element(vector(ir.Undefined), arguments[0], _INDEX_TYPE(0))
    return _shuffle_lanes(builder, first, first, [0] * vector.count)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index, values = arguments
    address = _compute_address(context, builder, signature.args[0], array, index, values.type)
    builder.store(values, address, align=4)
    return context.get_dummy_value()


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load LANES values of `array` from the flat index `index`."""
    return _VECTOR(array, types.intp), _load


@intrinsic
def load_wide(typing: Any, array: Any, index: Any) -> Any:
    return _WIDE_VECTOR(array, types.intp), _load


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    return types.none(array, types.intp, values), _store


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""
    return _VECTOR(types.float32), _broadcast


@intrinsic
def broadcast_wide(typing: Any, value: Any) -> Any:
    return _WIDE_VECTOR(types.float32), _broadcast


@intrinsic
def add_product(typing: Any, total: Any, first: Any, second: Any) -> Any:
    """Return `total + first * second`, fused where the CPU allows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type, name = (
            ir.FunctionType(_get_vector_type(total), [_get_vector_type(total)] * 3),
            f"v{total.count}f32",
        )
        fused = cgutils.get_or_insert_function(
            builder.module, function_type, f"llvm.fmuladd.{name}"
        )
        return builder.call(fused, [*arguments[1:], arguments[0]])

    return total(total, total, total), generate


@intrinsic
def subtract(typing: Any, first: Any, second: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), lambda context, builder, signature, operands: builder.fsub(
        *operands
    )


@intrinsic
def multiply(typing: Any, first: Any, second: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), lambda context, builder, signature, operands: builder.fmul(
        *operands
    )


@intrinsic
def maximum(typing: Any, first: Any, second: Any) -> Any:
    return first(first, first), lambda context, builder, signature, operands: _select_maximum(
        builder, operands
    )


@intrinsic
def reduce_sum(typing: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _add_halves(builder, _add_halves(builder, _add_halves(builder, arguments[0])))
        return builder.extract_element(total, _INDEX_TYPE(0))

    return types.float32(_VECTOR), generate


@intrinsic
def reduce_max(typing: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while vector.type.count > 1:
            vector = _select_maximum(builder, _split_halves(builder, vector))
        return builder.extract_element(vector, _INDEX_TYPE(0))

    return types.float32(_VECTOR), generate


@intrinsic
def store_sums(typing: Any, array: Any, index: Any, vectors: Any) -> Any:
    """Store the `reduce_sum` of each of four `vectors` at `array[index:]`, at the cost of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (
            _add_halves(builder, vector) for vector in cgutils.unpack_tuple(builder, arguments[2])
        )
        pairs = _add_neighbours(builder, a, b), _add_neighbours(builder, c, d)
        sums = _add_neighbours(builder, *pairs)
        return _store(context, builder, signature, (*arguments[:2], sums))

    return types.none(array, types.intp, types.UniTuple(_VECTOR, 4)), generate
