"""Run the live Analyzer over one record, and score its events."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from monitor.analysis.alarms.plugins.host import is_plugin_failure
from monitor.analysis.alarms.plugins.loading import Plugin
from monitor.analysis.models.messages import make_lead_names_unique
from monitor.analysis.settings import Settings
from monitor.errors import InputError
from monitor.evaluation.beat_scoring import (
    LEARNING_PERIOD_S,
    MEASURES,
    Counts,
    Reference,
    compare_beats,
    read_reference,
)
from monitor.evaluation.boundaries import (
    BoundaryErrors,
    build_reference,
    compute_boundary_errors,
    find_marked_leads,
    read_marks,
)
from monitor.evaluation.episodes import EpisodeScore, read_scored_length, score_episodes
from monitor.evaluation.forecasts import PredictionScore, score_predictions
from monitor.files.paths import is_file, path_exists
from monitor.offline.analyze import analyze_record
from monitor.protocol.beat_revisions import apply_revisions
from monitor.protocol.events import Beat, Trend
from monitor.settings.load import Config
from replay.records import NoEcgError, Recording, locate_record, open_record


class ScoringOptions(Struct, frozen=True, kw_only=True):
    """How records are analysed and scored."""

    settings: Settings | Config | None = None
    first_lead: bool = False
    read_options: dict[str, Any] = {}  # keyword arguments of `open_record`
    annotator: str = "atr"
    start_s: float | None = None  # None: EC57's 300 s, or 0 for a record of 300 s or less

    @property
    def plugins(self) -> tuple[Plugin, ...]:
        settings = self.get_settings("")
        return settings.alarms.plugins if settings else ()

    def get_settings(self, stream: str) -> Settings | None:
        settings = self.settings
        return settings.get_stream_settings(stream) if isinstance(settings, Config) else settings


class Miss(Struct):
    """A beat that was missed, false or given the wrong class."""

    sample: int
    t: float
    truth: str  # the reference label; "O" for a false beat
    said: str  # the detected label; "O" for a missed beat
    measures: list[str]  # those of QRS, V and S that it counts against


class RecordScore(Struct, kw_only=True):
    """One record's scores. A field that the annotations cannot score is left empty."""

    source: str
    database: str
    record: str
    leads: list[str] = []
    annotated: bool = True
    start_s: float = 0.0
    counts: dict[str, Counts] = {}
    unrevised: dict[str, Counts] = {}  # by each beat's first label, before its revision
    confusion: dict[str, int] = {}  # by true and detected class: "VN" is a V labelled N
    misses: list[Miss] = []
    boundaries: dict[str, BoundaryErrors] = {}
    alarms: EpisodeScore | None = None
    predictions: PredictionScore | None = None  # None if no projection could be scored
    plugin_errors: list[str] = []  # a message for each plugin that was switched off
    # Of every published beat:
    samples: list[int] = []
    labels: str = ""
    delays_ms: list[float] = []
    searched_back: list[int] = []  # indices

    def filter_misses(self, measures: Sequence[str]) -> list[Miss]:
        return [miss for miss in self.misses if set(miss.measures) & set(measures)]


def score_record(source: str, options: ScoringOptions) -> RecordScore:
    if locate_record(source).kind not in ("wfdb", "physionet", "file"):
        raise InputError(f"{source} is not a file, so it has no reference annotations")
    try:
        record = open_scored_record(source, options)
    except NoEcgError:  # e.g. nstdb's noise records, which have no beats to score
        base = get_annotation_base(locate_record(source).path)
        if path_exists(Path(f"{base}.{options.annotator}")):
            raise
        database = base.absolute().parent.name
        return RecordScore(source=source, database=database, record=base.name, annotated=False)
    path, fs, sample_count = get_annotation_base(record.path), record.fs, record.length or 0
    reference = find_reference(record, options)
    scored_length = read_scored_length(path, fs)
    score = RecordScore(source=source, database=path.absolute().parent.name, record=record.name)
    published = list(analyze_record(record, options.get_settings(record.name), scored_length))
    score.plugin_errors = [event.message for event in published if is_plugin_failure(event)]
    predictions = score_predictions([e for e in published if isinstance(e, Trend)])
    score.predictions = predictions if predictions.projections else None
    if reference is None and scored_length is None:
        return replace(score, annotated=False)

    events = list(apply_revisions(published))
    beats = [event for event in events if isinstance(event, Beat)]
    score = replace(
        score,
        leads=list(record.leads),
        samples=[beat.sample for beat in beats],
        labels="".join(beat.label for beat in beats),
        delays_ms=[round((beat.decided_sample - beat.sample) * 1000 / fs, 1) for beat in beats],
        searched_back=[index for index, beat in enumerate(beats) if beat.searched_back],
    )
    if reference is not None and len(reference.samples):
        default_start_s = LEARNING_PERIOD_S if sample_count > LEARNING_PERIOD_S * fs else 0.0
        score.start_s = default_start_s if options.start_s is None else options.start_s
        score_beats(score, reference)
        if reference.has_classes:
            labels = [event.label for event in published if isinstance(event, Beat)]
            unrevised = compare_beats(reference, score.samples, labels, start_s=score.start_s)
            score.unrevised = {"V": unrevised.v, "S": unrevised.s}
    if marks := [read_marks(path, lead, fs) for lead in find_marked_leads(path, record.leads)]:
        score.boundaries = compute_boundary_errors(marks, beats, fs)
    else:
        names = make_lead_names_unique(tuple(record.leads))
        leads = dict(zip(record.channel_indices, names, strict=True))
        score.alarms = score_episodes(path, fs, sample_count, events, leads)
    return score


def open_scored_record(source: str, options: ScoringOptions) -> Recording:
    """Open `source` with only the leads that `options` selects."""
    record = open_record(source, **options.read_options)
    if options.first_lead and len(record.leads) > 1:
        first_lead_options: dict[str, Any] = {**options.read_options, "leads": record.leads[:1]}
        return open_record(source, **first_lead_options)
    return record


def get_annotation_base(path: Path) -> Path:
    """Return `path` without its extension: x.edf and x.csv have their annotations in x.atr."""
    return path.with_suffix("") if is_file(path) and not path_exists(Path(f"{path}.hea")) else path


def find_reference(record: Recording, options: ScoringOptions) -> Reference | None:
    """Return the beats in the record's annotation file, or else in those of its leads, or None."""
    path = get_annotation_base(record.path)
    if is_file(Path(f"{path}.{options.annotator}")):
        return read_reference(path, record.fs, options.annotator)
    marks = [read_marks(path, lead, record.fs) for lead in find_marked_leads(path, record.leads)]
    return build_reference(marks, record.fs) if marks else None


def score_beats(score: RecordScore, reference: Reference) -> None:
    """Fill the counts, confusion matrix and misses of `score` from its samples and labels."""
    comparison = compare_beats(reference, score.samples, score.labels, start_s=score.start_s)
    score.counts = {"QRS": comparison.qrs}
    if reference.has_classes:
        bxb_comparison = compare_beats(
            reference.to_bxb_classes(), score.samples, score.labels, start_s=score.start_s
        )
        score.counts |= {"V": comparison.v, "S": comparison.s, "S_bxb": bxb_comparison.s}
        score.confusion = dict(
            Counter(np.char.add(comparison.true_labels, comparison.detected_labels).tolist())
        )
    errors = {
        measure: comparison.find_errors(measure) for measure in MEASURES if measure in score.counts
    }
    for row in np.flatnonzero(np.any(list(errors.values()), axis=0)):
        sample = int(comparison.samples[row])
        failed_measures = [measure for measure, is_error in errors.items() if is_error[row]]
        classes = str(comparison.true_labels[row]), str(comparison.detected_labels[row])
        score.misses.append(
            Miss(sample, round(sample / reference.fs, 3), *classes, failed_measures)
        )
