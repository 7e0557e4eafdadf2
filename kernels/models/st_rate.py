"""Test whether a lead's ST change is fully explained by the heart rate.

A higher rate moves the T wave closer to the point where ST is measured. Exercise also provokes
ischaemia, so a change counts as rate-related only while ST stays within its limit of the
isoelectric line, or closer to that line than the baseline is.
"""

import math

import numpy as np

from kernels.core.jit import Record, kernel
from kernels.models.excursion import get_change

MEMORY_S = 600.0
MIN_RATE_CHANGE = 0.15  # log ratio to the baseline rate
MIN_CORRELATION = 0.7  # of the two changes from the baseline

ST_RATE = np.dtype(
    [
        *((name, "f8") for name in ("st_power", "rate_power", "product")),
        ("follows", "?"),
        ("is_rate_related", "?"),  # applies to the current excursion, so far
        ("was_active", "?"),
    ],
    align=True,
)


@kernel
def update_rate_correlation(
    state: Record, track: Record, limit: float, rate_change: float, cycle_s: float
) -> None:
    """Update `state` from the lead's ST `track` and the log `rate_change` from the baseline."""
    change = get_change(track)
    if math.isfinite(change + rate_change + cycle_s):
        weight = cycle_s / MEMORY_S
        state.st_power += weight * (change * change - state.st_power)
        state.rate_power += weight * (rate_change * rate_change - state.rate_power)
        state.product += weight * (change * rate_change - state.product)
        correlation = state.product / math.sqrt(state.st_power * state.rate_power)
        is_correlated = math.copysign(1.0, change * rate_change) * correlation > MIN_CORRELATION
        state.follows = is_correlated and abs(rate_change) > MIN_RATE_CHANGE
    is_benign = min(track.baseline, -limit) < track.level < max(track.baseline, limit)
    state.is_rate_related = is_benign and (
        state.is_rate_related if state.was_active else state.follows
    )
    state.was_active = track.active


@kernel
def is_st_alarming(lead: Record) -> bool:
    """Return whether `lead` has an active ST excursion that the heart rate does not explain."""
    return lead.st.active and not lead.st_rate.is_rate_related
