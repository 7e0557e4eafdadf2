"""Per-stream metrics, written directly in Prometheus's text format.

prometheus_client renders a large ward several times more slowly, and in one call that cannot yield
to the analysis loop.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

from monitor.daemon.common.mailbox import limit_yielding
from monitor.daemon.stream_state.stream import Stream
from monitor.protocol.events import Alarm

_STREAMS_PER_CHUNK = 32  # about a millisecond's work
_ALARMS_PER_CHUNK = 256  # about a millisecond's work
_YIELD_TIMEOUT_S = 2.0  # an overloaded loop is never idle, but must still be scraped in time

_UNANSWERED_STATES = "active", "latched"

# Each name gets the prefix `qrsmon_`. One that ends in `_total` is a counter.
_HELP = {
    "alarm_unanswered": "An active or latched alarm that is neither acknowledged nor silenced.",
    "stream_info": "An open stream, and whether its signal is synthetic.",
    "stream_receiving": "0 while the source is silent.",
    "stream_learning": "1 while the patient's usual beat is being learnt.",
    "stream_alarm": "An active or latched alarm, even if its stream has ended.",
    "stream_alarm_disabled": "A kind of alarm that is switched off.",
    "stream_plugin_failed": "A plugin that an exception has switched off.",
    "stream_heart_rate_bpm": "Heart rate in beats a minute; absent while unknown.",
    "stream_signal_quality_ratio": "Signal quality, from 0 (lost in noise) to 1 (clean).",
    "stream_beats_total": "Beats, by label.",
    "stream_outliers_total": "Beats above a control limit, by model and statistic.",
    "stream_t2_limit_ratio": "The latest beat's Hotelling T2 divided by its limit, by model.",
    "stream_spe_limit_ratio": "The latest beat's SPE divided by its limit, by model.",
    "stream_trend_slope_per_second": "Slope of a variable, in baseline standard deviations.",
    "stream_prediction_error_volts": "RMS error of the predicted QRS.",
    "stream_st_volts": "A lead's recent ST level.",
    "stream_st_change_volts": "The same, less the patient's baseline.",
    "stream_qtc_seconds": "The recent QT interval, by Fridericia's correction.",
    "stream_hrv_sdnn_seconds": "SDNN of the last five minutes.",
    "stream_hrv_rmssd_seconds": "RMSSD of the last five minutes.",
    "stream_hrv_pnn50_ratio": "pNN50 of the last five minutes.",
    "stream_projection": "A variable's predicted value in five minutes, and its 90 % interval.",
    "stream_limit_probability_ratio": "The probability that it reaches a limit in that time.",
    "stream_forecast_seconds": "How soon a variable will probably reach its limit.",
    "stream_forecast_probability_ratio": "The probability that it does so within twice that time.",
    "stream_samples_total": "Samples analysed.",
    "stream_gaps_total": "Gaps in the source's sample numbers.",
    "stream_missing_samples_total": "Samples lost in gaps.",
    "stream_buffer_fill_ratio": "The share of the stream's window that waits to be analysed.",
    "stream_lag_seconds": "How far the analysis is behind the source.",
}

Series = tuple[str, str]  # a metric's name, and the rest of its line


def render_stream_metrics(
    streams: Sequence[Stream],
    alarms: Sequence[Alarm],
    yield_to_loop: Callable[[], object],
    per_stream: bool,
) -> Iterator[bytes]:
    """Return the series of `streams` and `alarms` as chunks of text.

    Without `per_stream`, only the unanswered alarms are included, which the alerts need.
    """
    families: dict[str, list[bytes]] = {name: [] for name in _HELP}
    yield_to_loop = limit_yielding(yield_to_loop, _YIELD_TIMEOUT_S)

    def add_series(*groups: Iterable[Series]) -> None:
        suffixes_by_name = defaultdict(list)
        for name, suffix in chain(*groups):
            suffixes_by_name[name].append(suffix)
        for name, suffixes in suffixes_by_name.items():
            text = f"\nqrsmon_{name}".join(suffixes)
            families[name].append(f"qrsmon_{name}{text}\n".encode())
        yield_to_loop()

    for stream_chunk in _iterate_chunks(streams if per_stream else (), _STREAMS_PER_CHUNK):
        add_series(*map(_iterate_stream_series, stream_chunk))
    for alarm_chunk in _iterate_chunks(alarms, _ALARMS_PER_CHUNK):
        add_series(*(_iterate_alarm_series(alarm, per_stream) for alarm in alarm_chunk))
    return (
        part
        for name, chunks in families.items()
        if chunks
        for part in (_format_header(name), *chunks)
    )


def get_alarm_state(alarm: Alarm) -> str:
    """Return the `state` label. Only `active` and `latched` alarms need attention."""
    if alarm.state == "acknowledged":
        return "acknowledged"
    return "silenced" if alarm.silenced else "active" if alarm.active else "latched"


def _iterate_chunks[T](items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _format_header(name: str) -> bytes:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP qrsmon_{name} {_HELP[name]}\n# TYPE qrsmon_{name} {kind}\n".encode()


def _escape_label(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _iterate_alarm_series(alarm: Alarm, per_stream: bool) -> Iterator[Series]:
    labels = (
        f'stream="{_escape_label(alarm.stream)}",kind="{alarm.kind}",priority="{alarm.priority}"'
    )
    state = get_alarm_state(alarm)
    if per_stream:
        yield "stream_alarm", f'{{{labels},state="{state}"}} 1'
    if state in _UNANSWERED_STATES:
        # Alertmanager identifies an alert by its labels, so `id` makes each new alarm notify.
        yield "alarm_unanswered", f'{{{labels},id="{_escape_label(alarm.id)}"}} 1'


def _iterate_stream_series(stream: Stream) -> Iterator[Series]:
    """Yield the series of `stream`. This dominates a scrape, so each line is a single f-string."""
    analyzer, is_receiving = stream.analyzer, not stream.row.has_no_data
    label_prefix = f'{{stream="{_escape_label(stream.id)}"'
    stream_labels = label_prefix + "}"
    yield (
        "stream_info",
        f'{label_prefix},synthetic="{"true" if stream.announce.synthetic else "false"}"}} 1',
    )
    yield "stream_receiving", f"{stream_labels} {int(is_receiving)}"
    yield "stream_learning", f"{stream_labels} {int(analyzer.models.learning)}"
    yield "stream_samples_total", f"{stream_labels} {stream.row.analysed_samples}"
    yield "stream_gaps_total", f"{stream_labels} {stream.gaps}"
    yield "stream_missing_samples_total", f"{stream_labels} {stream.missing_samples}"
    yield "stream_buffer_fill_ratio", f"{stream_labels} {stream.queued_samples / stream.window:.5g}"
    yield "stream_lag_seconds", f"{stream_labels} {stream.row.lag_s:.5g}"
    for kind in dict.fromkeys(analyzer.settings.alarms.disabled):
        yield "stream_alarm_disabled", f'{label_prefix},kind="{kind}"}} 1'
    for host in analyzer.alarms.plugin_hosts:
        if host.error:
            yield "stream_plugin_failed", f'{label_prefix},plugin="{host.plugin.name}"}} 1'
    for label, count in analyzer.beat_counts.items():
        yield "stream_beats_total", f'{label_prefix},label="{label}"}} {count}'
    for model, statistic, count in analyzer.models.count_outliers():
        yield (
            "stream_outliers_total",
            f'{label_prefix},model="{model}",statistic="{statistic}"}} {count}',
        )
    if not stream.has_current_vitals:  # stale measurements would look current
        return
    yield "stream_signal_quality_ratio", f"{stream_labels} {analyzer.quality:.5g}"
    rate, beat, trend = analyzer.heart_rate_bpm, analyzer.last_beat, analyzer.last_trend
    if rate is not None:
        yield "stream_heart_rate_bpm", f"{stream_labels} {rate:.5g}"
    if not (rate and beat):
        return
    for model, score in ("features", beat.features), ("shape", beat.shape):
        labels = f'{label_prefix},model="{model}"}}'
        if score and score.t2_limit:
            yield "stream_t2_limit_ratio", f"{labels} {score.t2 / score.t2_limit:.5g}"
        if score and score.spe_limit:
            yield "stream_spe_limit_ratio", f"{labels} {score.spe / score.spe_limit:.5g}"
    if trend and not analyzer.models.learning:
        for name, slope in trend.slopes.items():
            yield (
                "stream_trend_slope_per_second",
                f'{label_prefix},variable="{name}"}} {slope / 60:.5g}',
            )
        if trend.prediction_error_uv is not None:
            yield (
                "stream_prediction_error_volts",
                f"{stream_labels} {trend.prediction_error_uv / 1e6:.5g}",
            )
    for name, levels in ("st", analyzer.st_mv), ("st_change", analyzer.st_change_mv):
        for lead, level in levels.items():
            if level is not None:
                labels = f'{label_prefix},lead="{_escape_label(lead)}"}}'
                yield f"stream_{name}_volts", f"{labels} {level / 1000:.5g}"
    if qtc_ms := analyzer.qtc_ms:
        yield "stream_qtc_seconds", f"{stream_labels} {qtc_ms / 1000:.5g}"
    if hrv := analyzer.hrv:
        yield "stream_hrv_sdnn_seconds", f"{stream_labels} {hrv.sdnn_ms / 1000:.5g}"
        yield "stream_hrv_rmssd_seconds", f"{stream_labels} {hrv.rmssd_ms / 1000:.5g}"
        yield "stream_hrv_pnn50_ratio", f"{stream_labels} {hrv.pnn50_percent / 100:.5g}"
    for forecast in analyzer.forecasts:
        lead = _escape_label(forecast.lead or "")
        labels = f'{label_prefix},variable="{forecast.variable}",lead="{lead}"}}'
        yield "stream_forecast_seconds", f"{labels} {forecast.minutes * 60:.5g}"
        if forecast.probability:
            yield "stream_forecast_probability_ratio", f"{labels} {forecast.probability:.3g}"
    for item in analyzer.projections:
        labels = (
            f'{label_prefix},variable="{item.variable}",lead="{_escape_label(item.lead or "")}"'
        )
        yield "stream_limit_probability_ratio", f"{labels}}} {item.limit_probability:.3g}"
        labels += f',unit="{item.unit}",bound='
        yield "stream_projection", f'{labels}"lower"}} {item.lower:.4g}'
        yield "stream_projection", f'{labels}"value"}} {item.value:.4g}'
        yield "stream_projection", f'{labels}"upper"}} {item.upper:.4g}'
