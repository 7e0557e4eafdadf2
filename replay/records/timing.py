"""Estimate the sampling rate and find the gaps in a column of timestamps.

Timestamps are seldom exact. They are rounded, or assigned on arrival, late and in bursts. So the
rate comes from their mean step, and a gap is a long step whose delay the next rows do not recover.
"""

import math
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from monitor.protocol.frames import MIN_FS
from replay.records.heartbeats import detect_heartbeats
from replay.records.source import Array, Source

# A guessed rate is in a range that spans a factor of 1,000, so only one of s, ms, µs and ns fits.
_MIN_GUESSED_HZ = 25
_MAX_GUESSED_HZ = 1000 * _MIN_GUESSED_HZ
_CERTAIN_GAP_S = 2.0  # longer than any burst period, and than the step of a whole-second clock
_MAX_GAP_S = 86_400.0  # a longer step means that the clock was set
CATCH_UP_S = 2.0  # rows that were only delayed have all arrived within this time
_MIN_RELATIVE_ERROR = 2e-6  # of the rate: the rounding error of a step with six digits
_CRYSTAL_TOLERANCE = 5e-5  # the relative difference between two quartz clocks
_LONG_TICKS_S = 60.0, 3600.0, 86_400.0  # minutes, hours, and days as in a spreadsheet
_MAX_SPAN_ROWS = 500  # over which `estimate_step` averages
_BURST_STEP_FRACTION = 0.1  # of the typical step; rows closer than this arrived together
_MAX_JITTER_S = 0.4  # below the 0.56 s of a chest strap's packet
_WARM_UP_S = 10.0  # with `may_jitter`, assume jitter until this much signal has been measured
_STANDARD_RATES = (  # in Hz
    *(100, 125, 128, 130, 200, 250, 256, 300),
    *(360, 400, 500, 512, 1000, 1024, 2000, 2048),
)
_UNIX_TIME_RANGE_S = 1e9, 2.2e9  # the years 2001 to 2039
_OUTLIER_RADIUS = 3  # timestamps on each side, for the running median
_OUTLIER_STEPS = 50  # a timestamp this many steps from that median is corrupt
_MAX_DRIFT_S = 0.1  # between a stated rate and the timestamps, over the whole record
_MAX_COUNTER_SPAN = 1024  # a counter may wrap at any value up to this
_MILLISECOND_S = 1e-3  # rounding to this lengthens occasional steps by as much


def estimate_step(times: Array) -> float:
    """Return the median step per row, over spans that average out bursts; 0 if none is positive."""
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.diff(times[rows], prepend=math.nan) != 0]
    span = max(min(len(rows) // 4, math.ceil(_MAX_SPAN_ROWS * len(rows) / max(len(times), 1))), 1)
    steps = (times[rows[span:]] - times[rows[:-span]]) / (rows[span:] - rows[:-span])
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def mask_outliers(times: Array) -> Array:
    """Return `times` with NaN for each timestamp that is far from the running median.

    In sorted timestamps the running median is the centre value, so valid ones are unaffected.
    """
    steps = np.diff(times)
    if not len(steps) or 0 <= steps.min() <= steps.max() < _OUTLIER_STEPS * steps.mean():
        return times
    indices = np.flatnonzero(np.isfinite(times))
    is_new = np.diff(times[indices], prepend=math.nan) != 0  # a packet's rows may share a timestamp
    timestamps = times[indices[is_new]]
    if len(timestamps) <= 2 * _OUTLIER_RADIUS:
        return times
    neighbourhoods = sliding_window_view(
        np.pad(timestamps, _OUTLIER_RADIUS, "reflect"), 2 * _OUTLIER_RADIUS + 1
    )
    deviations = np.abs(timestamps - np.median(neighbourhoods, axis=1))
    is_outlier = deviations > _OUTLIER_STEPS * estimate_step(timestamps)
    if is_outlier.mean() > 0.25:  # the values are not sorted timestamps
        return times
    times = times.copy()
    times[indices[is_outlier[np.cumsum(is_new) - 1]]] = math.nan
    return times


def is_standard_rate(fs: float) -> bool:
    return any(math.isclose(fs, standard_rate, rel_tol=0.01) for standard_rate in _STANDARD_RATES)


def _guess_tick(times: Array, signals: Array, fs: float | None) -> float:
    """Return the seconds per unit of unitless `times`. `fs` is the sampling rate, if known.

    Without `fs`, a unit of minutes or longer is accepted only if `signals` then have heartbeats.
    """
    step = estimate_step(times)
    if not step:
        return 1.0
    tick_s = min(1000.0 ** math.floor(math.log(1 / (_MIN_GUESSED_HZ * step), 1000)), 1.0)
    for long_tick_s in _LONG_TICKS_S:  # minutes look like seconds at 60 times the rate
        rate = 1 / (step * long_tick_s)
        is_possible = not fs and tick_s == 1 and 0.99 * MIN_FS <= rate <= _MAX_GUESSED_HZ
        if (fs and math.isclose(rate, fs, rel_tol=0.05)) or (
            is_possible and any(detect_heartbeats(signal, rate) for signal in signals.T)
        ):
            return long_tick_s
    is_custom_tick = fs and not 1 / 3 < step * tick_s * fs < 3  # such as a crystal's 1/32,768 s
    return 1 / (step * fs) if fs and is_custom_tick else tick_s


def assume_tick(source: Source, times: Array, signals: Array, fs: float | None) -> float:
    """Return `_guess_tick(times, signals, fs)`. Set `source.rate_guess` if it is ambiguous."""
    tick_s, step = _guess_tick(times, signals, fs), estimate_step(times)
    is_seconds = tick_s == 1 and step > 1 / max(_STANDARD_RATES)
    is_unix_time = (
        step and _UNIX_TIME_RANGE_S[0] < np.nanmedian(times) * tick_s < _UNIX_TIME_RANGE_S[1]
    )
    if step and not (fs or is_seconds or is_unix_time or source.rate_guess):
        source.rate_guess = (
            f"with its times taken as steps of {tick_s:g} s, "
            f"which make {1 / (step * tick_s):.5g} Hz: give --fs if that is not its rate"
        )
    return tick_s


def resolve_rate(source: Source, *rates: float | None) -> float:
    """Return the first of `rates` that is known, or raise."""
    if not (fs := next(filter(None, rates), None)):
        raise source.make_error("does not state its sampling rate; give it with --fs, in Hz")
    return fs


def report_timing(
    source: Source, timing: TimingEstimator, gaps: dict[int, int], stated_fs: float | None
) -> None:
    """Add notes to `source` about a drift from `stated_fs`, outlying timestamps and `gaps`."""
    if stated_fs and (drift_s := timing.measure_drift_s(stated_fs)) > _MAX_DRIFT_S:
        source.add_note(
            f"states {stated_fs:g} Hz, which is used, but its times give {timing.mean_fs:.7g}, "
            f"a drift of {drift_s:,.2f} s; see --fs"
        )
    if count := timing.outlier_count:
        source.add_note(f"times that are far from their neighbours' are ignored: {count}")
    if gaps:
        source.add_note(
            f"rows are left out; gaps: {len(gaps)}, missing samples: {sum(gaps.values())}"
        )


class TimingEstimator:
    """Estimates the rate and finds the gaps from successive chunks of timestamps.

    `tick_s` is the seconds per timestamp unit. With `is_counter`, any backward step is a jump.
    With `may_jitter`, short gaps are ignored for the first _WARM_UP_S, while jitter is measured.
    """

    def __init__(
        self, tick_s: float, *, is_counter: bool = False, may_jitter: bool = False
    ) -> None:
        self._tick_s, self._may_jitter = tick_s, may_jitter
        self._max_backward_step_s = 0.0 if is_counter else _CERTAIN_GAP_S  # beyond this, it wrapped
        self._last_timestamp = math.nan
        self._rows_since_timestamp = 0
        self._max_normal_step_s: float | None = None
        self._step_count, self._elapsed_s = 0, 0.0  # excluding gaps
        self._gap_count = 0
        self._step_s = 0.0  # a rough estimate
        self._early_s: deque[float] = deque(maxlen=100)  # by how much recent timestamps were early
        self._scatter_s = 0.0  # the range of the normal steps' deviations from the mean
        self._row_count = 0
        self.backward_step_count = self.forward_step_count = self.outlier_count = 0
        self.jumps: dict[int, float] = {}  # the timestamp after each reset of the clock, by row

    @property
    def fs(self) -> float | None:
        """The roundest rate within the measurement's uncertainty, or None if there is no data."""
        if self._elapsed_s <= 0:
            return None
        rate = self.mean_fs
        uncertainty_hz = rate * max(self._uncertainty_s / self._elapsed_s, _MIN_RELATIVE_ERROR)
        standard_rate = float(min(_STANDARD_RATES, key=lambda candidate: abs(candidate - rate)))
        if abs(standard_rate - rate) <= max(uncertainty_hz, _CRYSTAL_TOLERANCE * rate):
            return standard_rate
        rounded_rates = (round(rate, digits) for digits in range(5))
        return next(
            (candidate for candidate in rounded_rates if abs(candidate - rate) <= uncertainty_hz),
            rate,
        )

    @property
    def elapsed_s(self) -> float:
        """The time over which the rate was measured."""
        return self._elapsed_s

    @property
    def mean_fs(self) -> float:
        return self._step_count / self._elapsed_s if self._elapsed_s > 0 else 0.0

    @property
    def _uncertainty_s(self) -> float:
        """The error of `elapsed_s`, to which each continuous segment adds independently."""
        return self._scatter_s * math.sqrt(1 + self._gap_count)

    def measure_drift_s(self, fs: float) -> float:
        """Return how far `fs` drifts from the timestamps in all, or 0 if that is only jitter."""
        drift_s = abs(self._step_count / fs - self._elapsed_s)
        return drift_s if drift_s > self._uncertainty_s else 0.0

    def convert_gaps_to_samples(self, gaps_s: dict[int, float]) -> dict[int, int]:
        counts = {row: round(seconds * self.mean_fs) for row, seconds in gaps_s.items()}
        return {row: count for row, count in counts.items() if count}

    def may_have_gap(self, times: Array) -> bool:
        """Return whether any of `times`, if added next, would be abnormally late or early."""
        steps = np.diff(times[np.isfinite(times)], prepend=self._last_timestamp) * self._tick_s
        return bool(
            np.any(np.abs(steps) > max(self._max_normal_step_s or 0.0, self._estimate_jitter_s()))
        )

    def restart(self) -> None:
        """Discard the last timestamp, so that no step is measured from it to the next."""
        self._last_timestamp = math.nan

    def add_timestamps(
        self, times: Array, *, update_step_estimates: bool = True
    ) -> dict[int, float]:
        """Add `times`, and return the gaps in seconds, keyed by the index of the row after each.

        Pass `update_step_estimates=False` for a chunk that is too short to show the typical step;
        the earlier estimates are then used.
        """
        timestamp_count = int(np.isfinite(times).sum())
        indices = np.flatnonzero(np.isfinite(times := mask_outliers(times)))
        self.outlier_count += timestamp_count - len(indices)
        if update_step_estimates or not self._step_s:
            self._step_s = estimate_step(times) * self._tick_s
        # Of rows with equal or nearly equal timestamps, only the first is informative.
        distances_s = np.abs(np.diff(times[indices], prepend=self._last_timestamp)) * self._tick_s
        indices = indices[~(distances_s <= _BURST_STEP_FRACTION * self._step_s)]
        row_counts = np.diff(indices, prepend=-1 - self._rows_since_timestamp)
        steps = np.diff(times[indices], prepend=self._last_timestamp) * self._tick_s
        if len(indices):
            self._last_timestamp, self._rows_since_timestamp = times[indices[-1]], -1 - indices[-1]
        self._rows_since_timestamp += len(times)
        self.backward_step_count += int(np.count_nonzero(steps < 0))
        self.forward_step_count += int(np.count_nonzero(steps > 0))
        # Discard a step at which the clock wrapped at midnight or was set.
        is_valid = (steps > -self._max_backward_step_s) & (steps < _MAX_GAP_S)
        for position in np.flatnonzero(~is_valid & np.isfinite(steps)):
            self._gap_count += 1
            if not self._is_wrap(-steps[position]):
                self.jumps[self._row_count + int(indices[position])] = times[indices[position]]
        self._row_count += len(times)
        indices, row_counts, steps = indices[is_valid], row_counts[is_valid], steps[is_valid]
        if not len(steps):
            return {}
        if update_step_estimates or self._max_normal_step_s is None:
            self._max_normal_step_s = _estimate_max_normal_step(steps)
        late_s = steps - row_counts * self._step_s
        self._early_s.extend(-late_s[late_s < -self._step_s / 2])
        is_long = (steps > self._max_normal_step_s) & (late_s > self._estimate_jitter_s())
        self._step_count += int(row_counts[~is_long].sum())
        self._elapsed_s += float(steps[~is_long].sum())
        if self._elapsed_s <= 0:
            return {}
        if update_step_estimates and not is_long.all():
            excess = steps - row_counts * self._elapsed_s / self._step_count
            self._scatter_s = max(self._scatter_s, float(np.ptp(excess[~is_long])))
        return self._find_gaps(indices, row_counts, steps, is_long)

    def _is_wrap(self, span_s: float) -> bool:
        """Return whether a step back by `span_s` is the overflow of a counter or a clock."""
        span = span_s / self._tick_s
        if not self._max_backward_step_s and 0 <= span <= _MAX_COUNTER_SPAN:
            return True
        periods = [2**bits * self._tick_s for bits in range(16, 65, 8)]
        periods += [3600, 43_200, 86_400] * (self._tick_s == 1)
        return any(abs(span_s - period) < _CERTAIN_GAP_S for period in periods)

    def _estimate_jitter_s(self) -> float:
        """Return how late a timestamp may be, estimated from early ones, which no gap can cause."""
        observed_s = 8 * float(np.median(self._early_s)) if len(self._early_s) > 1 else 0.0
        is_warming_up = self._may_jitter and self._elapsed_s < _WARM_UP_S
        return min(max(observed_s, is_warming_up * _MAX_JITTER_S / 2), _MAX_JITTER_S)

    def _find_gaps(
        self, indices: Array, row_counts: Array, steps: Array, is_long: Array
    ) -> dict[int, float]:
        """Return the gaps in seconds by row: the `is_long` steps whose delay is not recovered."""
        # With jitter, the mean of the steps that are not long is biased low.
        step_s = self._step_s if self._estimate_jitter_s() else self._elapsed_s / self._step_count
        lateness = np.cumsum(steps - row_counts * step_s)
        gaps = {}
        for position in np.flatnonzero(is_long):
            lateness_before = lateness[position - 1] if position else 0.0
            # A long step may merely offset one timestamp that was too early.
            if position and steps[position - 1] < 0:
                lateness_before -= steps[position - 1] - row_counts[position - 1] * step_s
            persistent_delay_s = float(
                lateness[position : position + math.ceil(CATCH_UP_S / step_s)].min()
                - lateness_before
            )
            excess_s = float(steps[position] - row_counts[position] * step_s)
            if min(persistent_delay_s, excess_s) > max(
                excess_s / 2, step_s / 2, self._estimate_jitter_s() / 2
            ):
                gaps[int(indices[position])] = excess_s
                self._gap_count += 1
            else:
                self._step_count += int(row_counts[position])
                self._elapsed_s += float(steps[position])
        return gaps


def _estimate_max_normal_step(steps: Array) -> float:
    """Return the longest step in seconds that is not a gap, given the observed `steps`."""
    short_steps = np.sort(steps[(steps > 0) & (steps < _CERTAIN_GAP_S)])
    if not len(short_steps):
        return math.inf if np.all(steps > 0) else _CERTAIN_GAP_S
    # The time-weighted median step: with bursts, this is the step between two bursts.
    elapsed = np.cumsum(np.minimum(short_steps, short_steps[-1 - len(short_steps) // 500]))
    typical_step = float(short_steps[np.searchsorted(elapsed, elapsed[-1] / 2)])
    rounding = (
        _MILLISECOND_S
        if np.allclose(
            short_steps / _MILLISECOND_S, np.rint(short_steps / _MILLISECOND_S), atol=0.01
        )
        else 0.0
    )
    jitter = float(np.percentile(short_steps, 95)) - typical_step - rounding
    allowance = max(0.55 * typical_step, 1.2 * rounding + 4 * max(jitter, 0.0))
    return min(typical_step + allowance, max(_CERTAIN_GAP_S, 1.5 * typical_step))
