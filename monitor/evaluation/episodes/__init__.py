"""Score a record's alarms against its annotated rhythms. docs/alarms.md gives the rules."""

from monitor.evaluation.episodes.score import read_scored_length, score_episodes
from monitor.evaluation.episodes.totals import (
    EpisodeScore,
    format_episode_scores,
    summarise_episode_scores,
)

__all__ = [
    "EpisodeScore",
    "format_episode_scores",
    "read_scored_length",
    "score_episodes",
    "summarise_episode_scores",
]
