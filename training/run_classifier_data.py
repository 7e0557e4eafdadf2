"""Training examples for the run classifier: bags of the runs that the `vtach` rule classifies.

A label states that a segment contains a tachycardia, but not which beats form it. Each segment is
therefore a bag of candidate runs, with one target.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from monitor.analysis.alarms.rules.vtach import VentricularTachycardia
from monitor.analysis.analyzer import Analyzer
from monitor.evaluation.beat_scoring import Reference
from monitor.evaluation.episodes.reference import GroundTruth, read_bedside_alarm
from training.augmented import Patients, draw_augmented_excerpt
from training.corpus import Excerpt, get_record_path, is_within, read_excerpt
from training.self_labelled import list_bedside_records, load_diagnoses, read_unlabelled

SYNTHETIC_EXCERPTS = 6000
SYNTHETIC_S = 60  # the duration of each
BAG_S = 20  # the duration of a negative bag
BEDSIDE_SPAN = 280, 300  # an alarm raised within it is active in the 16 s that are scored


class Bag(NamedTuple):
    record: str
    source: str
    is_true: bool
    runs: list[dict[str, float]]


def find_candidate_runs(excerpt: Excerpt) -> tuple[Array, Array]:
    """Return the time and the features of every run in `excerpt` that reaches the classifier."""
    times, runs = [], []

    class RecordingRule(VentricularTachycardia):
        def classify_run(self, measures: dict[str, float]) -> float:
            times.append(self.run_beats[len(self.run_beats) // 2].sample / excerpt.fs)
            runs.append(measures)
            return 0.0  # so that the examples do not depend on the weights that they replace

    analyzer = Analyzer(excerpt.fs, map(str, range(excerpt.signal.shape[1])))
    analyzer.alarms.replace_rule("vtach", RecordingRule())
    analyzer.push(excerpt.signal)
    return np.array(times), np.array(runs)


def build_bedside_bags(name: str) -> Iterator[Bag]:
    kind, is_true = read_bedside_alarm(get_record_path(name))
    if kind == "vtach" or (kind != "tachy" and not is_true):
        record = read_unlabelled(name)
        for leads in (slice(None), slice(0, 1), slice(1, 2)):
            excerpt = record.cut(0, record.duration)
            times, runs = find_candidate_runs(replace(excerpt, signal=excerpt.signal[:, leads]))
            source = "bedside" if leads == slice(None) else "one lead"
            yield Bag(name, source, is_true, list(runs[is_within(times, BEDSIDE_SPAN)]))


def build_labelled_bags(excerpt: Excerpt, source: str) -> Iterator[Bag]:
    times, runs = find_candidate_runs(excerpt)
    beats = Reference(excerpt.fs, np.rint(excerpt.times * excerpt.fs), excerpt.labels)
    episodes = GroundTruth(beats, [], excerpt.duration).find_vtach_spans()
    for episode in episodes:
        yield Bag(excerpt.source, source, True, list(runs[is_within(times, episode)]))
    is_clear = excerpt.is_scored(times) & ~is_within(
        times, np.reshape(episodes, (-1, 2)) + np.array([-2, 2])
    )
    for segment_index in np.unique(times[is_clear] // BAG_S):
        yield Bag(
            excerpt.source, source, False, list(runs[is_clear & (times // BAG_S == segment_index)])
        )


def build_all_examples(rng: Generator) -> list[Bag]:
    patients = Patients.load()
    bags = [bag for name in list_bedside_records() for bag in build_bedside_bags(name)]
    for name in patients.arrhythmic:
        bags += build_labelled_bags(read_excerpt(name), "holter")
    for name, label in load_diagnoses().items():
        if label != "O":
            bags.append(
                Bag(name, "hand-held", False, list(find_candidate_runs(read_unlabelled(name))[1]))
            )
    for _ in range(SYNTHETIC_EXCERPTS):
        excerpt, _ = draw_augmented_excerpt(patients, SYNTHETIC_S, 0.3, rng)
        if not excerpt.source.startswith("cudb"):  # its tachycardias are labelled N
            bags += build_labelled_bags(excerpt, "synthetic")
    return bags
