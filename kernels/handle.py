"""A handle holds the addresses of one stream's arrays.

Addresses let one call process separately allocated streams, and save numba from unboxing six
arrays per block.
"""

import numpy as np

from kernels.conditioning.lowpass import PHASES
from kernels.core.jit import Array, Record, inlined
from kernels.core.memory import view_array
from kernels.models.state import LEAD_MODEL, MODELS
from kernels.state import LEAD, STREAM

HANDLE = np.dtype(
    [
        *((name, "i8") for name in ("stream", "leads", "raw", "taps", "models", "lead_models")),
        *((name, "i8") for name in ("lead_count", "raw_length", "tap_count")),
        # The rest is for the serializer, which converts results to the source's numbering.
        ("names", "i8"),
        ("origin", "i8"),  # the source sample of analysis sample 0
        ("filter_lookahead", "i8"),
        ("fs", "f8"),
        ("idle_until", "f8"),  # until the next beat, normal seconds before this are not reported
    ]
)


@inlined
def get_stream(handle: Record) -> Record:
    return view_array(handle.stream, (1,), STREAM)[0]


@inlined
def get_leads(handle: Record) -> Array:
    return view_array(handle.leads, (handle.lead_count,), LEAD)


@inlined
def get_raw(handle: Record) -> Array:
    return view_array(handle.raw, (handle.lead_count, handle.raw_length), np.float32)


@inlined
def get_taps(handle: Record) -> Array:
    return view_array(handle.taps, (PHASES, handle.tap_count), np.float32)


@inlined
def get_models(handle: Record) -> Record:
    return view_array(handle.models, (1,), MODELS)[0]


@inlined
def get_lead_models(handle: Record) -> Array:
    return view_array(handle.lead_models, (handle.lead_count,), LEAD_MODEL)
