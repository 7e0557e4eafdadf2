"""The JSON API's live data: the ward, one stream's details, and waveforms."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from monitor.analysis.alarms import AlarmSettings
from monitor.analysis.alarms.settings import PROFILES
from monitor.analysis.analyzer import Waveform
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.view import DaemonView
from monitor.daemon.web.beat_waveforms import TIMES_MS, BeatWaveform
from monitor.daemon.web.recent_beats import BeatSummary, RecentBeats
from monitor.protocol.events import Alarm, Contributor, Forecast

API_VERSION = 1
MAX_WAVE_S = 16  # the length of an analyzer's buffer

_BEDS_PER_YIELD = 250  # about a millisecond's work
_BEATS_PER_YIELD = 25  # likewise
_MAX_LABEL_DELAY_S = 4  # a beat may be labelled this long after its waveform was sent
_MAX_BEATS_PER_WAVE = 5 * MAX_WAVE_S
_MAX_UV = 1e6


class Bed(Struct, kw_only=True, gc=False):
    stream: str
    patient: str
    state: Literal["learning", "monitoring", "no_data", "ended"]
    synthetic: bool = False
    heart_rate_bpm: float | None = None
    quality: float | None = None
    silenced_s: int | None = None  # remaining time of its longest silence
    brady_bpm: float | None = None
    tachy_bpm: float | None = None
    own_limits: Mapping[str, Any] = {}
    disabled: tuple[str, ...] = ()
    started: float | None = None  # start time of the current segment
    forecast: Forecast | None = None  # the soonest
    alarms: list[Alarm]  # most severe first


class WaveRequest(Struct, forbid_unknown_fields=True):
    stream: str
    lead: Annotated[int, Meta(ge=0)] | None = None  # None for all
    seconds: Annotated[float, Meta(gt=0, le=MAX_WAVE_S)] = 10
    after: Annotated[float, Meta(ge=-(2**54), le=2**54)] | None = None  # a wave's `next`


class Capture(NamedTuple):
    """A waveform that was copied on the loop, to be encoded on another thread."""

    request: WaveRequest
    fields: dict[str, Any]
    waveform: Waveform
    beats: Iterable[BeatSummary]


def render_declarations(settings_type: type[AlarmSettings]) -> bytes:
    """Return a JavaScript module with the alarm kinds, the limits' titles and the profiles."""
    kinds = settings_type.kinds
    schema = msgspec.json.schema(settings_type)["$defs"]["AlarmSettings"]["properties"]
    declared = ["profile", *(name for kind in kinds.values() for name in kind.setting_names)]
    titles = {name: schema[name]["title"] for name in declared if "title" in schema[name]}
    values = {b"KINDS": dict(kinds), b"LIMIT_TITLES": titles, b"PROFILES": PROFILES}
    return b"".join(
        b"export const %b = %b;\n" % (name, msgspec.json.encode(value))
        for name, value in values.items()
    )


def render_ward(view: DaemonView) -> bytes:
    """Return the body of /api/ward. It yields to the loop, so call it on a worker thread."""
    alarms: defaultdict[str, list[Alarm]] = defaultdict(list)
    for alarm in view.list_current_alarms():
        alarms[alarm.stream].append(alarm)
    beds = []
    for count, stream in enumerate(view.list_streams()):
        if count % _BEDS_PER_YIELD == 0:
            view.yield_to_loop()
        beds.append(_build_bed(stream, alarms.pop(stream.id, []), view.get_overrides(stream.id)))
    beds += [
        Bed(stream=name, patient=view.get_patient(name), state="ended", alarms=latched)
        for name, latched in alarms.items()
    ]
    view.yield_to_loop()
    ward = {
        "v": API_VERSION,
        "time": time.time(),
        "overloaded": view.counters.overloaded,
        "lag_s": round(view.counters.lag_seconds, 1),
        "storage_ok": view.counters.storage_ok,
        "recording_ok": view.counters.recording_ok,
        "streams": beds,
    }
    return msgspec.json.encode(ward)


def get_bed_detail(view: DaemonView, bed: str) -> dict[str, Any]:
    """Return the response of /api/bed. Call it on the loop."""
    file_limits = view.get_file_limits(bed)
    file_values, settings_type = file_limits.get_explicit_values(), type(file_limits)
    return {
        "stream": bed,
        "patient": view.get_patient(bed),
        "recording": view.is_recording_enabled(bed),
        "limits": view.describe_limits(bed),
        "profiles": {
            name: msgspec.to_builtins(settings_type(profile=name)) | file_values | {"profile": name}
            for name in PROFILES
        },
    }


def get_stream_detail(view: DaemonView, stream: Stream, recent: RecentBeats) -> dict[str, Any]:
    """Return the response of /api/stream. Call it on the loop."""
    analyzer, is_current = stream.analyzer, stream.has_current_vitals
    beats = list(recent.iterate_beats(stream.id))
    columns = {name: [beat[i] for beat in beats] for i, name in enumerate(BeatSummary._fields)}
    return {
        "stream": stream.id,
        "started": stream.write_buffer.segment.started,
        "has_current_vitals": is_current,
        "fs": analyzer.fs,
        "leads": analyzer.leads,
        "sample": analyzer.next_sample,
        "gaps": stream.gaps,
        "recording": stream.is_recording,
        "limits": view.describe_limits(stream.id),
        "beat_counts": dict(analyzer.beat_counts),
        "last_beat": analyzer.last_beat,
        "last_trend": analyzer.last_trend,
        "st_mv": analyzer.st_mv if is_current else {},
        "st_change_mv": analyzer.st_change_mv if is_current else {},
        "qtc_ms": analyzer.qtc_ms if is_current else None,
        "hrv": analyzer.hrv if is_current else None,
        "forecasts": analyzer.forecasts if is_current else [],
        "model": analyzer.models.get_view(),
        "beats": columns | {"label": [beat.label.decode() for beat in beats]},
        "trends": recent.get_trends(stream.id),
    }


def render_beats(
    view: DaemonView,
    summaries: Iterable[BeatSummary],
    contributors: Iterable[dict[str, list[Contributor]]],
    waveforms: Iterable[BeatWaveform],
) -> bytes:
    """Return the body of /api/beats. It yields to the loop, so call it on a worker thread."""
    by_sample, beats = {waveform.sample: waveform for waveform in waveforms}, []
    for count, (beat, by_model) in enumerate(zip(summaries, contributors, strict=True)):
        if count % _BEATS_PER_YIELD == 0:
            view.yield_to_loop()
        waveform = by_sample.get(beat.sample)
        fields = beat._asdict() | {
            "label": beat.label.decode(),
            "contributors": by_model,
            "values_mv": waveform.decode_millivolts().round(3).tolist() if waveform else None,
        }
        beats.append(msgspec.Raw(msgspec.json.encode(fields)))
    return msgspec.json.encode({"times_ms": TIMES_MS.tolist(), "beats": beats})


def capture_wave(stream: Stream, recent: RecentBeats, request: WaveRequest) -> Capture:
    """Copy the waveform and the beats that `request` selects. Call it on the loop."""
    analyzer = stream.analyzer
    end, segment = analyzer.waveform_end, stream.write_buffer.segment
    start = max(end - request.seconds * analyzer.fs, segment.first_sample)
    if not stream.has_current_vitals:  # the buffer holds old signal, such as a checkpoint's
        start = end
    elif request.after is not None and start < request.after <= end + 1:
        start = request.after
    fields = {
        "stream": stream.id,
        "started": segment.started,
        "leads": analyzer.leads,
        "lead_quality": analyzer.lead_quality,
        "source_fs": analyzer.fs,
    }
    beats = recent.iterate_beats(stream.id, _MAX_BEATS_PER_WAVE)
    return Capture(request, fields, analyzer.waveform(start, end), beats)


def render_waves(view: DaemonView, captures: Iterable[Capture]) -> bytes:
    """Return the body of /api/waves. It yields to the loop, so call it on a worker thread."""
    view.yield_to_loop()
    return msgspec.json.encode({"waves": [_build_wave(view, capture) for capture in captures]})


def _build_bed(stream: Stream, alarms: list[Alarm], overrides: Mapping[str, Any]) -> Bed:
    bed = Bed(stream=stream.id, patient=stream.patient, state="no_data", alarms=alarms)
    analyzer, bed.own_limits, bed.synthetic = stream.analyzer, overrides, stream.announce.synthetic
    limits = analyzer.settings.alarms
    bed.brady_bpm, bed.tachy_bpm = limits.brady_bpm, limits.tachy_bpm
    bed.disabled, bed.started = limits.disabled, stream.write_buffer.segment.started
    bed.silenced_s = _compute_remaining_silence(stream)
    if not stream.row.has_no_data:
        bed.state = "learning" if analyzer.models.learning else "monitoring"
    if stream.has_current_vitals:
        bed.heart_rate_bpm, bed.quality = analyzer.heart_rate_bpm, analyzer.quality
        bed.forecast = next(iter(analyzer.forecasts), None)
    return bed


def _compute_remaining_silence(stream: Stream) -> int | None:
    """Return the seconds until the last silence of `stream` ends, or None if it has none."""
    analyzer = stream.analyzer
    if (until_sample := analyzer.alarms.silenced_until) is None:
        return None
    remaining_s = (until_sample - analyzer.next_sample) / analyzer.fs
    if stream.row.has_no_data:  # signal time has stopped, so the watchdog ends it by the clock
        remaining_s = max(stream.silence_deadlines.values(), default=0) - time.monotonic()
    return max(round(remaining_s), 0)


def _build_wave(view: DaemonView, capture: Capture) -> dict[str, Any]:
    request, fields, (start, fs, values, pacing_samples), beats = capture
    source_fs = fields["source_fs"]
    rows = []
    for lead in values.T if request.lead is None else values.T[request.lead : request.lead + 1]:
        if len(lead) > fs:  # a page's regular poll is shorter, and takes microseconds
            view.yield_to_loop()
        microvolts = np.rint(lead.clip(-_MAX_UV / 1000, _MAX_UV / 1000) * 1000)
        is_missing = np.isnan(microvolts)
        lead_values = np.where(is_missing, 0, microvolts).astype(int).tolist()
        for index in np.flatnonzero(is_missing).tolist():
            lead_values[index] = None
        rows.append(msgspec.Raw(msgspec.json.encode(lead_values)))
    earliest = start - _MAX_LABEL_DELAY_S * source_fs
    return fields | {
        "fs": fs,
        "start_sample": start,
        # Half a step early, so that rounding can neither skip a value nor repeat one.
        "next": start + (len(values) - 0.5) * source_fs / fs,
        "values_uv": rows,
        "pacing_samples": pacing_samples,
        "beats": [
            {"sample": beat.sample, "label": beat.label.decode()}
            for beat in beats
            if beat.sample >= earliest
        ],
    }
