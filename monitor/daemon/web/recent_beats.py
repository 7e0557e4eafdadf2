"""The last few minutes of each stream's beats and trends, which the analyzer does not store."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from monitor.analysis.analyzer import Analyzer
from monitor.daemon.web.beat_waveforms import BeatWaveform, BeatWaveforms
from monitor.daemon.web.packed_rows import PackedRows
from monitor.protocol.events import Beat, Contributor, Event, Score, Status, Trend

MAX_BEATS = 300
MAX_TRENDS = 90  # a quarter of an hour at the default interval

_UNSCORED = (math.nan, math.nan)
_CONTRIBUTOR_COUNT = 3  # of each of a beat's two scores
_CONTRIBUTOR_PADDING = (0, 0.0) * _CONTRIBUTOR_COUNT


class BeatSummary(NamedTuple):
    """T² and SPE are divided by their limits. NaN means unknown."""

    sample: int
    label: bytes
    heart_rate_bpm: float
    features_t2: float
    features_spe: float
    shape_t2: float
    shape_spe: float


class _VariableIndices(dict[str, int]):
    """Assigns each variable name an index, so that a row can store two bytes for it."""

    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self))

    def encode_contributors(self, score: Score | None) -> tuple[float, ...]:
        """Return the index and the share of each contributor to `score`, padded with zeros."""
        values: tuple[float, ...] = ()
        for contributor in score.contributors if score else ():
            values += self[contributor.variable], contributor.share
        return (values + _CONTRIBUTOR_PADDING)[: len(_CONTRIBUTOR_PADDING)]


@lru_cache(maxsize=64)
def _get_shared_indices(_leads: tuple[str, ...]) -> _VariableIndices:
    """Return one table for all the streams with these leads, whose variables have equal names."""
    return _VariableIndices()


class _StreamHistory:
    __slots__ = "beats", "contributors", "trend_names", "trends", "variable_indices", "waveforms"

    def __init__(self, leads: Sequence[str]) -> None:
        # In native mode, a value too large for a float becomes infinite and raises nothing.
        self.beats = PackedRows("qc5f", MAX_BEATS)
        self.contributors = PackedRows("He" * 2 * _CONTRIBUTOR_COUNT, MAX_BEATS)
        self.variable_indices = _get_shared_indices(tuple(leads))
        self.waveforms = BeatWaveforms(MAX_BEATS)
        self.trends: PackedRows | None = None
        self.trend_names: tuple[tuple[str, ...], tuple[str, ...]] = (), ()  # values and ST leads

    def add_beat(self, beat: Beat) -> None:
        self.beats.add(
            beat.sample,
            beat.label.encode(),
            beat.heart_rate_bpm or math.nan,
            *_divide_by_limits(beat.features),
            *_divide_by_limits(beat.shape),
        )
        encode = self.variable_indices.encode_contributors
        self.contributors.add(*encode(beat.features), *encode(beat.shape))
        self.waveforms.pending_samples.append(beat.sample)

    def add_trend(self, trend: Trend) -> None:
        levels = {
            "heart_rate_bpm": trend.heart_rate_bpm,
            "qtc_change_ms": trend.qtc_change_ms,
        }
        values = trend.slopes | trend.changes_percent | levels
        row = [
            math.nan if v is None else v for v in (*values.values(), *trend.st_change_mv.values())
        ]
        names = tuple(values), tuple(trend.st_change_mv)
        if self.trends is None or self.trend_names != names:
            self.trends, self.trend_names = PackedRows(f"q{len(row)}f", MAX_TRENDS), names
        self.trends.add(trend.sample, *row)


class RecentBeats:
    """Call all methods on the loop. Any thread may consume the iterators that they return."""

    def __init__(self, get_analyzer: Callable[[str], Analyzer | None]) -> None:
        self._get_analyzer = get_analyzer
        self._streams: dict[str, _StreamHistory] = {}

    def add_events(self, events: Sequence[Event]) -> None:
        for event in events:
            if type(event) is Status and event.status in ("ended", "discharged"):
                self._streams.pop(event.stream, None)
            elif history := self._streams.get(event.stream) or self._create_history(event.stream):
                if type(event) is Beat:
                    history.add_beat(event)
                elif type(event) is Trend:
                    history.add_trend(event)
                # An alarm may be the last event for a long time, as in an asystole.
                is_due = event.type == "alarm" or event.sample > history.waveforms.due_sample
                if is_due and (analyzer := self._get_analyzer(event.stream)):
                    history.waveforms.store_pending(analyzer)

    def iterate_beats(self, stream: str, count: int = MAX_BEATS) -> Iterator[BeatSummary]:
        """Return the last `count` beats, oldest first."""
        history = self._streams.get(stream)
        return map(BeatSummary._make, history.beats.iterate_last(count) if history else ())

    def iterate_contributors(self, stream: str) -> Iterator[dict[str, list[Contributor]]]:
        """Return the contributors by model, for each beat of `iterate_beats`."""
        if not (history := self._streams.get(stream)):
            return iter(())
        names, split_index = list(history.variable_indices), len(_CONTRIBUTOR_PADDING)

        def decode_contributors(values: tuple[Any, ...]) -> list[Contributor]:
            pairs = zip(values[::2], values[1::2], strict=True)
            return [Contributor(names[index], round(share, 3)) for index, share in pairs if share]

        return (
            {
                "features": decode_contributors(row[:split_index]),
                "shape": decode_contributors(row[split_index:]),
            }
            for row in history.contributors.iterate_last(MAX_BEATS)
        )

    def iterate_waveforms(self, stream: str) -> Iterator[BeatWaveform]:
        """Return the beats' waveforms, except any that left the buffer before it was published."""
        history, analyzer = self._streams.get(stream), self._get_analyzer(stream)
        return history.waveforms.iterate_waveforms(analyzer) if history and analyzer else iter(())

    def get_trends(self, stream: str) -> dict[str, Any]:
        """Return a column for `sample` and for each value. `st_change_mv` has one for each lead."""
        history = self._streams.get(stream)
        if not (history and history.trends):
            return {}
        samples, *columns = zip(*history.trends.iterate_last(MAX_TRENDS), strict=True)
        names, leads = history.trend_names
        st_columns = dict(zip(leads, columns[len(names) :], strict=True))
        named_columns = dict(zip(names, columns, strict=False))
        return {"sample": samples, **named_columns, "st_change_mv": st_columns}

    def _create_history(self, stream: str) -> _StreamHistory | None:
        """Return None if `stream` is not open."""
        if analyzer := self._get_analyzer(stream):
            self._streams[stream] = _StreamHistory(analyzer.leads)
        return self._streams.get(stream)


def _divide_by_limits(score: Score | None) -> tuple[float, float]:
    if score is None:
        return _UNSCORED
    return score.t2 / (score.t2_limit or math.nan), score.spe / (score.spe_limit or math.nan)
