"""Training examples for the waveform network: single-lead windows with their allowed classes.

Few recordings give a window's exact class, but many exclude some classes.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from kernels.core.jit import Array, kernel
from kernels.core.timebase import RATE_HZ, RING_SAMPLES
from kernels.signal_quality.waveform import (
    ARTEFACT,
    BEATS,
    FIBRILLATION,
    QUIET,
    TACHYCARDIA,
    WAVEFORM_CLASSES,
    WAVEFORM_WINDOW,
    extract_waveform,
)
from monitor.evaluation.episodes.reference import read_bedside_alarm, read_ground_truth
from training import pacemakers, synthetic
from training import variations as vary
from training.augmented import Patients, add_conduction_faults, draw_clean_excerpt
from training.conditioned import condition_lead
from training.corpus import Excerpt, get_record_path, is_within, list_fit_records, read_excerpt
from training.self_labelled import (
    BEFORE_BEDSIDE_ALARM_S,
    list_bedside_records,
    load_diagnoses,
    read_unlabelled,
)

Examples = tuple[Array, Array]  # windows, and a row of allowed classes for each

LABELLED_EXCERPTS = 40_000
SYNTHETIC_EXCERPTS = 13_000
CLIPPED_MOTION_EXCERPTS = 2_000
BARE_QRS_EXCERPTS = 600
HANDHELD_EXCERPTS = {"N": 2, "A": 4, "~": 30, "O": 0}  # per recording, by diagnosis
BEDSIDE_EXCERPTS = 80  # per record
OTHER_RHYTHM_EXCERPTS = 300  # per malignant record
VENTRICULAR_EXCERPTS = 55  # times the square root of a record's seconds of that rhythm
EXCERPT_S = 12
HOP_S = 1.0  # between the windows of an excerpt
LABELLED_S = 1.8  # the end of a window, which determines its class
AFTER_SHOCK_S = 10
VFDB_RHYTHMS = {"VT": [TACHYCARDIA], "ASYS": [QUIET, ARTEFACT, BEATS], "NOISE": []}
SINUSOIDAL_VT = ("vfdb/430",)  # the annotators of other records label the same waves as flutter
NOT_VENTRICULAR = [BEATS, ARTEFACT, QUIET]
# Ratios of the noise's range to the ECG's.
HARMLESS_NOISE_RATIO = 0.6  # below it the window is not an artefact
MASKING_NOISE_RATIO = 3.0  # above it the window is only an artefact
# The same two thresholds, for a window without beats.
FAINT_NOISE_MV = 0.15
LOUD_NOISE_MV = 0.6
# Fractions of the samples that are at the amplifier's limits.
CLIPPED_MOTION_FRACTIONS = 0.35, 0.85
CLIPPED_RHYTHM_FRACTIONS = 0.05, 0.7


def list_malignant_records() -> list[str]:
    return list_fit_records("cudb") + list_fit_records("vfdb")


def build_all_examples(rng: Generator) -> list[Examples]:
    patients = Patients.load()
    examples = [build_labelled_examples(patients, rng) for _ in range(LABELLED_EXCERPTS)]
    examples += [build_synthetic_examples(rng) for _ in range(SYNTHETIC_EXCERPTS)]
    examples += [build_clipped_motion_examples(rng) for _ in range(CLIPPED_MOTION_EXCERPTS)]
    examples += [build_bare_qrs_examples(rng) for _ in range(BARE_QRS_EXCERPTS)]
    for name, label in load_diagnoses().items():
        examples += [build_handheld_examples(name, rng) for _ in range(HANDHELD_EXCERPTS[label])]
    for name in filter(has_false_ventricular_alarm, list_bedside_records()):
        examples += [build_bedside_examples(name, rng) for _ in range(BEDSIDE_EXCERPTS)]
    for name in [*list_malignant_records(), "mitdb/207"]:
        classes = load_rhythm_classes(name)
        seconds = classes[classes.sum(axis=1) == 1].sum(axis=0) / 10
        counts = {
            rhythm: int(VENTRICULAR_EXCERPTS * np.sqrt(seconds[rhythm]))
            for rhythm in (TACHYCARDIA, FIBRILLATION)
        }
        counts[BEATS] = OTHER_RHYTHM_EXCERPTS
        examples += [
            build_rhythm_examples(name, rhythm, rng)
            for rhythm, count in counts.items()
            for _ in range(count)
        ]
    return examples


def make_class_mask(*classes: int) -> Array:
    return np.isin(np.arange(WAVEFORM_CLASSES), classes)


def _draw_window_ends(excerpt: Excerpt, rng: Generator) -> Array:
    return np.arange(rng.uniform(1.8, 2.8), excerpt.duration - 0.2, HOP_S)


@kernel
def _extract_windows(ecg: Array, ends: Array, windows: Array) -> None:
    for i, end in enumerate(ends):
        extract_waveform(ecg[end : end + RING_SAMPLES], RING_SAMPLES, windows[i])


def _measure_ranges(ecg: Array, ends: Array) -> Array:
    rows = ends[:, None] + RING_SAMPLES - np.arange(round(LABELLED_S * RATE_HZ))
    return np.ptp(
        ecg[rows] - ecg[rows - 12], axis=1
    )  # differenced, since slow wander masks nothing


def _build_windows(
    excerpt: Excerpt, ends_s: Array, allowed: Array, rng: Generator, noisy_fraction: float = 0.4
) -> Examples:
    """Return the first lead's windows that end at `ends_s`. Added noise changes their classes."""
    ends, allowed = (
        (ends_s * RATE_HZ).astype(int),
        np.array(np.broadcast_to(allowed, (len(ends_s), WAVEFORM_CLASSES))),
    )
    ecg, _ = condition_lead(excerpt.signal[:, 0], excerpt.fs)
    if rng.random() < noisy_fraction and len(ends):
        ecg_range, is_known = _measure_ranges(ecg, ends), allowed.any(axis=1)
        noise = replace(excerpt, signal=np.zeros((len(excerpt.signal), 1), "f4"), times=np.empty(0))
        vary.add_any_noise(noise, rng, rng.uniform(-8, 26) - 20 * np.log10(ecg_range.max() + 0.1))
        added, _ = condition_lead(noise.signal[:, 0], excerpt.fs)
        ecg, size, is_quiet = ecg + added, _measure_ranges(added, ends), allowed[:, QUIET]
        allowed[:, ARTEFACT] |= size > np.where(
            is_quiet, FAINT_NOISE_MV, HARMLESS_NOISE_RATIO * ecg_range
        )
        is_masked = size > np.maximum(MASKING_NOISE_RATIO * ecg_range, LOUD_NOISE_MV * is_quiet)
        allowed[is_masked] &= make_class_mask(ARTEFACT)
        allowed &= is_known[:, None]
    windows = np.empty((len(ends), WAVEFORM_WINDOW), "f4")
    _extract_windows(ecg, ends, windows)
    has_target = allowed.any(axis=1)
    return windows[has_target].astype("f2"), allowed[has_target]


def _select_lead(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Return `excerpt` with one random lead on which the beats are visible."""
    sizes = vary.measure_qrs_sizes(excerpt)
    lead = rng.choice(np.flatnonzero(sizes >= min(0.1, sizes.max())))
    return replace(excerpt, signal=excerpt.signal[:, [lead]])


def build_labelled_examples(patients: Patients, rng: Generator) -> Examples:
    excerpt = draw_clean_excerpt(patients, EXCERPT_S, rng)
    if excerpt.source.startswith("cudb"):  # its tachycardias are labelled N
        return build_synthetic_examples(rng)
    if rng.random() < 0.08:
        excerpt = _speed_up_beyond_range(draw_clean_excerpt(patients, 60, rng), rng)
    else:
        excerpt = add_conduction_faults(excerpt, patients, rng)
    excerpt = _select_lead(excerpt, rng)
    if rng.random() < 0.05:
        vary.raise_t_waves(excerpt, rng)
    ends = _draw_window_ends(excerpt, rng)
    allowed = np.array([_infer_classes(excerpt, end) for end in ends], bool)
    return _build_windows(excerpt, ends, allowed.reshape(-1, WAVEFORM_CLASSES), rng)


def _speed_up_beyond_range(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Speed `excerpt` up to 300 to 700 bpm, as in a rodent, if all its beats are normal."""
    if len(excerpt.times) > 8 and np.all(excerpt.labels == "N"):
        speed = vary.draw_log_uniform(rng, 300, 700) * np.median(np.diff(excerpt.times)) / 60
        excerpt = vary.change_speed(excerpt, min(round(2 * speed) / 2, 2000 / excerpt.fs))
    return excerpt.cut(0, EXCERPT_S)


def _infer_classes(excerpt: Excerpt, end: float) -> Array:
    if not excerpt.is_scored(end - np.arange(0, LABELLED_S, 0.2)).all():
        return make_class_mask()
    ages = end - excerpt.times
    recent = (ages > -0.05) & (ages < LABELLED_S + 0.2)
    if not np.any(recent & (ages < 1.6)):
        return make_class_mask(QUIET)
    ventricular = excerpt.labels[recent] == "V"
    if ventricular.sum() >= 4 and ventricular.all():
        bpm = 60 / np.diff(excerpt.times[recent]).mean()
        return make_class_mask(*[TACHYCARDIA] * int(bpm < 290), *[FIBRILLATION] * int(bpm > 260))
    if ventricular.sum() >= 3:
        return make_class_mask(BEATS, TACHYCARDIA)
    is_clear = np.any((ages > 0.1) & (ages < 1.3))
    return make_class_mask(BEATS) if is_clear else make_class_mask(BEATS, QUIET)


@cache
def load_rhythm_classes(name: str) -> Array:
    """Return the allowed classes at each tenth of a second of a cudb, vfdb or mitdb/207 record."""
    record = read_excerpt(name)
    truth = read_ground_truth(get_record_path(name), record.fs, len(record.signal))
    time_s = np.arange(int(10 * record.duration) + 1) / 10
    others = [TACHYCARDIA] * (not name.count("vfdb"))  # only vfdb annotates all of it
    allowed = np.tile(make_class_mask(*NOT_VENTRICULAR, *others), (len(time_s), 1))
    for rhythm, classes in VFDB_RHYTHMS.items():
        allowed[is_within(time_s, truth.find_rhythm_spans(rhythm))] = make_class_mask(*classes)
    if name in SINUSOIDAL_VT:
        allowed[is_within(time_s, truth.find_rhythm_spans("VT")), FIBRILLATION] = True
    for start, end in truth.find_fibrillation_spans():
        allowed[is_within(time_s, [start, end])] = make_class_mask(FIBRILLATION)
        # A shock saturates the amplifier. What follows is annotated as fibrillation until beats
        # return, though it is often a flat or drifting line.
        shocks = np.flatnonzero(np.isnan(record.cut(start, end - start).signal[:, 0]))
        if len(shocks):
            allowed[is_within(time_s, [start + shocks[0] / record.fs - 1, end + AFTER_SHOCK_S])] = (
                False
            )
    return allowed


def build_rhythm_examples(name: str, target_class: int, rng: Generator) -> Examples:
    """Return examples around a time that allows `target_class`, at a random speed and gain."""
    record, classes = read_excerpt(name), load_rhythm_classes(name)
    tenth_index = rng.choice(
        np.flatnonzero(
            classes[:, target_class] & ((target_class == BEATS) | (classes.sum(axis=1) == 1))
        )
    )
    start = np.clip(tenth_index / 10 - rng.uniform(2, EXCERPT_S), 0, record.duration - EXCERPT_S)
    excerpt = record.cut(start, EXCERPT_S)
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]) * (excerpt.signal.shape[1] - 1)
    lead = excerpt.signal[:, 0] * np.cos(angle) + excerpt.signal[:, -1] * np.sin(angle)
    if target_class != FIBRILLATION and rng.random() < 0.2:  # slow conduction smooths the QRS
        lead = gaussian_filter1d(lead, rng.uniform(0.004, 0.016) * excerpt.fs)
    if target_class != BEATS and rng.random() < 0.2:  # so that clipping alone is no artefact
        lead = _clip_signal(lead, rng.uniform(*CLIPPED_RHYTHM_FRACTIONS), rng)
    excerpt = replace(excerpt, signal=lead[:, None] * vary.draw_log_uniform(rng, 0.3, 2))
    speed = rng.uniform(0.95, 1.25) if target_class == FIBRILLATION else rng.uniform(0.82, 1.08)
    excerpt = vary.change_speed(excerpt, speed)
    ends = _draw_window_ends(excerpt, rng)
    tenths = 10 * (start + ends * excerpt.fs / record.fs)
    spans = classes[np.maximum(tenths[:, None].astype(int) - np.arange(round(10 * LABELLED_S)), 0)]
    allowed = spans.any(axis=1) & spans.any(axis=2).all(axis=1)[:, None]
    return _build_windows(excerpt, ends, allowed, rng, 0.3)


def build_handheld_examples(name: str, rng: Generator) -> Examples:
    """Return examples from a recording labelled normal, atrial fibrillation or too noisy."""
    excerpt = read_unlabelled(name).cut(rng.choice([0, 0, 8, 16]) * rng.random(), 2 * EXCERPT_S)
    excerpt = vary.change_speed(excerpt, rng.uniform(0.85, 1.2))
    return _build_windows(
        excerpt, _draw_window_ends(excerpt, rng), make_class_mask(BEATS, ARTEFACT), rng, 0
    )


def build_bedside_examples(name: str, rng: Generator) -> Examples:
    """Return examples from well before a false alarm of ventricular tachycardia or fibrillation."""
    record = read_unlabelled(name)
    excerpt = record.cut(rng.uniform(0, BEFORE_BEDSIDE_ALARM_S - EXCERPT_S), EXCERPT_S)
    excerpt = vary.change_speed(_select_lead(excerpt, rng), rng.uniform(0.85, 1.2))
    return _build_windows(
        excerpt, _draw_window_ends(excerpt, rng), make_class_mask(*NOT_VENTRICULAR), rng, 0
    )


def has_false_ventricular_alarm(name: str) -> bool:
    return read_bedside_alarm(get_record_path(name)) in (("vtach", False), ("vfib", False))


def build_synthetic_examples(rng: Generator) -> Examples:
    """Return examples with the rates and the clean shapes that the recordings lack."""
    draw, allowed, size = [
        (
            synthetic.make_fibrillation,
            make_class_mask(FIBRILLATION),
            vary.draw_log_uniform(rng, 0.15, 2),
        ),
        (synthetic.make_flutter, make_class_mask(FIBRILLATION), vary.draw_log_uniform(rng, 0.1, 2)),
        (
            synthetic.make_slow_waves,
            make_class_mask(BEATS, TACHYCARDIA, ARTEFACT),
            vary.draw_log_uniform(rng, 0.2, 3),
        ),
        (synthetic.make_asystole, make_class_mask(QUIET), 1),
        (
            synthetic.make_monomorphic_tachycardia,
            make_class_mask(TACHYCARDIA),
            vary.draw_log_uniform(rng, 0.15, 2.5),
        ),
    ][rng.choice(5, p=[0.18, 0.09, 0.13, 0.52, 0.08])]
    excerpt = _make_excerpt(size * draw(EXCERPT_S * synthetic.FS, rng))
    if rng.random() < 0.15:
        pacemakers.pace_without_capture(excerpt, rng)
    return _build_windows(excerpt, _draw_window_ends(excerpt, rng), allowed, rng, 0.6)


def build_clipped_motion_examples(rng: Generator) -> Examples:
    """Return examples of broadband motion artefact that saturates the amplifier."""
    band_hz = rng.uniform(0.5, 2), rng.uniform(3.5, 8)
    sections = butter(rng.integers(2, 5), band_hz, "bandpass", fs=synthetic.FS, output="sos")
    motion = sosfilt(sections, rng.normal(size=EXCERPT_S * synthetic.FS))
    motion = _clip_signal(motion, rng.uniform(*CLIPPED_MOTION_FRACTIONS), rng)
    excerpt = _make_excerpt(motion * vary.draw_log_uniform(rng, 0.8, 20) / np.ptp(motion))
    if rng.random() < 0.3:  # it begins within the first windows
        excerpt.signal[: rng.integers(synthetic.FS)] = 0
    ends_s = _draw_window_ends(excerpt, rng)
    return _build_windows(excerpt, ends_s, make_class_mask(ARTEFACT), rng, 0)


def build_bare_qrs_examples(rng: Generator) -> Examples:
    """Return examples of a small QRS without P or T waves. It is narrower than any P wave."""
    cycle_s, width_s = 60 / rng.uniform(50, 130), rng.uniform(0.006, 0.014)
    offsets_s = np.arange(EXCERPT_S * synthetic.FS) / synthetic.FS % cycle_s - cycle_s / 2
    signal = np.exp(-0.5 * (offsets_s / width_s) ** 2)
    signal += rng.normal(0, vary.draw_log_uniform(rng, 0.001, 0.03), len(signal))
    excerpt = _make_excerpt(signal * vary.draw_log_uniform(rng, 0.22, 1.5))
    ends_s = _draw_window_ends(excerpt, rng)
    return _build_windows(excerpt, ends_s, make_class_mask(BEATS), rng, 0)


def _make_excerpt(lead: Array) -> Excerpt:
    """Return the synthetic signal `lead` as an excerpt without annotations."""
    return Excerpt(
        "synthetic", synthetic.FS, lead[:, None], np.empty(0), np.empty(0, "U1"), np.empty((0, 2))
    )


def _clip_signal(lead: Array, fraction: float, rng: Generator) -> Array:
    """Return `lead` with `fraction` of its samples clipped, split at random between two limits."""
    low_fraction = fraction * rng.beta(2, 2)
    return np.clip(lead, *np.nanquantile(lead, [low_fraction, 1 - fraction + low_fraction]))
