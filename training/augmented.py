"""Random excerpts with realistic faults, for the networks that detect beats."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from training import pacemakers, rhythms
from training import variations as vary
from training.corpus import (
    Excerpt,
    list_arrhythmia_records,
    list_fit_records,
    list_other_labelled_records,
    read_excerpt,
)
from training.self_labelled import list_bedside_records, load_diagnoses, read_self_labelled
from training.synthetic import draw_synthetic_excerpt
from training.ventricular_runs import add_ventricular_beats, widen_beats

NSTDB_SOURCES = ("mitdb/118", "mitdb/119")  # excluded, since nstdb is made from them
NEAR_S = 0.08  # a peak within this distance of a beat matches it
FAR_S = 0.14  # and so does the nearest peak within this distance


@dataclass(frozen=True)
class Patients:
    """The names of the records that excerpts are cut from."""

    arrhythmic: list[str]
    other: list[str]
    handheld: list[str]
    bedside: list[str]

    @classmethod
    def load(cls) -> Patients:
        return cls(
            [name for name in list_arrhythmia_records() if name not in NSTDB_SOURCES],
            list_other_labelled_records() + list_fit_records("cudb"),
            [name for name in load_diagnoses() if read_self_labelled(name)],
            [name for name in list_bedside_records() if read_self_labelled(name)],
        )


def cut_random_excerpt(record: Excerpt, duration_s: float, rng: Generator) -> Excerpt:
    return record.cut(rng.uniform(0, max(record.duration - duration_s, 0)), duration_s)


def pick_name(names: list[str], rng: Generator) -> str:
    return names[rng.integers(len(names))]


def draw_clean_excerpt(patients: Patients, duration_s: float, rng: Generator) -> Excerpt:
    draw = rng.random()
    if draw < 0.11:
        return draw_synthetic_excerpt(rng, min(duration_s, 60))
    if draw < 0.15:
        excerpt = read_excerpt(pick_name(list_fit_records("ludb", "core"), rng), "ii").cut(
            rng.uniform(0, 1.5), 10
        )
        return vary.mix_leads(excerpt, rng)
    if draw < 0.33:
        record = read_self_labelled(pick_name(patients.handheld, rng))
    elif draw < 0.47:
        record = read_self_labelled(pick_name(patients.bedside, rng))
    else:
        record = read_excerpt(
            pick_name(patients.other if draw < 0.58 else patients.arrhythmic, rng)
        )
    excerpt = cut_random_excerpt(record, duration_s, rng)
    if rng.random() < 0.25 and not np.isnan(excerpt.signal).any():
        excerpt = add_ventricular_beats(excerpt, patients.arrhythmic, rng)
    speed = rng.choice(
        [1, 1, vary.draw_log_uniform(rng, 0.8, 1.25), vary.draw_log_uniform(rng, 0.75, 1.8)]
    )
    return vary.change_speed(vary.mix_leads(excerpt, rng), speed)


def add_conduction_faults(excerpt: Excerpt, patients: Patients, rng: Generator) -> Excerpt:
    """Randomly add heart block, pauses, a standstill, or pacing with or without capture."""
    draw, has_no_gaps = rng.random(), not np.isnan(excerpt.signal).any()
    if draw < 0.03:
        return pacemakers.pace_ventricles(excerpt, patients.arrhythmic, rng)
    is_wide = rng.random() < 0.75
    if draw < 0.08 and has_no_gaps and (is_wide or rhythms.is_sinus(excerpt)):
        excerpt = widen_beats(excerpt, patients.arrhythmic, rng) if is_wide else excerpt
        return rhythms.block_ventricles(excerpt, rng)
    if draw > 0.83:
        excerpt = rhythms.stop_ventricles(excerpt, rng)
    if draw > 0.99:
        excerpt = _detach_electrodes(excerpt, rng, max_noise_mv=0.02, max_drift_mv=1)
    if draw > 0.96 or 0.08 < draw < 0.1:
        pacemakers.pace_without_capture(excerpt, rng)
    elif 0.1 < draw < 0.12:
        pacemakers.pace_atria(excerpt, rng)
    return excerpt


def draw_augmented_excerpt(
    patients: Patients, duration_s: float, noisy_fraction: float, rng: Generator
) -> tuple[Excerpt, bool]:
    """Return a random excerpt of `duration_s`, and whether noise was added to it."""
    excerpt = add_conduction_faults(draw_clean_excerpt(patients, duration_s, rng), patients, rng)
    draw = rng.random()
    if draw < 0.05 and len(excerpt.times) and not np.isnan(excerpt.signal).any():
        excerpt = rhythms.shrink_beats(excerpt, rng)
    if draw > 0.93:
        vary.raise_t_waves(excerpt, rng)
    if 0.89 < draw < 0.95 and len(excerpt.times):
        excerpt = rhythms.prolong_qt(excerpt, rng)
    for augment in vary.change_gain, vary.add_artefacts, vary.disconnect_lead:
        if rng.random() < 0.05:
            augment(excerpt, rng)
    if rng.random() < 0.05:
        excerpt = vary.start_flat(excerpt, rng)
    if rng.random() < 0.05:
        excerpt = _detach_electrodes(excerpt, rng)
    is_noisy = rng.random() < noisy_fraction
    if is_noisy:
        vary.add_any_noise(excerpt, rng, snr_db=rng.uniform(-15, 14))
    if rng.random() < 0.12:
        excerpt = vary.add_initial_excursion(excerpt, rng)
    return excerpt, is_noisy


def _detach_electrodes(
    excerpt: Excerpt, rng: Generator, max_noise_mv: float = 1, max_drift_mv: float = 30
) -> Excerpt:
    """Replace the signal from a random time on by white noise, and perhaps a step or a drift."""
    first = int(rng.choice([0, rng.uniform(0, 0.7)]) * len(excerpt.signal))
    tail = excerpt.signal[first:]
    time_s = np.arange(len(tail))[:, None] / excerpt.fs
    drift = [0, np.exp(-time_s / vary.draw_log_uniform(rng, 0.2, 5)), np.minimum(time_s, 10)]
    tail[:] = tail[0] + rng.normal(0, vary.draw_log_uniform(rng, 0.005, max_noise_mv), tail.shape)
    tail += (
        drift[rng.integers(3)]
        * vary.draw_log_uniform(rng, max_drift_mv / 30, max_drift_mv)
        * rng.choice([-1, 1])
    )
    is_retained = excerpt.times < first / excerpt.fs
    unscored = np.minimum(excerpt.unscored, first / excerpt.fs)
    return replace(
        excerpt,
        times=excerpt.times[is_retained],
        labels=excerpt.labels[is_retained],
        unscored=unscored,
    )


def get_qrs_centres(excerpt: Excerpt) -> Array:
    """Return each QRS's centre in seconds. A paced beat is annotated earlier, at its pulse."""
    return excerpt.times + pacemakers.PACED_DELAY_S * (excerpt.labels == "Q")


def are_beats(peak_times: Array, excerpt: Excerpt) -> Array:
    if len(excerpt.times) == 0:
        return np.zeros(len(peak_times), bool)
    distances = np.abs(peak_times[:, None] - get_qrs_centres(excerpt))
    beat, distance = distances.argmin(axis=1), distances.min(axis=1)
    nearest = distance <= distances.min(axis=0, initial=np.inf)[beat]
    return (distance <= NEAR_S) | (nearest & (distance <= FAR_S))
