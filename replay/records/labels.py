"""Classify channels and columns by their names."""

import re
from collections import Counter
from collections.abc import Sequence

from monitor.protocol.frames import MAX_NAME_LENGTH
from replay.records.source import Channel

_ECG_KEYWORD = re.compile(r"ecg|ekg|экг|心电|心電|ele[ck]tro[ck]ardio")
_LEAD = re.compile(
    r"(lead|mod|ableitung)?"
    r"((ml|d)?(i|ii|iii)|av[rlf]|m?v\d?r?|v\dv\d|v[xyz]|ml\d?|mcl\d?|c[cms]\d|[ae]s|ai)"
    r"|(lead|ableitung)(d?\d+|[a-z])"
)
# Other signals, and values that devices derive from the ECG. Matched against each word of a name.
_NON_ECG_WORD = re.compile(
    r"(resp|pleth|ppg|eeg|emg|eog|spo|sao|acc|gyr|temp|annot|mark|event|label|pulse|batt|flow"
    r"|airflow|thor|abd|snor|press|qual|trig|peak|beat|symbol|class|rhythm|imped|comment"
    r"|digital|timestamp|onset|phase|breath|magnet)\w*"
    r"|abp|art|bp|nbp|nibp|cvp|pap|icp|co|etco|eda|gsr|hr|hrv|bpm|heartrate|rate|rr|rri|ibi|rsp|bvp"
    r"|quat\w*|imu|roll|pitch|yaw|[agm][xyz]|stim|mag|grad|meg|ecog|seeg|hb[or]"
    r"|status|flag|off|leadoff|sqi|chin|leg|loc|roc|id|age|sex|rssi|sync|ttl|dio|time|index|nseq|offsets"
)
_SCALP = re.compile(r"(fp|af|fc|cp|po|ft|tp|[fcpot])(\d{1,2}|z)([-: ].*)?")  # the 10-20 system
_TIME = re.compile(
    r"time|elapsed|epoch|unix|date|clock|stamp|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間"
    r"|^(t|ts|tid)$",
    re.I,
)
_INDEX = re.compile(
    r"#|(sample|frame|row|seq(uence)?)s?[ _.]?(#|no\.?|nr\.?|num(ber)?|id|index|idx|count(er)?)"
    r"|index|idx|no\.?|nr\.?|counter|nseq|seq|unnamed: 0",
    re.I,
)
_RATE = re.compile(
    r"(ecg)?(fs|sr|sf|srate|sfreq|freq(uency)?|sampl(e|ing)?(rate|freq(uency)?)s?)(ecg)?(hz)?"
)
# As EEGLAB, MNE and BrainVision mark where two parts of a recording were concatenated.
_BOUNDARY = re.compile(r"(Comment/)?(BAD |EDGE )?boundary|New Segment/.*")
_ROMANCE_LIMBS = {"d1", "d2", "d3"}  # leads I to III, but also electrodes and digital inputs


def is_lead_name(name: str) -> bool:
    # EEG machines prefix every label with "EEG", including that of their ECG channel.
    if any(_NON_ECG_WORD.fullmatch(word) for word in split_words(name) if word != "eeg"):
        return False
    return bool(_ECG_KEYWORD.search(name.casefold())) or is_standard_lead(name)


def is_non_ecg_name(name: str) -> bool:
    return not is_lead_name(name) and any(map(_NON_ECG_WORD.fullmatch, split_words(name)))


def is_other_signal_name(name: str) -> bool:
    return is_non_ecg_name(name) or is_scalp_electrode_name(name)


def is_scalp_electrode_name(name: str) -> bool:
    return bool(_SCALP.fullmatch(name.casefold()))


def is_time_name(name: str) -> bool:
    return bool(_TIME.search(name))


def is_rate_name(name: str) -> bool:
    return bool(_RATE.fullmatch("".join(split_words(name))))


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(name))


def is_boundary_name(name: str) -> bool:
    return bool(_BOUNDARY.fullmatch(name))


def identify_leads(names: Sequence[str]) -> list[bool]:
    """Return whether each of `names` is an ECG lead. D1 to D3 count only among standard leads."""
    has_standard_leads = any(map(is_standard_lead, names)) and not any(
        map(is_scalp_electrode_name, names)
    )
    return [
        is_lead_name(name) or (has_standard_leads and "".join(split_words(name)) in _ROMANCE_LIMBS)
        for name in names
    ]


def make_lead_names(channels: Sequence[Channel]) -> list[str]:
    """Return a unique, printable name for each of `channels`."""
    occurrences: Counter[str] = Counter()
    names = []
    for position, channel in enumerate(channels, 1):
        name = sanitize_name(channel.name) or f"ch{position}"
        occurrences[name] += 1
        names.append(name if occurrences[name] == 1 else f"{name}#{occurrences[name]}")
    return names


def sanitize_name(text: str) -> str:
    """Return `text` as a name that the daemon accepts, short enough to append a numeric suffix."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())[: MAX_NAME_LENGTH - 8]


def split_words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def is_standard_lead(name: str) -> bool:
    """Return whether `name` is a standard lead, also as a struct field such as signals.II.data."""
    fields = re.sub(r"\.(data|samples|values?)$", "", name, flags=re.I).split(".")
    return any(_LEAD.fullmatch("".join(split_words(candidate))) for candidate in (name, fields[-1]))
