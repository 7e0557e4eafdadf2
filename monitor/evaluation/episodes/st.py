"""Score `st` alarms against the ST episodes of the European ST-T Database's annotations."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from monitor.evaluation.beat_scoring import read_annotations
from monitor.evaluation.episodes.totals import Episode, RaisedAlarm, StScore
from monitor.files.paths import is_file
from monitor.offline.alarm_spans import AlarmSpan

DATABASE = "edb"  # in which a record with no episode is annotated too
ANNOTATORS = ("st", "atr")  # an excerpt may have its episodes in a file of their own
MIN_SCORED_MV = 0.15  # a smaller episode need not be found, but an alarm during it is not false
# `(ST1+` opens an episode on lead 1, `AST1+200` gives its peak in µV, and `ST1+)` closes it.
_NOTE = re.compile(r"([(A]?)ST(\d)([+-])(\d*)(\)?)")


class StEpisode(NamedTuple):
    lead_index: int
    direction: str  # elevation or depression
    start_s: float  # 0 if it was under way when the record began
    end_s: float = math.inf
    peak_mv: float = 0.0

    @property
    def is_scored(self) -> bool:
        return self.start_s > 0 and self.peak_mv >= MIN_SCORED_MV

    def overlaps_alarm(self, span: AlarmSpan) -> bool:
        return span.start_s <= self.end_s + 30 and span.end_s >= self.start_s

    def is_named_by(self, span: AlarmSpan, leads: Sequence[str] | Mapping[int, str]) -> bool:
        """Return whether `span` was raised during this episode, and names its lead."""
        evidence = span.alarm.evidence
        named = [(item["lead"], item["direction"]) for item in evidence.get("leads", [evidence])]
        is_new = span.start_s >= self.start_s - 60
        return (
            is_new
            and self.overlaps_alarm(span)
            and (leads[self.lead_index], self.direction) in named
        )


def find_false_alarms(
    episodes: Sequence[StEpisode], alarms: Sequence[AlarmSpan]
) -> list[AlarmSpan] | None:
    """Return the `alarms` outside all `episodes`, or None if the baseline is an episode's."""
    if not all(episode.start_s for episode in episodes):
        return None
    return [span for span in alarms if not any(e.overlaps_alarm(span) for e in episodes)]


def score_st_alarms(
    path: Path, alarms: Sequence[AlarmSpan], leads: Mapping[int, str], duration_s: float
) -> StScore | None:
    """Score the `st` `alarms` of the record at `path`. Return None if it has no ST annotations.

    `leads` has the names of the analysed leads, by their channel indices in the record.
    """
    episodes, score = read_st_episodes(path), StScore()
    if not episodes and path.absolute().parent.name != DATABASE:
        return None
    for episode in episodes:
        if episode.is_scored and episode.lead_index in leads and episode.start_s < duration_s:
            starts_s = [span.start_s for span in alarms if episode.is_named_by(span, leads)]
            delay_s = round(max(starts_s[0] - episode.start_s, 0.0), 2) if starts_s else None
            length_s = round(min(episode.end_s, duration_s) - episode.start_s, 1)
            score.episodes.append(
                Episode(round(episode.start_s, 1), length_s, bool(starts_s), delay_s)
            )
    if (false_alarms := find_false_alarms(episodes, alarms)) is not None:
        score.alarms = [
            RaisedAlarm("st", round(span.start_s, 1), span not in false_alarms) for span in alarms
        ]
    return score


def read_st_episodes(path: Path) -> list[StEpisode]:
    """Return the ST episodes of the WFDB record at `path`, in the order of their starts."""
    annotator = next((name for name in ANNOTATORS if is_file(Path(f"{path}.{name}"))), None)
    if annotator is None:
        return []
    marks, closed = read_annotations(path, annotator), []
    open_episodes: dict[tuple[str, str], StEpisode] = {}
    for time_s, note in zip((marks.sample / marks.fs).tolist(), marks.aux_note, strict=True):
        if match := _NOTE.match(note):
            prefix, lead, sign, peak_uv, closing = match.groups()
            direction = "elevation" if sign == "+" else "depression"
            new = StEpisode(int(lead), direction, time_s if prefix == "(" else 0.0)
            episode = open_episodes.pop((lead, sign), new)
            if peak_uv:
                episode = episode._replace(peak_mv=int(peak_uv) / 1000)
            if closing:
                closed.append(episode._replace(end_s=time_s))
            else:
                open_episodes[lead, sign] = episode
    return sorted([*closed, *open_episodes.values()], key=lambda episode: episode.start_s)
