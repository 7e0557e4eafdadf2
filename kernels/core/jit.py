"""The decorators that compile kernels, and the on-disk cache of their machine code."""

import atexit
import hashlib
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, cast

import numba
import numpy.typing as npt
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.extending import overload

from kernels.core.linking import get_inner_kernel_options

log = logging.getLogger("qrsmon")

Array = npt.NDArray[Any]
Record = Any  # one element of a structured array; kernels read its fields as attributes

STRICT = {"error_model": "numpy", "fastmath": False, "_nrt": False}  # numba's options

_ROOT = Path(__file__).parents[2]
_PROJECT_IMPORT = re.compile(r"^from ((?:kernels|monitor)\.[\w.]+) import", re.MULTILINE)


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` with strict floating point, so that results never depend on block sizes.

    Reference counting is off, which halves the code, so it cannot allocate or return an array.
    """
    return _compile(function)


def reduction[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a `kernel` whose sums may be reordered, so that they can be vectorised.

    Use it only for sums whose length is independent of block sizes. NaN semantics are preserved.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def allocating[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a `kernel` that allocates. Only Python or an allocating kernel frees its result."""
    return _compile(function, _nrt=True)


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Inline `function` into the kernels that call it, so that it may return an array view."""
    return cast(Function, numba.njit(inline="always")(function))


def _compile[Function: Callable[..., Any]](function: Function, **overrides: Any) -> Function:
    """Compile lazily. Only a kernel that Python calls gets an entry point and a cache entry."""
    options = STRICT | {"no_cfunc_wrapper": True} | overrides

    @cache
    def get_entry_point() -> Callable[..., Any]:
        compiled = numba.njit(nogil=True, **options)(function)
        compiled._cache = create_cache(function)
        return cast(Callable[..., Any], compiled)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return get_entry_point()(*arguments, **keywords)

    overload(call, jit_options=options | get_inner_kernel_options(), strict=False)(
        lambda *arguments, **keywords: function
    )
    return cast(Function, call)


def create_cache(function: Callable[..., Any]) -> FunctionCache:
    previous_locators = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{SourceLocator.__name__}"
    try:
        return _FaultTolerantCache(function)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = previous_locators


class _FaultTolerantCache(FunctionCache):
    """A cache whose failures are logged, and never prevent a kernel from running."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except MemoryError:
            raise
        except Exception:  # unpickling a damaged file can raise anything
            log.warning("a damaged kernel in %s is being compiled again", self.cache_path)
            for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                with suppress(OSError):
                    path.unlink()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            cause = error.strerror if isinstance(error, OSError) else error
            log.warning("cannot keep a compiled kernel in %s: %s", self.cache_path, cause)


class SourceLocator:
    """Keys machine code by a hash of its module and of the project modules that it imports.

    numba's locators watch one file's modification time, so they miss a change in a callee.
    """

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        self._py_file = source
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> SourceLocator:
        return cls(function, source)

    def get_source_stamp(self) -> str:
        return hash_source(Path(self._py_file))

    def get_cache_path(self) -> str:
        return str(_get_cache_directory(Path(self._py_file)))

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_disambiguator(self) -> str:
        return str(self._line)


@cache
def hash_source(source: Path) -> str:
    """Return a hash of `source` and of the project modules that it imports, transitively."""
    digest, files = hashlib.sha256(), [source]
    for file in files:  # the list grows during the loop
        text = file.read_text(encoding="utf-8")
        digest.update(text.encode())
        for name in _PROJECT_IMPORT.findall(text):
            path = _ROOT / name.replace(".", "/")
            path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
            if path not in files:
                files.append(path)
    return digest.hexdigest()[:16]


@cache
def get_cache_root() -> Path:
    """Return the first writable cache directory, or else a temporary one for this process."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for directory in (numba.config.CACHE_DIR, user_cache):
        if not directory or directory.startswith("~"):
            continue
        root = Path(directory, "qrsmon", "kernels")
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    try:
        directory = tempfile.mkdtemp(prefix="qrsmon-kernels-")
        atexit.register(shutil.rmtree, directory, ignore_errors=True)
        Path(directory, "qrsmon", "kernels").mkdir(parents=True)
    except OSError:
        directory = os.devnull  # every lookup misses and every write fails
    return Path(directory, "qrsmon", "kernels")


def list_cached_files(source: Path, function: str) -> list[Path]:
    """Return the intact cache files of `function` that match this Python, numba and CPU."""
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    directory, cpu = _get_cache_directory(source), cpu_target.target_context.codegen().magic_tuple()
    usable = []
    for path in directory.glob(f"*.{function}-*.{python}*.nbi"):
        index = IndexDataCacheFile(str(directory), path.stem, hash_source(source))
        with suppress(Exception):  # damaged
            for key, name in index._load_index().items():
                if cpu in key and index.load(key) is not None:
                    usable.append(directory / name)
    return usable


def _get_cache_directory(source: Path) -> Path:
    return get_cache_root() / f"{source.stem}-{hash_source(source)}-numba{numba.__version__}"
