"""The channels of a Lab Streaming Layer stream, live or in an XDF file."""

from collections.abc import Mapping, Sequence

from replay.records.labels import is_lead_name, is_non_ecg_name
from replay.records.source import Channel

FIELDS = ("label", "unit", "type", "scaling_factor")
_UNITS_BY_EXPONENT = {"0": "V", "-3": "mV", "-6": "uV"}  # as MNE writes a unit


def build_stream_channels(
    stream_type: str,
    channel_count: int,
    descriptions: Sequence[Mapping[str, str]],
    fs: float,
    *,
    is_integer: bool = False,
) -> list[Channel]:
    """Return the channels. `descriptions` has their FIELDS, and may be incomplete."""
    channels = []
    for fields in [*descriptions, *[{}] * channel_count][:channel_count]:
        name, unit, kind, factor = (fields.get(key, "").strip() for key in FIELDS)
        if not kind and (channel_count == 1 or not name or is_non_ecg_name(stream_type)):
            kind = stream_type
        # Programs often copy the stream's type to every channel, even a counter or an EEG's ECG.
        if is_lead_name(name) or is_non_ecg_name(name) or not _is_known_kind(kind):
            kind = ""
        unit, gain = _UNITS_BY_EXPONENT.get(unit, unit), 1.0
        if is_integer and factor:  # programs also state it for floats that they have scaled already
            try:
                gain = 1 / float(factor.replace(",", "."))
            except ValueError, ZeroDivisionError:
                unit = ""
        channels.append(Channel(name, unit, fs, kind, gain))
    return channels


def _is_known_kind(kind: str) -> bool:
    return is_lead_name(kind) or is_non_ecg_name(kind)
