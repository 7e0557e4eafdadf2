"""The requests that a client can send to the daemon's events endpoint, and their responses.

A request is a subscription to `request/<nonce>/<JSON>`; its response is published on that topic.
One endpoint and one SUB socket therefore suffice, through any tunnel or port mapping.
"""

import re
import secrets
from collections.abc import Collection
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Raw, Struct

from monitor.errors import InputError
from monitor.protocol.error_messages import format_suggestion
from monitor.protocol.events import Alarm, AlarmKind, ExtensibleAlarmKind, Priority

REQUEST_PREFIX = b"request/"
MAX_REQUEST_BYTES = 4096
PAGE_SIZE = 500  # alarm events per response
MAX_CHANGES = 5000  # discharges and limit changes per response
MAX_SEGMENTS = 5000  # per response
MAX_SILENCE_S = 86_400  # one day
ALARM_KINDS: tuple[str, ...] = get_args(AlarmKind)  # the built-in ones; plugins add others
KIND_PATTERN = re.compile("[a-z][a-z0-9_]{0,39}")  # safe in a topic, an id and a metric's label

DAEMON_STREAM = "_daemon"  # the `stream` of status events about the daemon itself
SUBSCRIBER_STREAM = "_subscriber"  # the `stream` of status events that a subscriber generates
DAEMON_TOPIC = f"status/{DAEMON_STREAM}/"
HEARTBEAT_S = 1.0

Cursor = Annotated[int, Meta(ge=0, le=2**53)]
PageSize = Annotated[int, Meta(ge=1, le=PAGE_SIZE)]
Time = Annotated[float, Meta(ge=-1e12, le=1e12)]


class _Request(Struct, kw_only=True, tag_field="type"):
    any_kind: bool = True  # a documented field without effect: every alarm kind is returned


class Action(_Request, kw_only=True, forbid_unknown_fields=True):
    """A request that changes state. It is rejected after `expires`, by the daemon's clock.

    An unknown field is an error, since a misspelt filter would otherwise select every patient.
    """

    expires: float | None = None  # Unix seconds


class BedAction(Action, kw_only=True):
    """An action on a bed. It is rejected if `patient` is given and is not the bed's current one."""

    patient: str | None = None  # from `StreamStatus.patient`


class Join(_Request, tag="join"):
    """Requests the cursor at the Unix time `since`, and earlier active and latched alarms."""

    since: float


class CatchUp(_Request, tag="catch_up"):
    """Requests the page of the journal that follows the cursor `after`."""

    after: Cursor


class GetHistory(_Request, tag="history"):
    """Requests the newest `limit` alarm events that match."""

    stream: str | None = None
    kind: ExtensibleAlarmKind | None = None
    priority: Priority | None = None
    since: float | None = None  # Unix seconds
    until: float | None = None
    before: Cursor | None = None
    limit: PageSize = PAGE_SIZE


class GetChanges(_Request, tag="changes"):
    """Requests the newest discharges and limit changes that match, up to `MAX_CHANGES`."""

    stream: str | None = None
    since: float | None = None
    until: float | None = None


class GetStrip(_Request, tag="strip"):
    cursor: Cursor


class GetRecording(_Request, tag="recording"):
    """Requests a page of the chunks received between the Unix times `since` and `until`."""

    stream: str
    since: Time | None = None
    until: Time | None = None
    start: Time | None = None  # a page's `next` or, with `stop`, a time on the timeline
    stop: Time | None = None
    segment: Time | None = None  # selects the segment with this `started`


class GetSegments(_Request, tag="segments"):
    stream: str | None = None
    limit: Annotated[int, Meta(ge=1, le=MAX_SEGMENTS)] = MAX_SEGMENTS


class GetStatus(_Request, tag="status"):
    pass


class Acknowledge(BedAction, tag="acknowledge"):
    stream: str | None = None
    kind: ExtensibleAlarmKind | None = None
    id: str | None = None


class Silence(BedAction, tag="silence"):
    stream: str
    seconds: Annotated[float, Meta(ge=0, le=MAX_SILENCE_S)]
    kind: ExtensibleAlarmKind | None = None


class Relearn(BedAction, tag="relearn"):
    stream: str


class EndStream(BedAction, tag="end_stream"):
    stream: str


class SetLimits(BedAction, tag="set_limits"):
    """A limit of None reverts to the settings file's value; `reset` first reverts all limits."""

    stream: str
    limits: dict[str, Any] = {}
    reset: bool = False
    new: bool = False  # accept an id that has had no stream


class Discharge(BedAction, tag="discharge"):
    stream: str


class Reload(Action, tag="reload"):
    pass


Query = Join | CatchUp | GetHistory | GetChanges | GetStrip | GetRecording | GetSegments | GetStatus
Request = Query | Acknowledge | Silence | Relearn | EndStream | SetLimits | Discharge | Reload


class Response(Struct, omit_defaults=True):
    result: Raw = Raw(b"null")
    error: str | None = None


class JournalPage(Struct):
    """Alarm events in journal order. `cursor` is the subscriber's position after them."""

    alarms: list[Alarm]
    cursor: int
    more: bool = False
    expired: bool = False  # some requested events have been deleted from the journal
    foreign: bool = False  # the requested cursor is ahead of this journal, so it is from another


class Strip(Struct):
    """The conditioned ECG before an alarm and, once it has been received, after the alarm."""

    stream: str
    leads: list[str]
    fs: float
    start_sample: float  # of the first value, in the source's numbering
    source_fs: float
    values_uv: list[list[int | None]]  # one list per lead; None for a missing sample
    alarm_sample: int | None = None
    pacing_samples: tuple[int, ...] = ()  # pacemaker pulses, which are removed from the values


class Limits(Struct):
    """A stream's `[alarms]` table."""

    in_force: dict[str, Any]
    defaults: dict[str, Any]  # the settings file's values for this stream
    own: dict[str, Any]  # the overrides that were set for its bed
    warnings: list[str] = []  # about high-priority alarms that the request has disabled


class ReloadResult(Struct):
    changed: list[str]
    needs_restart: list[str]

    @property
    def summary(self) -> str:
        changed = f"Changed: {', '.join(self.changed)}." if self.changed else "Nothing has changed."
        restart_note = f" These need a restart: {', '.join(self.needs_restart)}."
        return f"The settings are reloaded. {changed}{restart_note * bool(self.needs_restart)}"


class StreamStatus(Struct):
    stream: str
    fs: float
    leads: list[str]
    synthetic: bool
    state: Literal["learning", "monitoring", "no_data"]
    t: float
    heart_rate_bpm: float | None
    quality: float | None
    beats: int
    gaps: int
    lag_s: float
    recording: bool = False
    limits: dict[str, Any] = {}  # the overrides that were set for its bed
    disabled: list[str] = []  # alarm kinds disabled for its bed or in the settings file
    patient: str = ""  # opaque; it changes at each discharge of the bed


class DaemonStatus(Struct):
    uptime_s: float
    overloaded: bool
    storage_ok: bool
    streams: list[StreamStatus]
    alarms: list[Alarm]  # active or latched, highest priority first
    recording_ok: bool = True
    ended_limits: dict[str, dict[str, Any]] = {}  # by bed, for its next stream to inherit
    storage_lost: bool = False  # part of the journal was lost within the last hour


_REQUEST_DECODER = msgspec.json.Decoder(Request)


def build_request[R: _Request](request_type: type[R], **fields: object) -> R:
    """Return a `request_type` with a user's `fields`, or raise `InputError` if one is invalid."""
    if isinstance(seconds := fields.get("seconds"), int | float) and seconds > MAX_SILENCE_S:
        raise InputError(f"a silence lasts for at most {MAX_SILENCE_S} s, a day, not {seconds:g} s")
    try:
        request = msgspec.convert(fields, request_type)
        msgspec.json.encode(request)
    except (msgspec.ValidationError, UnicodeEncodeError) as error:
        raise InputError(str(error)) from None
    return request


def check_kind(kind: str | None, valid_kinds: Collection[str]) -> None:
    if kind is not None and kind not in valid_kinds:
        raise InputError(f"{kind!r} is not a kind of alarm; the kinds are {', '.join(valid_kinds)}")


def get_topic_warning(topic: str) -> str | None:
    """Return a warning if a subscription to `topic` is probably a mistake, otherwise None."""
    match topic.split("/", 2):
        case ["alarm", _, kind] if not any(
            valid_kind.startswith(kind) for valid_kind in ALARM_KINDS
        ):
            if hint := format_suggestion(kind, ALARM_KINDS):
                return f"{topic!r} matches only a plugin's alarms: {kind!r} is not built in{hint}"
            if not KIND_PATTERN.fullmatch(kind):
                return f"no event matches {topic!r}: {kind!r} is not a kind of alarm"
        case ["alarm", stream] | ["alarm", stream, ""] if stream in ALARM_KINDS:
            return f"{topic!r} selects a stream named {stream!r}; a topic is alarm/STREAM/KIND"
        case ["beat" | "status" | "trend", _, rest] if rest:
            return f"no event matches {topic!r}: only alarms have a part after STREAM/"
    return None


def build_request_topic(request: Request) -> bytes:
    nonce = secrets.token_hex(8).encode()
    return REQUEST_PREFIX + nonce + b"/" + msgspec.json.encode(request)


def parse_request(topic: bytes) -> Request:
    """Return the request encoded in `topic`, or raise `InputError` with the cause."""
    body = topic.removeprefix(REQUEST_PREFIX).partition(b"/")[2]
    try:
        request: Request = _REQUEST_DECODER.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"not a request: {error}") from None
    return request
