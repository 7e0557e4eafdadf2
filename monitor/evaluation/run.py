"""Score many records, and format the results."""

import glob
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from monitor.analysis.alarms.plugins.loading import PluginSource
from monitor.analysis.settings import SettingsSource, build_settings
from monitor.errors import InputError, QrsmonError
from monitor.evaluation import aggregation, episodes, text_tables
from monitor.evaluation.beat_scoring import BXB_ESCAPE_SYMBOLS, MEASURES, SPLITS
from monitor.evaluation.comparison import compare_scores, format_comparison
from monitor.evaluation.external_beats import (
    BeatSource,
    Detector,
    create_beat_source,
    omit_unused_classes,
    score_external_beats,
)
from monitor.evaluation.forecasts import PredictionScore, summarise_predictions
from monitor.evaluation.record import RecordScore, ScoringOptions, get_annotation_base, score_record
from monitor.offline.cohort import run_cohort
from monitor.offline.result_cache import ResultCache
from monitor.settings.load import Config
from replay.records import find_records, get_absolute_name, locate_record
from replay.records.names import get_base_name

JSON_VERSION = 1


@dataclass(repr=False)
class Evaluation:
    """The scores of the records, and the records that failed or have no annotations."""

    options: ScoringOptions
    scores: list[RecordScore] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # each names its record and the cause
    unannotated: list[str] = field(default_factory=list)  # only their predictions are scored
    predictions: list[PredictionScore] = field(default_factory=list)
    cached_count: int = 0  # scores that were loaded from the result cache
    test_name: str | None = None  # of the other detector: its annotator or its function's name
    test_scores: list[RecordScore] = field(default_factory=list)  # of that detector

    def figures(self, misses: Sequence[str] = ()) -> dict[str, Any]:
        """Return what `--json` prints, with each record's misses for the measures in `misses`."""
        return {
            "v": JSON_VERSION,
            "first_lead": self.options.first_lead,
            **aggregation.compute_beat_metrics(self.scores, misses),
            "test": self._compute_test_metrics(misses) if self.test_name else None,
            "alarms": episodes.summarise_episode_scores(self._get_alarm_scores()),
            "predictions": summarise_predictions(self.predictions),
            "failures": self.failures,
            "unannotated": self.unannotated,
        }

    def format_text(self, misses: Sequence[str] = ()) -> str:
        blocks = [
            text_tables.format_database(name, scores, self.options.first_lead)
            for name, scores in aggregation.group_by_database(self.scores).items()
        ]
        blocks.append(episodes.format_episode_scores(self._get_alarm_scores()))
        blocks.append(text_tables.format_predictions(summarise_predictions(self.predictions)))
        if misses:
            blocks.append(text_tables.format_miss_table(self.scores, misses))
        for name, scores in aggregation.group_by_database(self.test_scores).items():
            title = f"{name} by {self.test_name}"
            blocks.append(text_tables.format_database(title, scores, first_lead=False))
            if misses:
                blocks += [f"Misses of {title}", text_tables.format_miss_table(scores, misses)]
            comparison = compare_scores(scores, self.scores)
            blocks.append(format_comparison(name, str(self.test_name), comparison))
        return "\n\n".join(filter(None, blocks))

    def plot_misses(self, directory: str | Path, measures: Sequence[str] = MEASURES) -> list[Path]:
        """Write an image to `directory` for each record that has misses. Return the paths."""
        from monitor.evaluation.miss_plots import plot_misses

        paths = (
            plot_misses(score, self.options, measures, Path(directory), test_name)
            for test_name, scores in ((None, self.scores), (self.test_name, self.test_scores))
            for score in scores
        )
        return [path for path in paths if path]

    def __repr__(self) -> str:
        errors = (f"Error: {failure}" for failure in self.failures)
        return "\n".join(filter(None, [self.format_text(), *errors]))

    def _compute_test_metrics(self, misses: Sequence[str]) -> dict[str, Any]:
        metrics = aggregation.compute_beat_metrics(self.test_scores, misses)
        for name, scores in aggregation.group_by_database(self.test_scores).items():
            metrics["databases"][name]["comparison"] = compare_scores(scores, self.scores)
        comparison = compare_scores(self.test_scores, self.scores)
        return {"name": self.test_name, **metrics, "comparison": comparison}

    def _get_alarm_scores(self) -> dict[str, episodes.EpisodeScore]:
        return {score.source: score.alarms for score in self.scores if score.alarms}


def evaluate(
    records: str | Path | Iterable[str | Path],
    *,
    split: str | None = None,
    first_lead: bool = False,
    annotator: str = "atr",
    test_annotator: str | None = None,
    detector: Detector | None = None,
    start_s: float | None = None,
    settings: SettingsSource | Config = None,
    plugins: Iterable[PluginSource] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    keep_in: str | Path | None = None,
    **reading: Any,
) -> Evaluation:
    """Score the monitor against annotated records. A failure does not stop the other records.

    Parameters
    ----------
    records
        One or more records, or directories of them.
    split
        "DS1" or "DS2", to score only that half of mitdb's unpaced records.
    first_lead
        Analyse only the first lead.
    annotator
        The extension of the files with the reference beats.
    test_annotator
        The extension of annotation files with another detector's beats, to score beside qrsmon's.
    detector
        A function to score beside qrsmon. `detector(signal, fs)` gets an array in mV of shape
        (samples, leads). It returns the beats' sample indices, or a tuple of those and their
        labels. It runs in this process, and its results are never cached.
    start_s
        Score beats from this time on. The default is 300 s, or 0 for a record of 300 s or less.
    settings
        The alarms' limits and the models' settings, as `Settings` or as a dict of their tables.
    plugins
        Your own rules. Each is a subclass of `Rule`, or the text FILE_OR_MODULE:CLASS.
    jobs
        The number of records to process in parallel.
    scheduler
        The address of a Dask scheduler to process them on.
    keep_in
        A directory in which to cache each record's score, so that a rerun skips it.
    **reading
        `fs`, `units`, `leads` and `variable`, as for `analyze`.

    Returns
    -------
    Evaluation
        The scores, which print as tables. `figures()` gives them as a dict.

    Examples
    --------
    >>> evaluation = qrsmon.evaluate("mitdb", split="DS2")  # doctest: +SKIP
    >>> evaluation.figures()["gross"]["v"]["sensitivity"]  # doctest: +SKIP
    """
    if start_s is not None and not 0 <= start_s < math.inf:
        raise InputError(f"start_s must be finite and 0 s or later, got {start_s}")
    beat_source = create_beat_source(test_annotator, detector)
    if isinstance(settings, Config):
        settings = settings.add_plugins(plugins)
    else:
        settings = build_settings(settings, plugins)
    sources = [records] if isinstance(records, str | Path) else list(records)
    names = _filter_by_split(find_records(sources), split)
    options = ScoringOptions(
        settings=settings,
        first_lead=first_lead,
        read_options=reading,
        annotator=annotator,
        start_s=start_s,
    )
    for plugin in options.plugins if jobs > 1 or scheduler else ():
        if not plugin.is_importable:
            raise InputError(
                f"a worker process cannot import the plugin {plugin.name}; define it at the top "
                "level of a file, or use jobs=1"
            )
    cache = _create_cache(Path(keep_in), options) if keep_in else None
    task, explicit_names = (
        partial(score_record, options=options),
        set(map(get_absolute_name, sources)),
    )

    evaluation = Evaluation(options, test_name=beat_source.name if beat_source else None)
    for outcome in run_cohort(task, names, jobs=jobs, scheduler=scheduler, cache=cache):
        if outcome.result is None:
            evaluation.failures.append(str(outcome.error))
            continue
        evaluation.failures += (f"{outcome.record}: {e}" for e in outcome.result.plugin_errors)
        if predictions := outcome.result.predictions:
            evaluation.predictions.append(predictions)
        if outcome.result.annotated:
            evaluation.scores.append(outcome.result)
            evaluation.cached_count += outcome.is_cached
            if beat_source and outcome.result.counts:
                _add_test_score(evaluation, beat_source, outcome.result)
        elif get_absolute_name(outcome.record) in explicit_names and not predictions:
            evaluation.failures.append(
                f"{outcome.record} has no .{annotator} annotation file, and no six minutes of"
                " beats on which to score predictions"
            )
        else:
            evaluation.unannotated.append(outcome.record)
    if not (evaluation.scores or evaluation.predictions or evaluation.failures):
        raise InputError(f"none of the {len(names)} records has a .{annotator} annotation file")
    if beat_source and not any(score.counts for score in evaluation.scores):
        evaluation.failures.append(f"no record has reference beats to score {beat_source.name} on")
    evaluation.test_scores = omit_unused_classes(evaluation.test_scores)
    return evaluation


def _add_test_score(
    evaluation: Evaluation, beat_source: BeatSource, own_score: RecordScore
) -> None:
    try:
        score = score_external_beats(beat_source, own_score, evaluation.options)
    except QrsmonError as error:
        evaluation.failures.append(f"{own_score.database}/{own_score.record}: {error}")
    else:
        evaluation.test_scores.append(score)


def _filter_by_split(names: list[str], split: str | None) -> list[str]:
    if split is None:
        return names
    if split not in SPLITS:
        raise InputError(f"split must be {' or '.join(SPLITS)}, got {split!r}")
    selected = [name for name in names if get_base_name(name) in SPLITS[split]]
    if not selected:
        raise InputError(
            f"no given record is in split {split}, which has mitdb's {', '.join(SPLITS[split])}"
        )
    return selected


def _create_cache(directory: Path, options: ScoringOptions) -> ResultCache[RecordScore]:
    def get_parameters(record: str) -> object:
        settings = options.get_settings(get_base_name(record))
        scoring = options.annotator, options.start_s, BXB_ESCAPE_SYMBOLS
        return settings, options.first_lead, options.read_options, *scoring

    def list_inputs(record: str) -> list[Path]:
        """Return the record's annotation files, with any extension, and the basis file if set."""
        base = get_annotation_base(locate_record(record).path)
        settings = options.get_settings(get_base_name(record))
        basis_paths = [Path(settings.models.basis)] if settings and settings.models.basis else []
        return sorted(base.parent.glob(f"{glob.escape(base.name)}.*")) + basis_paths

    return ResultCache(
        directory,
        "evaluate",
        RecordScore,
        get_parameters,
        plugins=options.plugins,
        list_inputs=list_inputs,
    )
