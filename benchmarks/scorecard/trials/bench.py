"""The bench tests of a bedside monitor. Passing them certifies nothing.

The conditions are those that makers' manuals give for IEC 60601-2-27. Unless a test says otherwise,
the signal is a triangular QRS of 1 mV and 100 ms at 80 bpm.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import wfdb
from scipy.signal import resample_poly, sawtooth

from benchmarks.bench_signals import (
    FS,
    LEAD_IN_S,
    SECONDS,
    make_beat_times,
    make_paced_standstill,
    make_pulses,
    make_steady_ecg,
    make_triangular_ecg,
    make_white_noise,
)
from benchmarks.records import DATA, Record
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial
from kernels.core.jit import Array

RANGE = list(product((0.5, 1, 2, 5), (0.04, 0.07, 0.1, 0.12), (30, 60, 80, 120, 160, 200, 250)))
T_WAVES_MV = (0.8, 1.2, 1.4, 1.6, 1.8, 2.0)
# The sampling rate, and a pulse's height in mV and width in s; then the overshoot's time constant.
PULSES = list(product((250, 360, 500, 1000), (2, -10, 100, -700), (0.0001, 0.0005, 0.002)))
OVERSHOOTS = [(*pulse, decay_s) for pulse in PULSES for decay_s in (0.004, 0.02, 0.1)]
MAX_ASYSTOLE_DELAY_S = 6
IRREGULAR_BPM = {"aami3a": 80, "aami3b": 60, "aami3d": 90}
VT_BPM = 195  # of the tachycardia in aami4b
VT_ONSET_S = 30.9  # in the same waveform

RATE_RANGE = Row("bench.range", "right rate for 0.5 to 5 mV, 40 to 120 ms, 30 to 250 bpm, %", HIGH)
TALL_T = Row("bench.t_wave", "right rate with a T wave of up to twice the QRS, %", HIGH)
DRIFT = Row("bench.drift", "right rate with a drift of 4 mV at 0.1 Hz, %", HIGH)
STEP = Row(
    "bench.step", "delay of a rate step from 80 to 120 or 40 bpm, s", LOW, scale=1, plot_s=20
)
STANDSTILL = Row("bench.standstill", "delay of `asystole`, s", LOW, scale=1, plot_s=20)
PACED_STANDSTILL = Row(
    "bench.pulses", "`asystole` within 6 s under pulses of 2 to 700 mV, %", HIGH, plot_s=20
)
INEFFECTIVE = Row("bench.ineffective", "right rate for a heart at 30 under pulses at 80, %", HIGH)
IRREGULAR = Row(
    "bench.ec13.irregular", "right rate for ANSI/AAMI EC13's irregular rhythms, %", HIGH
)
TACHYCARDIA = Row(
    "bench.ec13.vtach", "delay of `vtach` for its tachycardia, s", LOW, scale=1, plot_s=20
)


def is_rate_correct(rates_bpm: Array, bpm: float) -> Array:
    return np.abs(rates_bpm - bpm) <= max(0.1 * bpm, 5)


def make_case(label: object, signal: Array, fs: float, score: Callable[[Result], Tally]) -> Case:
    record = Record.from_signal(signal, fs)
    return Case(str(label), record, lambda result: [score(result)], polls_rate=True)


def score_rate(row: Row, bpm: float, result: Result) -> Tally:
    return row.count_fraction(is_rate_correct(result.rates_bpm[-8:], bpm).all(), SECONDS)


def measure_alarm_delay_s(kind: str, onset_s: float, result: Result) -> float:
    """Return the time from `onset_s` to the first alarm of `kind`, or to the record's end."""
    starts_s = [span.start_s for span in result.find_alarms(kind) if span.start_s > onset_s]
    return min(starts_s, default=result.record.duration_s) - onset_s


def make_range_cases() -> Iterator[Case]:
    for mv, width_s, bpm in RANGE:
        signal = make_steady_ecg(bpm, mv=mv, width_s=width_s)
        yield make_case((mv, width_s, bpm), signal, FS, partial(score_rate, RATE_RANGE, bpm))


def make_interference_cases() -> Iterator[Case]:
    for mv in T_WAVES_MV:
        yield make_case(mv, make_steady_ecg(t_wave_mv=mv), FS, partial(score_rate, TALL_T, 80))
    drift = 2 * sawtooth(2 * np.pi * 0.1 * np.arange(SECONDS * FS) / FS, 0.5)
    yield make_case("drift", make_steady_ecg(mv=0.5) + drift, FS, partial(score_rate, DRIFT, 80))


def make_delay_cases() -> Iterator[Case]:
    before = make_beat_times(LEAD_IN_S, 80)

    def score_step(bpm: float, result: Result) -> Tally:
        is_correct = is_rate_correct(result.beats["heart_rate_bpm"], bpm)
        correct_s = min(result.beats["decided_sample"][is_correct] / FS, default=SECONDS)
        return Tally(STEP.key, correct_s - before[-1], 1, [LEAD_IN_S])

    def score_standstill(result: Result) -> Tally:
        return Tally(
            STANDSTILL.key, measure_alarm_delay_s("asystole", before[-1], result), 1, [LEAD_IN_S]
        )

    for bpm in 120, 40:
        times = [*before, *make_beat_times(SECONDS, bpm, before[-1] + 60 / bpm)]
        signal = make_triangular_ecg(times, SECONDS, FS) + make_white_noise(SECONDS, FS)
        yield make_case(bpm, signal, FS, partial(score_step, bpm))
    yield make_case("standstill", make_paced_standstill(FS)[0], FS, score_standstill)


def make_standstill_cases(second_pulse_s: float | None) -> Iterator[Case]:
    def score(onset_s: float, result: Result) -> Tally:
        is_in_time = measure_alarm_delay_s("asystole", onset_s, result) < MAX_ASYSTOLE_DELAY_S
        return PACED_STANDSTILL.count_fraction(is_in_time and result.rates_bpm[-1] == 0, onset_s)

    for fs, *pulse in PULSES + OVERSHOOTS:
        signal, onset_s = make_paced_standstill(fs, *pulse, second_pulse_s=second_pulse_s)
        yield make_case((fs, *pulse), signal, fs, partial(score, onset_s))


def make_ineffective_pacing_cases() -> Iterator[Case]:
    for fs, *pulse in PULSES + OVERSHOOTS:
        pulses = make_pulses(make_beat_times(40, 80.3, 0.2), 40, fs, *pulse)
        score = partial(score_rate, INEFFECTIVE, 30)
        yield make_case((fs, *pulse), make_steady_ecg(30, 40, fs) + pulses, fs, score)


def read_ec13_waveform(name: str, speed: float = 1) -> Array:
    record = wfdb.read_record(DATA / "aami-ec13" / name, layout="uniform")
    return resample_poly(
        record.signals.values[:, 0], FS, round(record.metadata.fs * speed), padtype="edge"
    )


def make_ec13_cases() -> Iterator[Case]:
    def score_mean_rate(bpm: float, result: Result) -> Tally:
        return IRREGULAR.count_fraction(is_rate_correct(result.rates_bpm[-30:].mean(), bpm), 30)

    def score_tachycardia(result: Result) -> Tally:
        return Tally(
            TACHYCARDIA.key, measure_alarm_delay_s("vtach", VT_ONSET_S, result), 1, [VT_ONSET_S]
        )

    for name, bpm in IRREGULAR_BPM.items():
        yield make_case(name, read_ec13_waveform(name), FS, partial(score_mean_rate, bpm))
    for name in "aami4b_h", "aami4b_d":
        yield make_case(name, read_ec13_waveform(name), FS, score_tachycardia)


TESTS = {  # each takes the place of a patient
    "range": make_range_cases,
    "interference": make_interference_cases,
    "delays": make_delay_cases,
    "one pulse": partial(make_standstill_cases, None),
    "pulses 150 ms apart": partial(make_standstill_cases, 0.15),
    "pulses 250 ms apart": partial(make_standstill_cases, 0.25),
    "ineffective pacing": make_ineffective_pacing_cases,
    "EC13": make_ec13_cases,
}


def list_tests(roles: Sequence[str]) -> list[str]:
    return [] if "report" in roles else list(TESTS)


TRIALS = [Trial(("bench",), list_tests, lambda test, _: TESTS[test]())]
