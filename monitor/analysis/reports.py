"""Convert the kernels' output rows to the objects that the rules and the users receive.

Python would take as long to build a `Beat` as the kernels take to detect and score it. So compiled
code writes the rows as MessagePack, from which msgspec builds the objects. The `Analyzer` sets a
beat's `stream` and `seq`.

A field is copied from the row's column of the same name, if there is one, and needs no code here.
A field `x_sample` is the position in column `x`, converted to the source's numbering.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import get_args

import msgspec
import numpy as np

from kernels.beats.dtypes import BEAT
from kernels.beats.repolarisation import NO_ST
from kernels.core.jit import Array, Record, inlined, kernel
from kernels.core.labels import FEATURES, LABELS
from kernels.core.memory import view_array
from kernels.core.timebase import RATE_HZ
from kernels.models.state import SCORES
from kernels.signal_quality.status import SIGNAL_STATUS
from monitor.analysis.message_pack import (
    Buffer,
    MapWriter,
    begin_array,
    begin_map,
    write_binary,
    write_bool,
    write_float,
    write_integer,
    write_key,
    write_nil,
    write_string,
)
from monitor.analysis.models.messages import list_shape_variables, make_lead_names_unique
from monitor.analysis.observations import BeatObservation, SignalStatus, is_normal_status
from monitor.protocol.events import Beat

# One stream's reports, in order of decision. Unpack them as late as possible, so that each stream's
# objects reuse the previous stream's memory, which is still in the CPU cache.
PackedReports = memoryview | bytes
NO_REPORTS = msgspec.msgpack.encode([])
unpack_reports = msgspec.msgpack.Decoder(list[BeatObservation | SignalStatus]).decode

# Indices into a stream's name table; see `pack_names`.
_LABEL_NAMES_START = 0
_FEATURE_NAMES_START = len(LABELS)
_LEAD_NAMES_START = len(LABELS) + len(FEATURES)
_SCORES_BYTES = SCORES.itemsize
_is_normal_status = kernel(is_normal_status)

_FLOAT, _INTEGER, _BOOL, _OPTIONAL_FLOAT, _POSITION = range(5)  # the last two encode NaN as nil
_COLUMN = np.dtype([("offset", "i8"), ("encoding", "i8"), ("key_length", "i8"), ("key", "u1", 32)])


def _map_columns(struct_type: type[msgspec.Struct], row_dtype: np.dtype[np.void]) -> Array:
    """Return a `_COLUMN` for each field of `struct_type` that has a column in `row_dtype`."""
    columns, mappings = dict(row_dtype.fields or ()), []
    for field in msgspec.structs.fields(struct_type):
        field_types = get_args(field.type) or (field.type,)
        name = field.name.removesuffix("_sample")
        if name not in columns or not {float, int, bool} & {*field_types}:
            continue
        column_dtype, offset = columns[name][:2]
        if column_dtype == "f8":
            encoding = (
                _POSITION
                if name != field.name
                else _OPTIONAL_FLOAT
                if len(field_types) > 1
                else _FLOAT
            )
        elif name == field.name:
            encoding = {"i8": _INTEGER, "b1": _BOOL}[column_dtype.str[1:]]
        else:
            continue
        mappings.append((offset, encoding, len(field.name), list(field.name.encode().ljust(32))))
    return np.array(mappings, _COLUMN)


_BEAT_COLUMNS = _map_columns(Beat, BEAT)
_OBSERVATION_COLUMNS = _map_columns(BeatObservation, BEAT)
_STATUS_COLUMNS = _map_columns(SignalStatus, SIGNAL_STATUS)


@lru_cache(maxsize=64)
def pack_names(leads: tuple[str, ...]) -> Array:
    """Return a name table: each name's offset as int64, followed by the names in UTF-8.

    The names are the labels, the features, `leads`, `leads` made unique and the shape variables.
    """
    names: Sequence[str] = *LABELS, *FEATURES, *leads, *make_lead_names_unique(leads)
    texts = [name.encode(errors="replace") for name in (*names, *list_shape_variables(leads))]
    starts = np.cumsum([8 * (len(texts) + 1), *map(len, texts)], dtype=np.int64)
    return np.frombuffer(b"".join([starts.tobytes(), *texts]), np.uint8)


class ReportWriter:
    """Serialises the kernels' output into a reused buffer. It is not thread-safe."""

    def __init__(self) -> None:
        self._data, self._size = np.empty(2**16, np.uint8), np.zeros(1, np.int64)

    def write(
        self, handles: Array, rows: tuple[Array, ...], output_count: int
    ) -> dict[int, PackedReports]:
        """Return the reports in `rows`, the output of `analyse_blocks`, by stream index."""
        spans = np.empty((output_count, 3), np.int64)
        count = _write_reports(handles, rows, (self._data, self._size), spans)
        if (size := self._size.item()) > len(self._data):
            self._data = np.empty(2 * size, np.uint8)
            return self.write(handles, rows, output_count)
        data = memoryview(self._data.data[:size].tobytes())
        return {
            stream_index: data[start:stop] for stream_index, start, stop in spans[:count].tolist()
        }


@kernel
def _write_reports(handles: Array, rows: tuple[Array, ...], out: Buffer, spans: Array) -> int:
    """Serialise `rows` to `out`, and return the number of streams that have reports.

    Each of those gets a row of `spans`: its stream index, and its start and end offsets in `out`.
    """
    (beats, scores, statuses, offset_rows), size = rows, out[1]
    size[0] = beat_index = status_index = stream_count = 0
    for offsets in offset_rows[: len(spans)]:
        handle = handles[offsets.stream_index]
        next_beat_decided = beats[beat_index].decided if beat_index < offsets.beat_end else math.inf
        while status_index < offsets.status_end and _can_skip_status(
            handle, statuses[status_index], next_beat_decided
        ):
            status_index += 1
        if beat_index == offsets.beat_end and status_index == offsets.status_end:
            continue
        spans[stream_count, 0], spans[stream_count, 1] = offsets.stream_index, size[0]
        begin_array(out, offsets.beat_end - beat_index + offsets.status_end - status_index)
        while beat_index < offsets.beat_end or status_index < offsets.status_end:
            if status_index == offsets.status_end or (
                beat_index < offsets.beat_end
                and beats[beat_index].decided <= statuses[status_index].decided
            ):
                score_bytes = view_array(
                    scores[beat_index:].ctypes.data, (_SCORES_BYTES,), np.uint8
                )
                _write_observation(out, handle, beats[beat_index:], scores[beat_index], score_bytes)
                beat_index += 1
            else:
                _write_status(out, handle, statuses[status_index:])
                status_index += 1
        spans[stream_count, 2], stream_count = size[0], stream_count + 1
    return stream_count


@kernel
def _can_skip_status(handle: Record, status: Record, next_beat_decided: float) -> bool:
    """Return whether `AlarmEngine.on_signal_status` would ignore `status`."""
    is_idle = (
        status.decided < next_beat_decided
        and _to_decided_sample(handle, status.decided) < handle.idle_until
    )
    return is_idle and _is_normal_status(status)


@kernel
def _write_columns(fields: MapWriter, handle: Record, rows: Array, columns: Array) -> None:
    """Write the `columns` of `rows[0]` to the map `fields`."""
    out = fields[0]
    for column in columns:
        write_key(fields, column.key[: column.key_length])
        address = rows.ctypes.data + column.offset
        if column.encoding == _BOOL:
            write_bool(out, view_array(address, (1,), np.uint8)[0] != 0)
        elif column.encoding == _INTEGER:
            write_integer(out, view_array(address, (1,), np.int64)[0])
        else:
            value = view_array(address, (1,), np.float64)[0]
            if column.encoding != _FLOAT and math.isnan(value):
                write_nil(out)
            elif column.encoding == _POSITION:
                write_integer(out, _to_source_sample(handle, value))
            else:
                write_float(out, value)


@kernel
def _write_status(out: Buffer, handle: Record, rows: Array) -> None:
    fields = begin_map(out)
    _write_string_field(fields, b"type", b"SignalStatus")
    _write_integer_field(fields, b"sample", _to_decided_sample(handle, rows[0].decided))
    _write_columns(fields, handle, rows, _STATUS_COLUMNS)


@kernel
def _write_observation(
    out: Buffer, handle: Record, rows: Array, scores: Record, score_bytes: Array
) -> None:
    fields = begin_map(out)
    _write_string_field(fields, b"type", b"BeatObservation")
    _write_columns(fields, handle, rows, _OBSERVATION_COLUMNS)
    if scores.has_update or scores.has_trend or scores.has_clinical_trends:
        write_key(fields, b"model_update")
        write_binary(out, score_bytes)
    write_key(fields, b"beat")
    _write_beat(out, handle, rows, scores)


@kernel
def _write_beat(out: Buffer, handle: Record, rows: Array, scores: Record) -> None:
    fields, row = begin_map(out), rows[0]
    sample = _to_source_sample(handle, row.r)
    _write_columns(fields, handle, rows, _BEAT_COLUMNS)
    _write_string_field(fields, b"stream", b"")
    _write_integer_field(fields, b"seq", 0)
    _write_integer_field(fields, b"sample", sample)
    _write_integer_field(fields, b"decided_sample", _to_decided_sample(handle, row.decided))
    _write_float_field(fields, b"t", sample / handle.fs)
    _write_string_field(fields, b"label", _get_name(handle, _LABEL_NAMES_START + row.label))
    _write_string_field(fields, b"lead", _get_name(handle, _LEAD_NAMES_START + row.lead))
    if _begin_optional_field(
        fields, b"outlier", scores.features.t2_limit != 0 or scores.shape.t2_limit != 0
    ):
        write_bool(out, scores.outlier)
    if _begin_optional_field(fields, b"features", scores.features.t2_limit != 0):
        _write_score(out, handle, scores.features, _FEATURE_NAMES_START)
    if _begin_optional_field(fields, b"shape", scores.shape.t2_limit != 0):
        _write_score(out, handle, scores.shape, _LEAD_NAMES_START + 2 * handle.lead_count)
    _write_optional_float_field(fields, b"prediction_error_uv", scores.prediction_error_uv)
    if _begin_optional_field(fields, b"previous", row.previous_label >= 0):
        _write_previous(out, handle, row, scores.previous)
    if not math.isnan(row.pulses[0]):
        write_key(fields, b"pacing_samples")
        _write_pulses(out, handle, row.pulses)


@kernel
def _write_pulses(out: Buffer, handle: Record, latest_first: Array) -> None:
    count = 0
    for position in latest_first:
        count += not math.isnan(position)
    begin_array(out, count)
    for i in range(count - 1, -1, -1):
        write_integer(out, _to_source_sample(handle, latest_first[i]))


@kernel
def _write_score(out: Buffer, handle: Record, score: Record, names_start: int) -> None:
    fields = begin_map(out)
    _write_float_field(fields, b"t2", score.t2)
    _write_float_field(fields, b"t2_limit", score.t2_limit)
    _write_float_field(fields, b"spe", score.spe)
    _write_float_field(fields, b"spe_limit", score.spe_limit)
    write_key(fields, b"contributors")
    begin_array(
        out,
        (score.first.fraction != 0) + (score.second.fraction != 0) + (score.third.fraction != 0),
    )
    for contributor in (score.first, score.second, score.third):
        if contributor.fraction != 0:
            contributor_fields = begin_map(out)
            _write_string_field(
                contributor_fields,
                b"variable",
                _get_name(handle, names_start + contributor.variable),
            )
            _write_float_field(contributor_fields, b"share", contributor.fraction)


@kernel
def _write_previous(out: Buffer, handle: Record, row: Record, waves: Record) -> None:
    fields = begin_map(out)
    sample = _to_source_sample(handle, row.previous_r)
    samples_per_ms = handle.fs / 1000
    _write_integer_field(fields, b"sample", sample)
    _write_string_field(
        fields, b"label", _get_name(handle, _LABEL_NAMES_START + row.previous_label)
    )
    if not math.isnan(waves.qt_ms):
        _write_integer_field(
            fields, b"t_peak_sample", sample + int(waves.t_peak_ms * samples_per_ms + 0.5)
        )
        _write_integer_field(
            fields, b"t_end_sample", sample + int(waves.t_end_ms * samples_per_ms + 0.5)
        )
        _write_float_field(fields, b"qt_ms", waves.qt_ms)
        _write_optional_float_field(fields, b"qtc_ms", waves.qtc_ms)
    write_key(fields, b"st_mv")
    levels = begin_map(out)
    for lead in range(handle.lead_count):
        name = _get_name(handle, _LEAD_NAMES_START + handle.lead_count + lead)
        level_uv = waves.st_uv[lead]
        _write_optional_float_field(
            levels, name, math.nan if level_uv == NO_ST else level_uv / 1000
        )


@kernel
def _to_source_sample(handle: Record, position: float) -> int:
    """Return the source sample nearest to analysis sample `position`.

    A negative `position` is clamped, since a stream may begin within a beat.
    """
    return handle.origin + math.floor(max(position, 0.0) * (handle.fs / RATE_HZ) + 0.5)


@kernel
def _to_decided_sample(handle: Record, analysis_count: int) -> int:
    """Return the last source sample needed to condition `analysis_count` analysis samples."""
    return (
        handle.origin
        + math.floor((analysis_count - 1) * (handle.fs / RATE_HZ))
        + handle.filter_lookahead
    )


@inlined
def _get_name(handle: Record, index: int) -> Array:
    starts = view_array(handle.names, (index + 2,), np.int64)
    return view_array(handle.names, (starts[index + 1],), np.uint8)[starts[index] :]


@kernel
def _begin_optional_field(fields: MapWriter, key: Array | bytes, is_present: bool) -> bool:
    """Write `key`, and nil unless `is_present`. If it returns True, the caller writes the value."""
    write_key(fields, key)
    if not is_present:
        write_nil(fields[0])
    return is_present


@kernel
def _write_integer_field(fields: MapWriter, key: bytes, value: int) -> None:
    write_key(fields, key)
    write_integer(fields[0], value)


@kernel
def _write_float_field(fields: MapWriter, key: bytes, value: float) -> None:
    write_key(fields, key)
    write_float(fields[0], value)


@kernel
def _write_optional_float_field(fields: MapWriter, key: Array | bytes, value: float) -> None:
    if _begin_optional_field(fields, key, not math.isnan(value)):
        write_float(fields[0], value)


@kernel
def _write_string_field(fields: MapWriter, key: bytes, utf8: Array | bytes) -> None:
    write_key(fields, key)
    write_string(fields[0], utf8)
