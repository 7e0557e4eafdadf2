"""Measure a beat's ST level and T wave, once the next beat has defined the baseline.

The high-pass distorts the ST segment, so it is inverted over the beat. A line through the
isoelectric points of this QRS and the next is subtracted instead.
"""

import math

import numpy as np

from kernels.beats.t_wave import T_BINS, T_WAVE_FIELDS, T_WINDOW, find_t_wave
from kernels.beats.templates import BIN_SAMPLES
from kernels.conditioning.condition import LIVE, restore_baseline
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import SUPRAVENTRICULAR
from kernels.core.timebase import MAX_LEADS, RATE_HZ, RING_MASK, SAMPLE_MS, to_samples
from kernels.core.vectors import clamp, mean

MAX_CYCLE_SAMPLES = to_samples(3000)  # a line does not model the baseline for longer
LEVEL_SAMPLES = to_samples(20)  # a level is the mean over one mains period
# The ST level is measured this long after the QRS end, interpolated between the two rates.
MAX_ST_DELAY_MS = 80.0  # at SLOW_RR_S and above
MIN_ST_DELAY_MS = 60.0  # at FAST_RR_S and below
SLOW_RR_S = 0.6
FAST_RR_S = 0.5
MIN_ST_QUALITY = 0.4
MIN_T_QUALITY = 0.2
# These two are for an RR interval of 1 s, and scale with its square root.
TYPICAL_QT_S = 0.44  # an earlier premature beat overlaps the T wave
MIN_QT_S = 0.36  # an earlier P wave is really the T wave
PREMATURE_RR = 0.8  # fraction of the prevailing RR interval
MAX_QT_MS = 770.0  # the network's range of 750 ms, and the error of a measurement
MIN_JT_SAMPLES = to_samples(80)  # from the QRS end to the T end
QRS_MARGIN = to_samples(40)  # minimum from the T end to the next QRS onset
# A dominant beat's T wave is averaged over about this many beats, so its end is located as seldom.
AVERAGED_BEATS = 4
MEDIAN_STEP = 0.5  # maximum change per beat of a running median, in samples
WARMUP_BEATS = 10  # before which that step is larger

NO_ST = -(2**15)
# Times are relative to the R peak. An unmeasurable value is NaN, or NO_ST.
REPOLARISATION = np.dtype(
    [
        *((name, "f8") for name in ("t_peak_ms", "t_end_ms", "qt_ms", "qtc_ms")),
        ("st_uv", "i2", MAX_LEADS),
    ],
    align=True,
)
# The state of a beat that is stored until the next beat arrives.
PENDING_BEAT = np.dtype(
    [
        *((name, "f8") for name in ("r", "onset", "rr_ms", "prevailing_rr_s", "quality")),
        ("is_dominant", "?"),  # conducted, and of the dominant shape
        ("p_onset_offset", "f8"),  # from the P onset to the centre
        ("centre_offset", "f8"),  # from R
        # The QRS boundaries, without the jitter that noise causes.
        ("smoothed_onset", "f8"),
        ("smoothed_end", "f8"),
        # Statistics of the dominant beats, relative to their centres.
        ("dominant_beat_count", "i8"),
        ("median_onset", "f8"),
        ("median_end", "f8"),
        ("cached_t_peak", "f8"),  # in bins, like the next
        ("cached_t_end", "f8"),
        ("cache_uses_left", "i8"),  # further beats for which the cached peak and end are valid
        ("t_window", T_WINDOW),  # of the beat that was measured last
    ],
    align=True,
)
REPOLARISATION_FIELDS = [*T_WAVE_FIELDS, ("t_template_bins", "i8"), ("pending_quality", "f4")]


@kernel
def measure_repolarisation(
    network: Record,
    pending: Record,
    leads: Array,
    beat: Record,
    centre: float,
    has_dominant_shape: bool,
    scratch: Array,
    out: Record,
) -> None:
    """Fill `out` for the `pending` beat, and then store `beat` as the pending one.

    Beats are aligned on `centre`, which is the R peak without its jumps between deflections.
    """
    out.t_peak_ms = out.t_end_ms = out.qt_ms = out.qtc_ms = np.nan
    for index in range(len(leads)):
        out.st_uv[index] = NO_ST
    is_dominant = has_dominant_shape and beat.label <= SUPRAVENTRICULAR
    onset, end = (
        _smooth_qrs_bounds(pending, beat, centre) if is_dominant else (beat.qrs_onset, beat.qrs_end)
    )
    if beat.rr_ms > 0 and _is_complete_cycle(pending, onset):
        bin_count = min(_to_bin(pending, onset) - 1, T_BINS)
        for index in range(len(leads)):
            out.st_uv[index] = _measure_lead(
                pending, leads[index], round(onset), bin_count, scratch
            )
        if pending.quality >= MIN_T_QUALITY:
            p_onset = (
                centre - pending.p_onset_offset
                if is_dominant and np.isnan(beat.p_onset)
                else beat.p_onset
            )
            _set_t_window(pending, p_onset, onset, bin_count)
            _measure_t_wave(network, pending, leads, out)
    pending.r, pending.onset, pending.smoothed_onset, pending.smoothed_end = (
        beat.r,
        beat.qrs_onset,
        onset,
        end,
    )
    pending.rr_ms, pending.p_onset_offset, pending.is_dominant = (
        beat.rr_ms,
        centre - beat.p_onset,
        is_dominant,
    )
    pending.centre_offset = centre - beat.r
    pending.prevailing_rr_s, pending.quality = 60 / beat.heart_rate_bpm, beat.quality
    for index in range(len(leads)):
        leads[index].pending_quality = leads[index].quality


@kernel
def _compute_median_step(distance: float, step: float, beat_count: int) -> float:
    """Return the step of a running median of `beat_count` beats, `distance` from a new value."""
    step *= 1 << max(WARMUP_BEATS - beat_count, 0)
    return clamp(distance, -step, step)


@kernel
def _smooth_qrs_bounds(pending: Record, beat: Record, centre: float) -> tuple[float, float]:
    """Return the QRS onset and end of the dominant `beat`, from their running medians."""
    pending.dominant_beat_count += 1
    onset, end = beat.qrs_onset - centre, beat.qrs_end - centre
    pending.median_onset += _compute_median_step(
        onset - pending.median_onset, MEDIAN_STEP, pending.dominant_beat_count
    )
    pending.median_end += _compute_median_step(
        end - pending.median_end, MEDIAN_STEP, pending.dominant_beat_count
    )
    return centre + pending.median_onset, centre + pending.median_end


@kernel
def _to_bin(pending: Record, position: float) -> int:
    return int(position - pending.r - pending.centre_offset) // BIN_SAMPLES


@kernel
def _is_complete_cycle(pending: Record, next_onset: float) -> bool:
    """Return whether the signal returns to baseline before `next_onset`, and that is in time."""
    cycle = next_onset - pending.smoothed_onset
    if pending.smoothed_onset < LEVEL_SAMPLES or cycle > MAX_CYCLE_SAMPLES:
        return False
    if np.isnan(pending.prevailing_rr_s):
        pending.prevailing_rr_s = cycle / RATE_HZ
    rr_s = pending.prevailing_rr_s
    is_on_t_wave = cycle < RATE_HZ * min(PREMATURE_RR * rr_s, TYPICAL_QT_S * math.sqrt(rr_s))
    return not is_on_t_wave and next_onset - pending.smoothed_end > MIN_JT_SAMPLES + QRS_MARGIN


@kernel
def _measure_lead(
    pending: Record, lead: Record, next_onset: int, bin_count: int, scratch: Array
) -> int:
    """Fill `lead.t_wave`, and return the lead's ST level in µV, or NO_ST."""
    start = round(pending.smoothed_onset) - LEVEL_SAMPLES
    status = LIVE
    for i in range(start, next_onset):
        status |= lead.status[i & RING_MASK]
    lead.t_weight = lead.reliability if status == LIVE and lead.pending_quality >= 0 else 0.0
    if lead.t_weight == 0:
        return NO_ST
    cycle = scratch[: next_onset - start]
    restore_baseline(lead, start, cycle)
    level = mean(cycle, 0, LEVEL_SAMPLES)
    rise = mean(cycle, len(cycle) - LEVEL_SAMPLES, len(cycle)) - level
    slope = rise / (len(cycle) - LEVEL_SAMPLES)
    for i in range(len(cycle)):
        cycle[i] -= level + slope * (i - LEVEL_SAMPLES // 2)
    _bin_t_wave(
        lead,
        cycle[max(round(pending.r + pending.centre_offset) - start, 0) :],
        bin_count,
        pending.is_dominant,
    )
    if min(lead.pending_quality, lead.quality) < MIN_ST_QUALITY:
        return NO_ST
    slowness = clamp((pending.prevailing_rr_s - FAST_RR_S) / (SLOW_RR_S - FAST_RR_S), 0.0, 1.0)
    delay_ms = MIN_ST_DELAY_MS + slowness * (MAX_ST_DELAY_MS - MIN_ST_DELAY_MS)
    first = round(pending.smoothed_end + delay_ms / SAMPLE_MS) - start - LEVEL_SAMPLES // 2
    return round(clamp(1000 * mean(cycle, first, first + LEVEL_SAMPLES), NO_ST + 1.0, -NO_ST - 1.0))


@kernel
def _bin_t_wave(lead: Record, cycle: Array, bin_count: int, is_dominant: bool) -> None:
    """Bin `cycle` into `lead.t_wave`. Dominant beats are averaged, since noise hides the T end."""
    for i in range(bin_count):
        lead.t_wave[i] = np.float32(0.5) * (cycle[BIN_SAMPLES * i] + cycle[BIN_SAMPLES * i + 1])
    if is_dominant:
        for i in range(min(bin_count, lead.t_template_bins)):
            lead.t_wave[i] += np.float32(1 - 1 / AVERAGED_BEATS) * (
                lead.t_template[i] - lead.t_wave[i]
            )
        for i in range(bin_count):
            lead.t_template[i] = lead.t_wave[i]
        lead.t_template_bins = bin_count


@kernel
def _set_t_window(pending: Record, next_p: float, next_onset: float, bin_count: int) -> None:
    window, qt_scale = pending.t_window, RATE_HZ * math.sqrt(pending.prevailing_rr_s)
    window.start = max(_to_bin(pending, pending.smoothed_end) + 1, 0)
    window.stop = window.p_onset = min(_to_bin(pending, next_onset - QRS_MARGIN), bin_count)
    if next_p > pending.smoothed_onset + MIN_QT_S * qt_scale:
        window.p_onset = min(_to_bin(pending, next_p), window.stop)
    window.qt_scale_bins = qt_scale / BIN_SAMPLES


@kernel
def _measure_t_wave(network: Record, pending: Record, leads: Array, out: Record) -> None:
    if (
        pending.is_dominant
        and pending.cache_uses_left > 0
        and pending.dominant_beat_count > WARMUP_BEATS
    ):
        peak, end = pending.cached_t_peak, pending.cached_t_end
        pending.cache_uses_left -= 1
    else:
        peak, end = find_t_wave(network, leads, pending.t_window)
        if pending.is_dominant:
            pending.cached_t_peak, pending.cached_t_end = peak, end
            pending.cache_uses_left = 0 if np.isnan(end) else AVERAGED_BEATS - 1
    # A bin's time is the middle of its two samples.
    origin = round(pending.r + pending.centre_offset) + 0.5 - pending.r
    end_ms = (origin + BIN_SAMPLES * end) * SAMPLE_MS
    qt_ms = end_ms + (pending.r - pending.onset) * SAMPLE_MS
    if not (end < pending.t_window.stop and qt_ms <= MAX_QT_MS):
        return
    out.t_peak_ms = (origin + BIN_SAMPLES * peak) * SAMPLE_MS
    out.t_end_ms, out.qt_ms = end_ms, qt_ms
    out.qtc_ms = correct_qt_fridericia(out.qt_ms, pending.rr_ms)


@kernel
def correct_qt_fridericia(qt_ms: float, rr_ms: float) -> float:
    return qt_ms * math.exp(math.log(1000 / rr_ms) / 3)
