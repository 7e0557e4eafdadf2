"""The messages between a source and the daemon on the ingest socket.

Every message is one ZeroMQ frame: a block of samples behind a binary header, a bundle of such
blocks, or a JSON object.
"""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta, Struct

from monitor.errors import InputError, RefusalReason, RefusedError
from monitor.protocol.error_messages import format_suggestion
from monitor.protocol.requests import DAEMON_STREAM, SUBSCRIBER_STREAM

PROTOCOL_VERSION = 1
BLOCK_MAGIC = b"QRS%d" % PROTOCOL_VERSION
BLOCK_HEADER = struct.Struct("<4sIq")  # magic, channel, the number of the first sample
BUNDLE_MAGIC = b"QRB%d" % PROTOCOL_VERSION
BUNDLED_HEADER = struct.Struct("<IIq")  # per block: payload bytes, channel, first sample
MAX_BLOCKS_PER_BUNDLE = 256
SAMPLE_TYPE = "<f4"
SAMPLE_BYTES = 4

MAX_MESSAGE_BYTES = 32_768  # of JSON; an announcement with 64 long lead names fits
MAX_NAME_LENGTH = 128  # characters in a stream id or a lead name
_MAX_WARNINGS = 5  # about unknown fields, per announcement
MIN_FS = 100.0  # Hz; the lowest sampling rate that the analysis supports
MAX_FS = 2000.0  # Hz; the highest sampling rate that the analysis supports
MAX_LEADS = 64  # per stream; the most that the analysis supports
MAX_SAMPLE = 2**53  # every JSON parser represents integers up to this exactly

Units = Literal["mV", "uV", "V"]
MILLIVOLTS_PER_UNIT = {"mV": 1.0, "uV": 1e-3, "V": 1e3}

REFUSAL_REASONS: tuple[RefusalReason, ...] = get_args(RefusalReason)

Channel = Annotated[int, Meta(ge=0, lt=2**32)]


class _Message(Struct, kw_only=True, tag_field="type"):
    v: int = PROTOCOL_VERSION


class Announce(_Message, kw_only=True, tag="announce"):
    """Opens a stream, or resumes it after a reconnection."""

    stream: str
    fs: float
    leads: list[str]
    units: Units = "mV"
    channel: Channel = 0  # identifies the stream in this connection's other messages
    first_sample: Annotated[int, Meta(ge=0, le=MAX_SAMPLE)] = 0  # the first not yet analysed
    lead_in: Annotated[int, Meta(ge=0)] = 0  # samples before `first_sample` that can be resent
    # Distinguishes a reconnecting source from another source with the same stream id.
    source: Annotated[str, Meta(max_length=64)] = ""
    synthetic: bool = False
    gain_is_guessed: bool = False


class End(_Message, kw_only=True, tag="end", forbid_unknown_fields=True):
    """Ends a stream. An unknown field is an error: a misspelt `channel` would select channel 0."""

    channel: Channel = 0


class Accepted(_Message, kw_only=True, tag="accepted"):
    channel: int
    next_sample: int
    window: int  # how many samples may be sent and not yet analysed
    max_frame_bytes: int
    warnings: list[str] = []
    bundles: bool = True  # a documented field that is always true


class Progress(_Message, kw_only=True, tag="progress"):
    """For each channel, the sample before which all is analysed and its alarms journalled."""

    analysed: list[tuple[int, int]]


class Ended(_Message, kw_only=True, tag="ended"):
    channel: int


class Refused(_Message, kw_only=True, tag="refused"):
    channel: int | None
    reason: RefusalReason
    message: str


Reply = Accepted | Progress | Ended | Refused
Block = tuple[int, int, bytes]  # channel, first sample, samples

encode = msgspec.json.Encoder().encode
decode_reply = msgspec.json.Decoder(Reply).decode
_decode_message = msgspec.json.Decoder(Announce | End).decode
_unpack_header = BLOCK_HEADER.unpack_from
_HEADER_BYTES = BLOCK_HEADER.size


def pack_block(channel: int, first_sample: int, samples: bytes) -> bytes:
    return BLOCK_HEADER.pack(BLOCK_MAGIC, channel, first_sample) + samples


def pack_bundle(blocks: Iterable[Block]) -> bytes:
    parts = [BUNDLE_MAGIC]
    for channel, first_sample, samples in blocks:
        parts += BUNDLED_HEADER.pack(len(samples), channel, first_sample), samples
    return b"".join(parts)


def build_frame_size_error(header: bytes, size: int, max_bytes: int) -> RefusedError:
    """Return the error for a frame of `size` > `max_bytes`, with its channel if it is a block."""
    magic, channel, _ = _unpack_header(header)
    message = f"a frame of {size} bytes is over the limit of {max_bytes}"
    return RefusedError("frame_size", message, channel if magic == BLOCK_MAGIC else None)


def parse_frame(frame: bytes) -> Block | list[Block] | Announce | End:
    """Parse a source's `frame`. Any invalid input raises `RefusedError`, never another error."""
    if len(frame) >= _HEADER_BYTES:
        magic, channel, first_sample = _unpack_header(frame)
        if magic == BLOCK_MAGIC:
            if not 0 <= first_sample <= MAX_SAMPLE:
                raise RefusedError("jump", _format_range_error(first_sample), channel)
            return channel, first_sample, frame[_HEADER_BYTES:]
    return _parse_bundle(frame) if frame.startswith(BUNDLE_MAGIC) else _parse_message(frame)


def _parse_bundle(frame: bytes) -> list[Block]:
    """Return the blocks in `frame`. An error rejects the whole bundle, so it has no channel."""
    blocks: list[Block] = []
    end, unpack, header_bytes = len(BUNDLE_MAGIC), BUNDLED_HEADER.unpack_from, BUNDLED_HEADER.size
    while end + header_bytes <= len(frame):
        size, channel, first_sample = unpack(frame, end)
        if not 0 <= first_sample <= MAX_SAMPLE:
            raise RefusedError("jump", f"in a bundle, {_format_range_error(first_sample)}")
        if len(blocks) == MAX_BLOCKS_PER_BUNDLE:
            raise RefusedError(
                "frame_size", f"a bundle has more than {MAX_BLOCKS_PER_BUNDLE} blocks"
            )
        start, end = end + header_bytes, end + header_bytes + size
        blocks.append((channel, first_sample, frame[start:end]))
    if end != len(frame):
        raise RefusedError("malformed", f"a bundle of {len(frame)} bytes ends within a block")
    return blocks


def _format_range_error(first_sample: int) -> str:
    return f"sample number {first_sample} is not from 0 to {MAX_SAMPLE}"


def _parse_message(frame: bytes) -> Announce | End:
    if len(frame) > MAX_MESSAGE_BYTES:
        error_message = (
            f"{len(frame)} bytes are not a block, and JSON is limited to {MAX_MESSAGE_BYTES}"
        )
        raise RefusedError("frame_size", error_message)
    try:
        message: Announce | End = _decode_message(frame)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise RefusedError("malformed", f"neither a block nor a message: {error!r:.200}") from None
    if message.v != PROTOCOL_VERSION:
        error_message = (
            f"unsupported protocol version v={message.v!r:.40}; "
            f"this daemon supports only version {PROTOCOL_VERSION}"
        )
        raise RefusedError("version", error_message, message.channel)
    if isinstance(message, Announce):
        check_names(message.stream, message.leads, message.channel)
    return message


def list_announce_warnings(frame: bytes) -> list[str]:
    """Return a warning for each unknown field in `frame`, which must be a valid announcement."""
    known_fields = (*Announce.__struct_fields__, "type")
    try:
        names = msgspec.json.decode(frame, type=dict[str, msgspec.Raw])
    except msgspec.DecodeError, UnicodeDecodeError, RecursionError:
        return ["The announcement has a field that cannot be read, which is ignored."]
    unknown_fields = [name[:40] for name in names if name not in known_fields][:_MAX_WARNINGS]
    return [
        f"The announcement's field {name!r} is unknown and ignored"
        f"{format_suggestion(name, known_fields)}."
        for name in unknown_fields
    ]


def build_announce(stream: str, fs: float, leads: Sequence[str], **options: object) -> Announce:
    """Return an `Announce` from a user's values, validated as the daemon would validate them."""
    if isinstance(leads, str):
        raise InputError(f"leads must be a list of names, such as [{leads!r}], got {leads!r}")
    if not math.isfinite(fs):
        raise InputError(f"fs must be a finite sampling rate in Hz, got {fs}")
    fields = {"stream": str(stream), "fs": float(fs), "leads": [str(lead) for lead in leads]}
    try:
        announce = msgspec.convert(fields | options, Announce)
    except msgspec.ValidationError as error:
        raise InputError(f"cannot announce {stream!r}: {error}") from None
    check_names(announce.stream, announce.leads, announce.channel)
    if len(encode(announce)) > MAX_MESSAGE_BYTES:
        raise RefusedError(
            "leads",
            f"{len(leads)} leads are too many for {stream!r}: "
            f"an announcement is limited to {MAX_MESSAGE_BYTES} bytes",
        )
    return announce


def check_names(stream: str, leads: Sequence[str] = (), channel: int | None = None) -> None:
    """Require short, printable names, because they appear in topics, labels and terminals."""
    for description, name in [("stream id", stream), *(("lead name", lead) for lead in leads)]:
        if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
            message = (
                f"{description} {name[:40]!r} is not 1 to {MAX_NAME_LENGTH} printable characters"
            )
            raise RefusedError("name", message, channel)
    if "/" in stream:
        message = f"stream id {stream!r} has a slash, which separates the parts of a topic"
        raise RefusedError("name", message, channel)
    if stream in (DAEMON_STREAM, SUBSCRIBER_STREAM):
        raise RefusedError("name", f"stream id {stream!r} is reserved", channel)
