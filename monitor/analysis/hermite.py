"""Fit Hermite coefficients to a live beat's QRS, from which a subscriber can reconstruct it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kernels.core.jit import Array
from kernels.core.timebase import SAMPLE_MS
from kernels.hermite import ORDERS, UNREACHED, evaluate_hermite_functions, fit_greedily
from monitor.protocol.events import Beat, Hermite

HALF_SPAN_MS = 60.0  # the paper's window; a wider QRS widens it
ISOELECTRIC_MS = 16.0  # before the QRS onset, and short enough to exclude the P wave
# From a narrow notched QRS to a wide ventricular one. The widest is first, so it wins a tie.
SCALES_MS = (28.0, 21.0, 16.0, 12.0, 9.0)
_DECIMALS = 6  # of a mV: keeps the JSON short
_ERROR_BUDGET = 0.99  # fraction of the error bound for the fit; the rest is for rounding


def fit_qrs(
    beat: Beat,
    read_waveform: Callable[[int, int], Any],
    fs: float,
    leads: Sequence[str],
    max_error: float,
) -> list[Hermite]:
    """Return a fit of `beat` on each lead, with a relative error of at most `max_error`.

    `read_waveform` is `Analyzer.waveform`. A lead is omitted if it has missing samples, or is too
    noisy to meet the bound.
    """
    sample_ms = 1000 / fs
    onset_ms = (beat.qrs_onset_sample - beat.sample) * sample_ms
    first_ms = min(onset_ms - ISOELECTRIC_MS, -HALF_SPAN_MS)
    last_ms = max((beat.qrs_end_sample - beat.sample) * sample_ms, HALF_SPAN_MS)
    signal = read_waveform(
        beat.sample + round(first_ms / sample_ms), beat.sample + round(last_ms / sample_ms) + 1
    )
    times_ms = (signal.start - beat.sample) * sample_ms + SAMPLE_MS * np.arange(len(signal.values))
    if len(times_ms) < 2:
        return []

    onset_index = max(1, int(np.searchsorted(times_ms, onset_ms, side="right")))
    isoelectric = signal.values[
        max(0, onset_index - round(ISOELECTRIC_MS / SAMPLE_MS)) : onset_index
    ]
    waves = np.ascontiguousarray((signal.values - isoelectric.mean(axis=0)).T, np.float64)
    lead_fits = (
        _fit_lead(lead, wave, times_ms, max_error) for lead, wave in zip(leads, waves, strict=True)
    )
    return [hermite for hermite in lead_fits if hermite is not None]


def _fit_lead(lead: str, wave: Array, times_ms: Array, max_error: float) -> Hermite | None:
    energy = float(wave @ wave)
    if not np.isfinite(energy):
        return None
    centre_ms = round(float(wave**2 @ times_ms) / energy, 1) if energy else 0.0

    fits = []
    for scale_ms in SCALES_MS:
        functions = evaluate_hermite_functions((times_ms - centre_ms) / scale_ms)
        coefficients = np.empty((1, ORDERS))
        count = fit_greedily(wave[None], functions, coefficients, _ERROR_BUDGET * max_error)[0]
        if count != UNREACHED:
            fits.append((count, scale_ms, coefficients[0]))
    if not fits:
        return None

    _, scale_ms, best_coefficients = min(fits, key=lambda fit: fit[0])
    orders = best_coefficients.nonzero()[0]
    return Hermite(
        lead=lead,
        span_ms=(round(float(times_ms[0]), 2), round(float(times_ms[-1]), 2)),
        centre_ms=centre_ms,
        scale_ms=scale_ms,
        orders=orders.tolist(),
        coefficients_mv=best_coefficients[orders].round(_DECIMALS).tolist(),
    )


def compile_hermite() -> None:
    """Compile or load the kernels now, so that the first beat is not delayed."""
    _fit_lead("", np.ones(2), np.arange(2.0), 0.5)
