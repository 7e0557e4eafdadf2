"""Cut a record's QRS complexes, and compress them."""

from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import resample_poly

from kernels.core.jit import Array
from monitor.analysis.hermite import HALF_SPAN_MS, ISOELECTRIC_MS
from monitor.errors import InputError
from monitor.offline.analyze import AnalysedRecord, analyse_in_memory
from monitor.papers.compress.codec import LEVEL_STEP_MV, encode_lead
from monitor.papers.compress.expansions import expand_at_roots, expand_by_pursuit
from monitor.papers.compress.storage import CompressedQrs

METHODS = {"fitted": expand_by_pursuit, "roots": expand_at_roots}
WINDOW_MS = 2 * HALF_SPAN_MS
ERROR_RANGE = (0.01, 0.5)
WINDOW_RANGE_MS = (60.0, 300.0)
_MAX_LEVEL_MV = 1e6  # keeps a quantised level within int64 for any input


class Complexes(NamedTuple):
    """The QRS complexes whose windows lie entirely inside a record."""

    peaks: Array
    labels: Array
    times_ms: Array  # of a complex's samples, from its R peak
    levels_mv: Array  # (leads, beats)
    waves_mv: Array  # (leads, beats, samples), minus the levels; NaN where missing


def compress_qrs(
    record: str | Path,
    error: float = 0.1,
    *,
    method: str = "fitted",
    window_ms: float = WINDOW_MS,
    **reading: Any,
) -> CompressedQrs:
    """Compress every QRS complex on every lead to a few Hermite coefficients.

    Parameters
    ----------
    record
        Any record that the commands take.
    error
        The maximum error of a complex, as a fraction of its norm.
    method
        "fitted" finds the coefficients by least squares. "roots" is the paper's way, which samples
        the complex at the roots of a Hermite polynomial.
    window_ms
        How much signal is kept around each R peak.
    **reading
        `fs`, `units`, `leads` and `variable`, as for `analyze`.

    Returns
    -------
    CompressedQrs
        The coefficients, which `save` writes to a file and `waveforms` turns back into mV.

    Examples
    --------
    >>> compressed = qrsmon.compress_qrs("synthetic:sinus", error=0.1)
    >>> beats, leads, samples = compressed.waveforms().shape
    >>> beats == len(compressed.labels)
    True
    """
    return compress_with_originals(record, error, method, window_ms, **reading)[0]


def check_options(error: float, method: str, window_ms: float) -> None:
    if not ERROR_RANGE[0] <= error <= ERROR_RANGE[1]:
        raise InputError(f"error must be from 0.01 to 0.5 (1 to 50 %), got {error:g}")
    if method not in METHODS:
        raise InputError(f"method must be {' or '.join(METHODS)}, got {method!r}")
    min_ms, max_ms = WINDOW_RANGE_MS
    if not min_ms <= window_ms <= max_ms:
        raise InputError(f"window_ms must be {min_ms:g} to {max_ms:g} ms, got {window_ms:g}")


def compress_with_originals(
    record: str | Path, error: float, method: str, window_ms: float, **read_options: Any
) -> tuple[CompressedQrs, Array]:
    """Return the compressed complexes, and the originals with shape (beats, leads, samples)."""
    check_options(error, method, window_ms)
    analysed = analyse_in_memory(record, **read_options)
    complexes = cut_complexes(analysed, analysed.fs, window_ms)
    compressed = CompressedQrs(
        record=analysed.name,
        fs=float(analysed.fs),
        error=float(error),
        half_width=len(complexes.times_ms) // 2,
        intervals=np.diff(complexes.peaks, prepend=0).tolist(),
        labels="".join(complexes.labels),
        coded_leads=[
            encode_lead(name, waves, levels, complexes.times_ms, error, METHODS[method])
            for name, waves, levels in zip(
                analysed.leads, complexes.waves_mv, complexes.levels_mv, strict=True
            )
        ],
    )
    return compressed, (complexes.waves_mv + complexes.levels_mv[:, :, None]).swapaxes(0, 1)


def cut_complexes(analysed: AnalysedRecord, fs: float, window_ms: float = WINDOW_MS) -> Complexes:
    """Return the unfiltered samples within `window_ms` around each R peak, resampled to `fs`."""
    ratio = Fraction(fs / analysed.fs).limit_denominator(1000)
    signal = analysed.signal if ratio == 1 else _resample_signal(analysed.signal, ratio)
    peaks, onsets = (
        np.rint(analysed.get_column(field) * float(ratio)).astype(np.int64)
        for field in ("sample", "qrs_onset_sample")
    )
    half_width = round(window_ms / 2000 * fs)
    is_inside = (peaks >= half_width) & (peaks + half_width < len(signal))
    if not is_inside.any():
        raise InputError(f"no whole beat was found in {analysed.name}")
    peaks = peaks[is_inside]
    onsets = onsets[is_inside]
    offsets = np.arange(-half_width, half_width + 1)

    isoelectric_length = round(ISOELECTRIC_MS * fs / 1000)
    isoelectric_indices = (onsets[:, None] - np.arange(isoelectric_length)).clip(min=0)
    levels = (
        np.ma.masked_invalid(signal.T[:, isoelectric_indices].astype(float))
        .mean(axis=2)
        .filled(0.0)
    )
    levels = LEVEL_STEP_MV * np.rint(levels.clip(-_MAX_LEVEL_MV, _MAX_LEVEL_MV) / LEVEL_STEP_MV)
    waves = np.ascontiguousarray(signal.T[:, peaks[:, None] + offsets] - levels[:, :, None])
    return Complexes(peaks, analysed.labels[is_inside], offsets * 1000 / fs, levels, waves)


def _resample_signal(signal: Array, ratio: Fraction) -> Array:
    """Return `signal` resampled by `ratio`.

    The DC offset is removed and then restored, because the polyphase filter would add ripple to it.
    """
    offset = np.ma.median(np.ma.masked_invalid(signal), axis=0).filled(0.0)
    up, down = ratio.as_integer_ratio()
    return resample_poly(signal - offset, up, down, axis=0, padtype="edge") + offset
