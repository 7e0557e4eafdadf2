"""Stack memory for kernels, which cannot allocate on the heap."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_FLOATS = types.Array(types.float32, 1, "C")


@intrinsic(prefer_literal=True)
def allocate_on_stack(typing: Any, size: Any) -> Any:
    """Return an uninitialised float32 array of constant `size`, valid until the caller returns."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, step = (context.get_constant(types.intp, n) for n in (size.literal_value, 4))
        data = cgutils.alloca_once(builder, context.get_data_type(types.float32), size=count)
        array = context.make_array(_FLOATS)(context, builder)
        populate_array(array, data=data, shape=[count], strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return _FLOATS(size), generate
