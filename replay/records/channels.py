"""Select a record's ECG channels by their names and units, never by their samples."""

from collections.abc import Iterable, Sequence

from monitor.protocol.frames import MAX_LEADS, MIN_FS
from replay.records import labels
from replay.records.labels import make_lead_names, sanitize_name, split_words
from replay.records.plausibility import find_ecg_segment
from replay.records.source import NoEcgError, RecordError, Source
from replay.records.units import is_other_quantity, parse_millivolts, split_unit


def select_channels(source: Source, requested_leads: Sequence[str]) -> tuple[list[int], bool]:
    """Return the indices of the channels to read, and whether they are known to be ECG leads.

    They are `requested_leads`, else the channels named as leads, else the unidentified channels.
    """
    is_lead = labels.identify_leads([channel.kind or channel.name for channel in source.channels])
    voltages = [
        i for i, channel in enumerate(source.channels) if not is_other_quantity(channel.unit)
    ]
    known_leads = [
        _find_channel(source, name) for name in _resolve_names_with_commas(source, requested_leads)
    ] or [index for index in voltages if is_lead[index]]
    groups: dict[str, list[int]] = {}
    for index in dict.fromkeys(known_leads or _list_unidentified_channels(source, voltages)):
        groups.setdefault(source.channels[index].group, []).append(index)
    indices, *other_groups = groups.values()
    if other_groups:
        names = format_names(source, indices)
        other_names = format_names(source, (index for group in other_groups for index in group))
        if requested_leads:
            raise source.make_error(
                f"--leads {names} and {other_names} were not recorded simultaneously"
            )
        source.add_note(f"using {names}; --leads can choose {other_names} instead")
    if len(indices) > MAX_LEADS:
        raise source.make_error(f"has {len(indices)} leads; choose up to {MAX_LEADS} with --leads")
    return indices, bool(known_leads)


def _list_unidentified_channels(source: Source, indices: Sequence[int]) -> list[int]:
    """Return those of `indices` that are not named as another signal. Raise if there are none."""
    channels = source.channels
    unidentified = [
        i for i in indices if not labels.is_other_signal_name(channels[i].kind or channels[i].name)
    ]
    # EEG electrodes pick up heartbeats too, but are not ECG leads.
    if unidentified and not any(
        labels.is_scalp_electrode_name(channel.name) and parse_millivolts(channel.unit)
        for channel in channels
    ):
        return unidentified
    beating: list[int] = []
    if unidentified and not source.is_live and (first := channels[unidentified[0]]).fs >= MIN_FS:
        peers = [
            i for i in indices if (channels[i].fs, channels[i].group) == (first.fs, first.group)
        ]
        segment = find_ecg_segment(source.read(peers), first.fs, is_live=False)
        beating = [index for index, beats in zip(peers, segment.beats, strict=False) if beats]
    raise make_selection_error(source, "no channel looks like an ECG by its name", beating)


def make_selection_error(
    source: Source,
    problem: str,
    beating: Sequence[int] = (),
    error_type: type[RecordError] = NoEcgError,
) -> RecordError:
    """Return an error that lists the channels. `beating` has the indices of those with beats."""
    hint = f"; heartbeats show in {format_names(source, beating)}" if beating else ""
    available = ", ".join(_list_names_with_units(source)) or "nothing"
    return source.make_error(f"{problem}{hint}; choose with --leads from {available}", error_type)


def format_names(source: Source, channel_indices: Iterable[int]) -> str:
    names = make_lead_names(source.channels)
    return ", ".join(names[index] for index in channel_indices)


def _resolve_names_with_commas(source: Source, requested_leads: Sequence[str]) -> list[str]:
    """Return `requested_leads`, replacing each name that was split at a comma by its position."""
    text = ",".join(part.strip() for part in requested_leads).casefold()
    for position, name in enumerate(_list_names_with_units(source), 1):
        for full_name in (name, split_unit(name)[0]):
            if "," in full_name and (spelling := full_name.replace(", ", ",").casefold()) in text:
                requested_leads = (text := text.replace(spelling, str(position))).split(",")
    return list(requested_leads)


def _find_channel(source: Source, requested_lead: str) -> int:
    """Return the index of the channel that `requested_lead` identifies.

    Try the name with or without its unit, then a 1-based position, then the last words of a name.
    """
    names = [name.casefold() for name in make_lead_names(source.channels)]
    key, last_words = sanitize_name(requested_lead).casefold(), split_words(requested_lead)
    names_with_units = [name.casefold() for name in _list_names_with_units(source)]
    name_without_unit = split_unit(requested_lead.strip())[0].casefold()
    for spelling, known_names in (
        (key, names),
        (key, names_with_units),
        (name_without_unit, names),
    ):
        if spelling in known_names:
            return known_names.index(spelling)
    if key.isdecimal() and 1 <= int(key) <= len(names):
        return int(key) - 1
    matches = [
        index
        for index, name in enumerate(names)
        if split_words(name)[-len(last_words) :] == last_words
    ]
    if len(matches) != 1:
        raise make_selection_error(
            source, f"has no lead {requested_lead!r}", error_type=RecordError
        )
    return matches[0]


def _list_names_with_units(source: Source) -> list[str]:
    names = make_lead_names(source.channels)
    units = [sanitize_name(channel.unit) for channel in source.channels]
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
