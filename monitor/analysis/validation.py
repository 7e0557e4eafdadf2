"""Validate the arguments of an Analyzer."""

import numbers
from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.protocol.frames import MAX_FS, MAX_LEADS, MIN_FS

_FLOAT32 = np.dtype(np.float32)
_MAX_SAMPLES = 2**62  # the kernels count in 64 bits


def validate_sampling_rate(fs: float) -> float:
    if not isinstance(fs, numbers.Real) or not MIN_FS <= fs <= MAX_FS:
        raise InputError(f"fs must be from {MIN_FS:g} to {MAX_FS:g} Hz, got {fs!r}")
    return float(fs)


def validate_leads(leads: Iterable[str]) -> list[str]:
    names = list(leads) if isinstance(leads, Iterable) and not isinstance(leads, str) else None
    if names is None or not all(isinstance(name, str) for name in names):
        raise InputError(f'leads must be a list of names, such as ["II", "V1"], got {leads!r}')
    if not 1 <= len(names) <= MAX_LEADS:
        raise InputError(f"leads must have 1 to {MAX_LEADS} names, got {len(names)}")
    return [str(name) for name in names]


def validate_count(name: str, count: int) -> int:
    if not isinstance(count, numbers.Integral) or count < 0:
        raise InputError(f"{name} must be a non-negative integer, got {count!r}")
    if count > _MAX_SAMPLES:
        raise InputError(f"{name} must be at most {_MAX_SAMPLES}, got {count}")
    return int(count)


def validate_block(block: npt.ArrayLike, lead_count: int) -> Array:
    """Return `block` as float32, shape (samples, leads). A single lead may be a 1-D array."""
    if type(block) is not np.ndarray or block.dtype is not _FLOAT32:
        block = _as_float32(block)
    if block.ndim == 2 and block.shape[1] == lead_count:
        return block
    if block.ndim == 1 and (lead_count == 1 or len(block) == 0):
        return block.reshape(len(block), lead_count)
    hint = "; transpose it" if block.ndim == 2 and len(block) == lead_count else ""
    raise InputError(f"block must have shape (samples, {lead_count}), got {block.shape}{hint}")


def _as_float32(block: npt.ArrayLike) -> Array:
    try:
        if np.iscomplexobj(block):
            raise TypeError("got complex numbers")
        with np.errstate(over="ignore"):  # a value that overflows becomes infinite, hence missing
            return np.ma.filled(np.ma.asarray(block, np.float32), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"block must contain real numbers, in millivolts: {error}") from error
