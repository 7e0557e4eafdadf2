"""The arrays that hold one stream's kernel state."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np

from kernels.conditioning.chunks import allocate_raw
from kernels.conditioning.condition import RAILED
from kernels.conditioning.lowpass import design_lowpass
from kernels.conditioning.pacemaker import SAME_PULSE_SAMPLES
from kernels.core.jit import Array
from kernels.core.timebase import RATE_HZ, RING_MASK, RING_SAMPLES
from kernels.handle import HANDLE
from kernels.state import create_state
from monitor.analysis.models import ModelMonitor
from monitor.analysis.reports import pack_names

WINDOW_HISTORY_S = 10  # how far `read_window` reaches back; the ring also holds the current chunk


class KernelState:
    """The arrays of one stream. None is ever replaced, since `handle` holds their addresses."""

    def __init__(self, fs: float, leads: Sequence[str], models: ModelMonitor) -> None:
        self.step, self.lead_names = fs / RATE_HZ, tuple(leads)
        taps, names = design_lowpass(fs), pack_names(tuple(leads))
        self.stream, self.leads = create_state(fs, len(leads), taps.shape[1])
        self.raw = allocate_raw(fs, len(leads))
        source = self.stream["source"]
        self._conditioned = source["conditioned"]
        # These are read for every beat or scrape, and ctypes is several times faster than numpy.
        self.received = ctypes.c_int64.from_buffer(source["received"].data)  # source samples
        self.quality = ctypes.c_double.from_buffer(self.stream["signal_state"]["quality"].data)
        rate = self.stream["signal_state"]["tachycardia_bpm"]
        self.tachycardia_bpm = ctypes.c_double.from_buffer(rate.data)
        self.has_no_usable_lead = ctypes.c_bool.from_buffer(
            self.stream["signal_state"]["has_no_usable_lead"].data
        )
        arrays = self.stream, self.leads, self.raw, taps, models.state, models.lead_state
        self._referenced_arrays = arrays, names
        addresses = [array.ctypes.data for array in arrays]
        sizes = len(leads), self.raw.shape[1], taps.shape[1]
        serializer_fields = (
            names.ctypes.data,
            0,
            source["half_span"][0] + source["lookahead"][0],
            fs,
            0,
        )
        self.handle = np.array([(*addresses, *sizes, *serializer_fields)], HANDLE)

    @property
    def origin(self) -> int:
        """The source sample of analysis sample 0."""
        return self.handle["origin"].item()

    @origin.setter
    def origin(self, sample: int) -> None:
        self.handle["origin"] = sample

    @property
    def conditioned_count(self) -> int:
        """The number of analysis samples so far."""
        return self._conditioned.item()

    def reset_patient_state(self) -> None:
        self.stream["is_new_patient"] = True

    def get_latest_input(self) -> Array:
        """Return the last source sample of every lead."""
        return self.raw[:, (self.received.value - 1) % self.raw.shape[1]]

    def find_pulses(self, start: int, stop: int) -> list[int]:
        """Return the logged pacemaker pulses from analysis sample `start` to `stop`."""
        log = self.stream["pulses"][0]
        if log["latest"] < max(start, 1) or not self.stream["pacemaker"]["is_established"][0]:
            return []
        samples = np.sort(log["bins"][(log["bins"] >= max(start, 1)) & (log["bins"] < stop)])
        return samples[np.diff(samples, prepend=-np.inf) > SAME_PULSE_SAMPLES].tolist()

    def get_conditioned_end(self, now: int) -> int:
        """Return the last source sample that was conditioned when sample `now` arrived."""
        return now - self.handle["filter_lookahead"].item()

    def read_window(self, sample: float, before_s: float, after_s: float, now: int) -> Array | None:
        """Return the conditioned signal around the source's `sample`, as it was at sample `now`.

        The result is independent of block sizes, although the ring buffer is already ahead of
        `now`. It is None if the window ends later, and NaN before the last WINDOW_HISTORY_S.
        """
        if not 0 < before_s + after_s <= WINDOW_HISTORY_S:
            raise ValueError(
                f"before_s + after_s must be above 0 and at most {WINDOW_HISTORY_S} s, "
                f"got {before_s} and {after_s}"
            )
        centre = round((sample - self.origin) / self.step)
        start, stop = centre - round(before_s * RATE_HZ), centre + round(after_s * RATE_HZ)
        end = math.floor((self.get_conditioned_end(now) - self.origin) / self.step) + 1
        if stop > end:
            return None
        oldest = end - round(WINDOW_HISTORY_S * RATE_HZ) - 1  # 1 for the rounding of `centre`
        first, values = self.read_conditioned_signal(max(start, oldest), stop)
        window = np.full((stop - start, len(self.lead_names)), np.nan, np.float32)
        window[first - start :][: len(values)] = values
        return window

    def read_conditioned_signal(self, start: int, stop: int) -> tuple[int, Array]:
        """Return the part of analysis samples `start` to `stop` that is still in the ring buffer.

        The result is its first sample number and its values, with shape (samples, leads).
        """
        end = self.conditioned_count
        start = max(start, end - RING_SAMPLES, 0)
        slot, count = start & RING_MASK, max(min(stop, end) - start, 0)
        wrapped_count = max(slot + count - RING_SAMPLES, 0)
        ecg, status = (
            np.concatenate([ring[:, slot : slot + count], ring[:, :wrapped_count]], axis=1)
            for ring in (self.leads["ecg"], self.leads["status"])
        )
        return start, np.where(status < RAILED, ecg, np.float32(np.nan)).T
