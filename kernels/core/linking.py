"""Stop numba from optimising and assembling each inner kernel again in every one of its callers.

Without this, the first compile takes about 1.5 times as long. It relies on numba's internals, so
a version that is not in CHECKED_VERSIONS uses the standard pipeline.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

CHECKED_VERSIONS = ((0, 68),)
# These handle features that no kernel uses: closures, `with`, array expressions, inlined overloads.
_SKIPPED_PASSES = "InlineClosureLikes", "WithLifting", "NopythonRewrites", "InlineOverloads"


class _LinkOnlyLibrary(JITCodeLibrary):
    """A code library that is only linked into its callers, and never run on its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)


class _InnerCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _SKIPPED_PASSES]
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def get_inner_kernel_options() -> dict[str, Any]:
    """Return the `numba.njit` options for a function that only other kernels call."""
    is_checked = numba.version_info.short in CHECKED_VERSIONS
    return {"pipeline_class": _InnerCompiler} if is_checked else {}
