"""/metrics: the daemon's state, read at scrape time. docs/metrics.md lists every series."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from itertools import accumulate
from typing import Any, get_args

from prometheus_client import GC_COLLECTOR, PLATFORM_COLLECTOR, PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from monitor.analysis.alarms.plugins.settings import get_settings_type
from monitor.daemon.common.counters import LATENCY_BOUNDS_S, Counters
from monitor.daemon.stream_metrics import get_alarm_state, render_stream_metrics
from monitor.daemon.streams.view import DaemonView
from monitor.protocol.events import EVENT_TYPES, Alarm, Label
from monitor.protocol.frames import REFUSAL_REASONS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HTTP_REJECTION_REASONS = ("host", "origin", "token")

_START_TIME = time.time()
# Each name is a field of `Counters`, plus `_total` for a counter.
_COUNTER_HELP = {
    "overloaded": "1 while the analysis is too far behind a live source.",
    "lag_seconds": "How far the worst stream's analysis is behind its source.",
    "busy_seconds_total": "Time that the analysis loop has spent working.",
    "streams_started_total": "Streams started.",
    "streams_ended_total": "Streams ended.",
    "analysis_failures_total": "Times that a stream's analysis threw.",
    "blocks_total": "Blocks received.",
    "samples_total": "Samples received, counted once for all leads.",
    "gaps_total": "Gaps in the sources' sample numbers.",
    "missing_samples_total": "Samples lost in gaps.",
    "repeated_samples_total": "Samples that came twice, and were analysed once.",
    "dropped_samples_total": "Samples dropped because a source sent more than its window.",
    "storage_ok": "0 while the journal or the checkpoints cannot be written.",
    "storage_errors_total": "Failed writes to the state directory.",
    "storage_lost": "1 for an hour after part of the journal was lost.",
    "recording_trims_total": "Times that recorded ECG was deleted to stay within record_gb.",
    "recording_ok": "0 while recordings and trends are not being kept.",
    "checkpoints_total": "Checkpoints written.",
}


def render_metrics(view: DaemonView, http_rejections: Mapping[str, int], per_stream: bool) -> bytes:
    """Return the body of /metrics. It yields to the loop, so call it on a worker thread."""
    view.yield_to_loop()
    is_ready = view.is_ready  # read first, so that a scrape that says ready has every stream
    streams, alarms = view.list_streams(), view.list_current_alarms()
    totals = generate_latest(_DaemonCollector(view, is_ready, http_rejections, alarms))
    stream_chunks = render_stream_metrics(streams, alarms, view.yield_to_loop, per_stream)
    return b"".join([totals, *stream_chunks])


@dataclass
class _DaemonCollector(Collector):
    view: DaemonView
    is_ready: bool
    http_rejections: Mapping[str, int]
    alarms: Sequence[Alarm]

    def collect(self) -> Iterator[Metric]:
        yield from _collect_unlabelled(self.view, self.is_ready)
        yield from _collect_labelled(self.view.counters, self.http_rejections)
        yield from _collect_alarms(self.view.counters, self.alarms)
        yield from _collect_plugins(self.view.counters)
        yield _build_latency_histogram(self.view.counters)
        for family in PROCESS_COLLECTOR.collect():  # Linux only
            yield family
            if family.name == "process_resident_memory_bytes":
                yield _build_unlabelled(family.name, "Resident memory.", family.samples[0].value)
        yield from GC_COLLECTOR.collect()
        yield from PLATFORM_COLLECTOR.collect()


def _build_family(
    name: str, help_text: str, labels: Sequence[str], values: Mapping[Any, float]
) -> Metric:
    """Build a gauge, or a counter if `name` ends in `_total`. `values` is keyed by label values."""
    family_type = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = family_type(f"qrsmon_{name}", help_text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _build_unlabelled(name: str, help_text: str, value: float) -> Metric:
    return _build_family(name, help_text, [], {(): value})


def _select_counts(keys: Iterable[str], counts: Mapping[str, int]) -> dict[tuple[str], int]:
    return {(key,): counts[key] for key in keys}


def _collect_unlabelled(view: DaemonView, is_ready: bool) -> Iterator[Metric]:
    for name, help_text in _COUNTER_HELP.items():
        yield _build_unlabelled(
            name, help_text, getattr(view.counters, name.removesuffix("_total"))
        )
    yield _build_unlabelled("ready", "1 once samples are being taken.", is_ready)
    yield _build_unlabelled("healthy", "0 if the analysis loop is stuck.", view.is_healthy)
    yield _build_unlabelled("streams", "Open streams.", len(view.list_streams()))
    yield _build_unlabelled(
        "process_cpu_seconds_total", "CPU time of all threads.", time.process_time()
    )
    yield _build_unlabelled(
        "process_start_time_seconds", "When the daemon started, in Unix time.", _START_TIME
    )


def _collect_labelled(counters: Counters, http_rejections: Mapping[str, int]) -> Iterator[Metric]:
    yield _build_family("build_info", "The version of qrsmon.", ["version"], {(_get_version(),): 1})
    beats = _select_counts(get_args(Label), counters.beats)
    yield _build_family("beats_total", "Beats of all streams, by label.", ["label"], beats)
    events = _select_counts(EVENT_TYPES, counters.events)
    yield _build_family("events_total", "Events published, by type.", ["type"], events)
    rejections = _select_counts(REFUSAL_REASONS, counters.rejections)
    yield _build_family(
        "refusals_total", "Frames, streams and keys refused.", ["reason"], rejections
    )
    rejections = _select_counts(HTTP_REJECTION_REASONS, http_rejections)
    yield _build_family("http_refusals_total", "HTTP requests refused.", ["reason"], rejections)


def _collect_alarms(counters: Counters, alarms: Sequence[Alarm]) -> Iterator[Metric]:
    # A counter that first appears at 1 hides that step from `increase`, so all start at 0.
    kinds = get_settings_type(counters.plugins).kinds
    levels = [(name, priority) for name, kind in kinds.items() for priority in kind.priorities]
    raised = dict.fromkeys(levels, 0) | dict(counters.alarms)
    yield _build_family("alarms_raised_total", "Alarms raised.", ["kind", "priority"], raised)
    current = Counter({(*level, "active"): 0 for level in levels})
    current.update((alarm.kind, alarm.priority, get_alarm_state(alarm)) for alarm in alarms)
    help_text = "Active and latched alarms, those that have outlived their stream included."
    yield _build_family("alarms", help_text, ["kind", "priority", "state"], current)


def _collect_plugins(counters: Counters) -> Iterator[Metric]:
    seconds = {(plugin.name,): plugin.seconds for plugin in counters.plugins}
    yield _build_family("plugin_seconds_total", "Time spent in a plugin.", ["plugin"], seconds)
    failures = {(plugin.name,): plugin.failure_count for plugin in counters.plugins}
    help_text = "Times that an exception switched a plugin off for a stream."
    yield _build_family("plugin_failures_total", help_text, ["plugin"], failures)


def _build_latency_histogram(counters: Counters) -> Metric:
    bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
    return HistogramMetricFamily(
        "qrsmon_block_latency_seconds",
        "Time from a block's arrival to its events.",
        buckets=list(zip(bounds, accumulate(counters.latency_counts), strict=True)),
        sum_value=counters.latency_sum_s,
    )


@cache
def _get_version() -> str:
    try:
        return metadata.version("qrsmon")
    except metadata.PackageNotFoundError:  # run from a checkout
        return "unknown"
