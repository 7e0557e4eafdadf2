"""A synthetic patient: two leads of generated ECG that follow a script, with known true beats.

Each beat is a sum of Gaussian waves, as in McSharry et al., IEEE Trans Biomed Eng 50(3), 2003,
but placed in time rather than in phase, so that the QRS keeps its width as the rate changes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]

Rhythm = Literal[
    "sinus", "pvcs", "pacs", "bigeminy", "trigeminy", "vtach", "afib", "vfib", "asystole"
]

LEADS = ("II", "V1")
DEFAULT_FS = 250.0


class Episode(NamedTuple):
    rhythm: Rhythm
    duration_s: float
    bpm: float = 72.0
    qrs_width_scale: float = 1.0  # at the end, relative to normal; it changes linearly
    initial_qrs_width_scale: float = 1.0


class TrueBeat(NamedTuple):
    t: float  # of the R peak, in seconds
    label: Literal["N", "S", "V"]
    rr_s: float  # the prevailing interval, which sets the QT time
    has_p: bool
    qrs_width_scale: float


class _Wave(NamedTuple):
    offset_s: float  # from the R peak
    rise_s: float  # the standard deviation before the peak
    fall_s: float  # and after it
    amplitudes_mv: tuple[float, float]  # in each lead


_SINUS_P = (
    _Wave(-0.165, 0.020, 0.018, (0.10, 0.06)),
    _Wave(-0.135, 0.016, 0.016, (0.07, -0.05)),
)
_ECTOPIC_P = (_Wave(-0.125, 0.018, 0.018, (-0.09, 0.07)),)
_NARROW_QRS = (
    _Wave(-0.026, 0.007, 0.007, (-0.11, 0.20)),
    _Wave(0.0, 0.011, 0.009, (1.25, -0.35)),
    _Wave(0.012, 0.011, 0.013, (0.0, -0.65)),
    _Wave(0.026, 0.008, 0.010, (-0.27, 0.0)),
)
_WIDE_QRS = (
    _Wave(-0.040, 0.018, 0.018, (-0.25, 0.40)),
    _Wave(0.0, 0.022, 0.020, (-1.45, 1.20)),
    _Wave(0.042, 0.016, 0.020, (-0.45, 0.45)),
)
# At 60 bpm. The offset and width scale with the square root of the RR interval (Bazett).
_UPRIGHT_T = (_Wave(0.285, 0.062, 0.040, (0.30, 0.10)),)
_DISCORDANT_T = (_Wave(0.300, 0.080, 0.055, (0.50, -0.42)),)

_BEFORE_S = 0.3  # the extent of a beat's waves before its R peak
_AFTER_S = 0.8  # and after it
_BREATH_HZ = 0.24
_COUPLING_FRACTION = 0.62  # an ectopic beat comes after this fraction of the RR interval
_ECTOPIC_PERIODS = {"bigeminy": 2, "trigeminy": 3, "pvcs": 11, "pacs": 9}  # in beats
_RATE_ADAPTATION = 0.3  # the fraction of the difference from a new sinus RR that each beat removes
_NOISE_MV = 0.008
_CHUNK_S = 10


@dataclass(frozen=True)
class Patient:
    """The samples are determined by `script`, `seed` and `fs`. The script repeats indefinitely."""

    script: Sequence[Episode] = (Episode("sinus", 60),)
    seed: int = 0
    fs: float = DEFAULT_FS

    @property
    def duration_s(self) -> float:
        """The duration of one pass through the script."""
        return sum(episode.duration_s for episode in self.script)

    def generate_signal(self, duration_s: float | None = None) -> Array:
        """Return the first `duration_s`, by default one pass: float32 mV, shape (samples, 2)."""
        duration_s = self.duration_s if duration_s is None else duration_s
        chunks = list(
            itertools.islice(self.generate_chunks(), math.ceil(duration_s / _CHUNK_S) + 1)
        )
        return np.concatenate(chunks)[: round(duration_s * self.fs)].astype(np.float32)

    def generate_beats(self, duration_s: float | None = None) -> list[TrueBeat]:
        """Return the true beats in `generate_signal(duration_s)`."""
        end_s = self.duration_s if duration_s is None else duration_s
        steps = itertools.takewhile(lambda step: step[0] < end_s, self._schedule_beats())
        return [beat for _, beat in steps if beat]

    def generate_chunks(self) -> Iterator[Array]:
        """Yield the signal indefinitely, in chunks of _CHUNK_S."""
        rng = np.random.default_rng([self.seed, 0])
        lead_gains = rng.uniform(0.85, 1.15, len(LEADS))
        phases = rng.uniform(0, 2 * np.pi, (2, len(LEADS)))
        chunk_length = round(_CHUNK_S * self.fs)
        schedule = self._schedule_beats()
        nearby_beats: list[TrueBeat] = []
        scheduled_until_s = 0.0
        for first_sample in itertools.count(0, chunk_length):
            t = np.arange(first_sample, first_sample + chunk_length) / self.fs
            while scheduled_until_s < t[-1] + _BEFORE_S:
                scheduled_until_s, beat = next(schedule)
                nearby_beats += [beat] if beat else []
            nearby_beats = [beat for beat in nearby_beats if beat.t + _AFTER_S > t[0]]
            ecg = self._generate_fibrillation(t)
            for beat in nearby_beats:
                span = slice(*np.searchsorted(t, [beat.t - _BEFORE_S, beat.t + _AFTER_S]))
                ecg[span] += _render_beat(beat, t[span] - beat.t)
            angle_at_1_hz = 2 * np.pi * t[:, None]
            respiration = np.sin(_BREATH_HZ * angle_at_1_hz + phases[0])
            wander = 0.04 * respiration + 0.05 * np.sin(0.053 * angle_at_1_hz + phases[1])
            noise = rng.normal(0, _NOISE_MV, ecg.shape)
            yield ecg * lead_gains * (1 + 0.04 * respiration) + wander + noise

    def _find_episode(self, t: float) -> tuple[Episode, float]:
        """Return the episode at `t` seconds, and the seconds since its start."""
        t %= self.duration_s
        for episode in self.script:
            if t < episode.duration_s:
                break
            t -= episode.duration_s
        return episode, t

    def _schedule_beats(self) -> Iterator[tuple[float, TrueBeat | None]]:
        """Yield (time in seconds, beat) in order. The beat is None after asystole or vfib."""
        rng = np.random.default_rng([self.seed, 1])
        rr = 60 / self.script[0].bpm
        t, compensatory_pause_s = rng.uniform(0.3, 0.6) - rr, 0.0
        for beat_number in itertools.count(1):
            episode, elapsed_s = self._find_episode(max(t, 0))
            rhythm, target_rr = episode.rhythm, 60 / episode.bpm
            initial_scale, final_scale = episode.initial_qrs_width_scale, episode.qrs_width_scale
            width_scale = (
                initial_scale + (final_scale - initial_scale) * elapsed_s / episode.duration_s
            )
            ectopic_period = _ECTOPIC_PERIODS.get(rhythm)
            if rhythm in ("asystole", "vfib"):
                t += episode.duration_s - elapsed_s + 1e-6
                yield t, None
            elif rhythm == "vtach":
                t, compensatory_pause_s = t + target_rr * rng.normal(1, 0.015), 0.4 * rr
                yield t, TrueBeat(t, "V", target_rr, False, 1.0)
            elif rhythm == "afib":
                t += target_rr * (0.55 + rng.gamma(3, 0.15))
                yield t, TrueBeat(t, "N", target_rr, False, width_scale)
            elif ectopic_period and beat_number % ectopic_period == 0:
                t += _COUPLING_FRACTION * rr * rng.normal(1, 0.01)
                if rhythm == "pacs":
                    yield t, TrueBeat(t, "S", rr, True, width_scale)
                else:  # the sinus node is not reset, so a compensatory pause follows
                    compensatory_pause_s = (1 - _COUPLING_FRACTION) * rr
                    yield t, TrueBeat(t, "V", rr, False, 1.0)
            else:
                rr += _RATE_ADAPTATION * (target_rr - rr)
                sinus_arrhythmia = 0.025 * math.sin(2 * math.pi * _BREATH_HZ * t)
                t = t + compensatory_pause_s + rr * rng.normal(1 + sinus_arrhythmia, 0.008)
                compensatory_pause_s = 0.0
                yield t, TrueBeat(t, "N", rr, True, width_scale)

    def _generate_fibrillation(self, t: Array) -> Array:
        """Return the atrial or ventricular fibrillation waves at times `t`, with modulation."""
        waves = np.zeros((len(t), len(LEADS)))
        angle_at_1_hz, start_s = 2 * np.pi * t[:, None], 0.0
        for episode in self.script:
            elapsed_s = t[:, None] % self.duration_s - start_s
            start_s += episode.duration_s
            if episode.rhythm not in ("afib", "vfib"):
                continue
            frequency_hz, amplitudes_mv = (
                (6.3, (0.03, 0.06)) if episode.rhythm == "afib" else (5.0, (0.45, 0.35))
            )
            lag = np.array([0.0, 1.1])
            phase = (
                frequency_hz * angle_at_1_hz
                + 1.6 * np.sin(0.37 * angle_at_1_hz + lag)
                + 0.9 * np.sin(0.93 * angle_at_1_hz)
            )
            envelope = (
                1 + 0.35 * np.sin(0.29 * angle_at_1_hz + lag) + 0.2 * np.sin(0.71 * angle_at_1_hz)
            )
            fade = np.clip(np.minimum(elapsed_s - 0.5, episode.duration_s - elapsed_s) / 0.3, 0, 1)
            waves += (
                fade * envelope * amplitudes_mv * (np.sin(phase + lag) + 0.25 * np.sin(2 * phase))
            )
        return waves


def _render_beat(beat: TrueBeat, t: Array) -> Array:
    """Return the waveform of `beat` at times `t`, in seconds from its R peak."""
    qt_scale = math.sqrt(min(beat.rr_s, 1.3))
    qrs, t_wave = (_WIDE_QRS, _DISCORDANT_T) if beat.label == "V" else (_NARROW_QRS, _UPRIGHT_T)
    waveform = _sum_waves(qrs, t / beat.qrs_width_scale) + _sum_waves(t_wave, t / qt_scale)
    if beat.has_p:
        waveform += _sum_waves(_ECTOPIC_P if beat.label == "S" else _SINUS_P, t / qt_scale**0.3)
    return waveform


def _sum_waves(waves: Sequence[_Wave], t: Array) -> Array:
    waveform = np.zeros((len(t), len(LEADS)))
    for wave in waves:
        width = np.where(t < wave.offset_s, wave.rise_s, wave.fall_s)
        waveform += np.outer(np.exp(-0.5 * ((t - wave.offset_s) / width) ** 2), wave.amplitudes_mv)
    return waveform
