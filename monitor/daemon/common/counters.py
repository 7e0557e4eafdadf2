"""Counters and gauges for the daemon's metrics and status."""

from collections import Counter
from dataclasses import dataclass, field

from monitor.analysis.alarms.plugins.loading import Plugin

LATENCY_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)


@dataclass(slots=True)
class Counters:
    """Totals since the daemon started, ended streams included, and a few gauges."""

    blocks: int = 0
    samples: int = 0
    gaps: int = 0
    missing_samples: int = 0  # in gaps
    repeated_samples: int = 0
    dropped_samples: int = 0  # sent past a stream's window
    streams_started: int = 0
    streams_ended: int = 0
    analysis_failures: int = 0
    checkpoints: int = 0
    storage_errors: int = 0
    recording_trims: int = 0  # deletions of signal that `record_days` would have kept
    beats: Counter[str] = field(default_factory=Counter)  # by label
    events: Counter[str] = field(default_factory=Counter)  # published, by type
    alarms: Counter[tuple[str, str]] = field(default_factory=Counter)  # raised, by kind, priority
    rejections: Counter[str] = field(default_factory=Counter)  # by a reason in REFUSAL_REASONS
    # Histogram of the time from a block's arrival to its events: one non-cumulative count for each
    # of LATENCY_BOUNDS_S, and an overflow bucket.
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    latency_sum_s: float = 0.0
    busy_seconds: float = 0.0  # the time that the loop has spent working
    plugins: tuple[Plugin, ...] = ()  # each has its own totals

    lag_seconds: float = 0.0  # maximum over all streams of the analysis lag
    overloaded: bool = False
    storage_ok: bool = True
    storage_lost: bool = False  # part of the journal was lost recently
    recording_ok: bool = True
