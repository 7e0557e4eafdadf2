"""Large kernels that are compiled separately from their caller, and so can compile in parallel.

numba links a kernel into each caller, so one process must compile all of them in sequence. A stage
is called through a function pointer instead. Its machine code has its own cache file, which any
process can write.
"""

import ctypes
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from kernels.core.jit import STRICT, create_cache, list_cached_files

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.none}


def make_array_type(element: Any, dimensions: int = 1) -> Any:
    """Return the numba type of a contiguous array of `element`, for a stage's argument."""
    return numba.types.Array(numba.from_dtype(np.dtype(element)), dimensions, "C")


class Stage:
    """A `kernel` compiled for fixed argument types: record dtypes, array types or scalar types.

    After `load`, another kernel can invoke `call` instead of the kernel itself.
    """

    def __init__(self, kernel: Callable[..., Any], *arguments: Any) -> None:
        source = kernel.__wrapped__  # type: ignore[attr-defined]
        argument_types = (_SCALARS.get(argument, argument) for argument in arguments)
        self._arguments = [
            numba.from_dtype(argument_type)
            if isinstance(argument_type, np.dtype)
            else argument_type
            for argument_type in argument_types
        ]
        self._result = _SCALARS[source.__annotations__["return"]]
        # The name is the cache key, and a record's layout can change while `source` does not.
        self.name = f"{source.__name__}_{zlib.crc32(str(arguments).encode()):08x}"
        self._function = types.FunctionType(source.__code__, source.__globals__, self.name)
        self._function.__qualname__ = self.name
        self._compiled: Any = None
        self._pointer = ctypes.c_void_p()
        llvmlite.binding.add_symbol(f"qrsmon_{self.name}", ctypes.addressof(self._pointer))
        self.call = self._make_call()

    def is_cached(self) -> bool:
        return any(list_cached_files(Path(self._function.__code__.co_filename), self.name))

    def load(self) -> None:
        """Load the machine code from the cache, or compile it."""
        if self._compiled is None:
            compiled = CFunc(self._function, (self._arguments, self._result), {}, STRICT)
            compiled._cache = create_cache(self._function)
            compiled.compile()
            self._compiled, self._pointer.value = compiled, compiled.address

    def _make_call(self) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [builder.extract_value(values[0], i) for i in range(len(self._arguments))]
            result = context.get_value_type(self._result)
            pointer_type = ir.FunctionType(
                result, [argument.type for argument in arguments]
            ).as_pointer()
            code = builder.load(context.get_c_value(builder, pointer_type, f"qrsmon_{self.name}"))
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, code)):
                message = f"the stage {self.name} has not been loaded"
                context.call_conv.return_user_exc(builder, RuntimeError, (message,))
            return builder.call(code, arguments)

        def resolve(typing: Any, *arguments: Any) -> Any:
            pairs = zip(arguments, self._arguments, strict=True)
            is_convertible = all(typing.can_convert(given, expected) for given, expected in pairs)
            packed = numba.types.StarArgTuple.from_types(self._arguments)
            return (self._result(packed), generate) if is_convertible else None

        return intrinsic(resolve)
