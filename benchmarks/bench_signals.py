"""The signals of a bedside monitor's bench tests, as manufacturers' manuals describe them."""

import numpy as np
from scipy import signal as sp

FS = 500
SECONDS = 30  # the duration of a test signal
LEAD_IN_S = 15  # of 80 bpm, before a rate step or a standstill
FINE_FS = 20_000  # pulses are generated at this rate, and then low-pass filtered


def make_beat_times(seconds, bpm, first_s=0.5):
    return np.arange(first_s, seconds, 60 / bpm)


def make_triangular_ecg(times, seconds, fs, mv=1.0, width_s=0.1, t_wave_mv=0.0):
    """Return a QRS at each of `times`. A T wave is a half sine of 180 ms, with a QT of 350 ms."""
    times_s = np.arange(round(seconds * fs)) / fs
    signal = np.zeros(len(times_s))
    for time in times:
        window = slice(max(int((time - 0.1) * fs), 0), int((time + 0.4) * fs))
        offsets_s = times_s[window] - time
        signal[window] += mv * np.maximum(1 - np.abs(offsets_s) / (width_s / 2), 0)
        signal[window] += t_wave_mv * np.sin(
            np.pi * np.clip((offsets_s + width_s / 2 - 0.17) / 0.18, 0, 1)
        )
    return signal


def make_pulses(times, seconds, fs, mv, width_s, overshoot_s=None):
    """Return a pacemaker pulse at each of `times`.

    An overshoot has the opposite sign, 2.5 % of `mv` up to 2 mV, and time constant `overshoot_s`.
    """
    times_s = np.arange(FINE_FS) / FINE_FS
    width = round(width_s * FINE_FS)
    shape = np.where(np.arange(FINE_FS) < width, mv, 0.0)
    if overshoot_s:
        shape[width:] -= (
            np.sign(mv) * min(0.025 * abs(mv), 2) * np.exp(-times_s / overshoot_s)[:-width]
        )
    shape = sp.sosfilt(sp.butter(2, min(150, 0.4 * fs), fs=FINE_FS, output="sos"), shape)
    signal = np.zeros(round(seconds * fs))
    for time in times:
        rows = np.arange(int(time * fs) + 1, min(int((time + 0.99) * fs), len(signal)))
        signal[rows] += np.interp(rows / fs - time, times_s, shape)
    return signal


def make_white_noise(seconds, fs, mv=0.005):
    return np.random.default_rng(0).normal(0, mv, round(seconds * fs))


def make_steady_ecg(bpm=80, seconds=SECONDS, fs=FS, **shape):
    signal = make_triangular_ecg(make_beat_times(seconds, bpm), seconds, fs, **shape)
    return signal + make_white_noise(seconds, fs)


def make_paced_standstill(fs, *pulse, second_pulse_s=None):
    """Return a signal whose beats stop, and the last beat's time. Any `pulse` follows at 80 bpm."""
    beats = make_beat_times(LEAD_IN_S, 80)
    signal = make_triangular_ecg(beats, SECONDS, fs) + make_white_noise(SECONDS, fs)
    times = make_beat_times(SECONDS, 80.3, beats[-1] + 0.75)  # 80.3 varies the sampling phase
    if second_pulse_s:
        times = np.append(times, times + second_pulse_s)
    return signal + (make_pulses(times, SECONDS, fs, *pulse) if pulse else 0), beats[-1]
