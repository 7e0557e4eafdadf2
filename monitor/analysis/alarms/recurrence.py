"""A recurring condition of low or medium priority is one alarm, which counts its episodes.

The alarm of a first episode clears when that ends. If the condition returns within `recurrence_s`,
its alarm is retained: it stays active between episodes, until none has occurred for that long.

A kind may tell its episodes apart, as `st` does by lead, direction and onset. Only the return of an
episode that has been reported is then a recurrence.
"""

from typing import Any

from msgspec import Struct


def get_episode_onsets(evidence: dict[str, Any]) -> dict[str, int]:
    """Return the onset of each episode in `evidence`, by its lead and direction."""
    return {
        f"{episode['lead']} {episode['direction']}": episode["onset_sample"]
        for episode in evidence.get("leads", ())  # an alarm of release 0.3.0 has none
    }


class EpisodeSeries(Struct):
    """The episodes of one kind, below high priority, that are less than `recurrence_s` apart."""

    episode_count: int = 0
    end_sample: int | None = None  # of the latest episode; None while that lasts
    last_cause_sample: int | None = None  # of that episode, before the delay in clearing it
    severity: float = 0.0  # as last published; an increase of 1 raises the alarm again
    reported_onsets: dict[str, int] = {}  # as `get_episode_onsets` returns them

    def begin_episode(self, sample: int, recurrence_samples: float) -> None:
        if self.end_sample is not None and sample - self.end_sample >= recurrence_samples:
            self.episode_count = 0
        self.episode_count += 1
        self.end_sample = self.last_cause_sample = None

    def has_worsened(self, severity: float) -> bool:
        return self.episode_count > 1 and severity >= self.severity + 1

    def is_recent(self, sample: int, recurrence_samples: float) -> bool:
        return (0 if self.end_sample is None else sample - self.end_sample) < recurrence_samples
