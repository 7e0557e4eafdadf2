"""Parse the units of voltage, time and other quantities, as files spell them."""

import re
import unicodedata

from replay.records.source import RecordError

DEFAULT_GAIN = 200.0  # ADC counts per mV: the default of WFDB, and the gain of MIT-BIH

_MILLIVOLTS_BY_PREFIX = {
    "": 1e3,
    "m": 1.0,
    "milli": 1.0,
    "u": 1e-3,
    "micro": 1e-3,
    "n": 1e-6,
    "nano": 1e-6,
}
_VOLTS = re.compile(rf"({'|'.join(_MILLIVOLTS_BY_PREFIX)}) ?v(?:olts?)?")
# The micro sign, the Greek letter mu, and their corruptions by wrong code pages or ASCII filters.
_MICRO = re.compile("^(?:âμ|î¼|î1⁄4|μ|æ|ƒê|¦ì|[\ufffd?._]{1,2}|mc|mikro)")
_CYRILLIC = {"в": "v", "мв": "mv", "мкв": "uv"}
_UNCALIBRATED = re.compile(
    r"|-|nu|n/?a|a\.?u\.?|ad[cu]( ?(units?|counts?))?|counts?|raw|lsb|bits?|no[ _]units?|none"
)
_AMOUNT = r"(\d*\.?\d+(?:e[+-]?\d+)?)\.? ?"
_PER = r" ?(?:/|per )\s?"
_COUNT = r"(?:ad[cu](?: ?(?:units?|counts?))?|counts?|digits?|units?|lsbs?|bits?|steps?)"
_GAIN = re.compile(rf"{_AMOUNT}{_COUNT}?{_PER}(.+)", re.I)
_RESOLUTION = re.compile(rf"{_AMOUNT}(.+?){_PER}{_COUNT}", re.I)
_SECONDS_BY_PATTERN = {
    r"s|secs?|seconds?|sek(unden)?": 1.0,
    r"ms|msecs?|millis(ec(ond)?s?)?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|micros(ec(ond)?s?)?": 1e-6,
    r"ns|nanos(ec(ond)?s?)?": 1e-9,
    r"min(ute)?s?|minuten": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86_400.0,
}
_OTHER_QUANTITY = re.compile(
    r"mm ?hg|cm ?h2o|k?pa|bpm|pm|1?/min|k?hz|%|[km]?ohms?|[uµμ]?siemens|microsiemens|[mk]?g|n"
    r"|(°|deg\w* ?)?[cf]|deg(/s)?|m?l(/\w+)?|(rad|°)/s|dps|[uµμ]t|m/\(?s\^?[2²]?\)?",
    re.I,
)
_OTHER_UNIT = re.compile(r"[hms:.]+|.*dd/mm.*|yyyy.*|samples?|#", re.I)
_BRACKETED = re.compile(r"(.*?)\s*[(\[{](?:in )?([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _,/-]+|\sin\s)([^ _,/-]+)")


def parse_millivolts(unit: str) -> float | None:
    """Return the millivolts in one `unit`, or None if it is not a voltage.

    `unit` may also be an ADC gain or resolution, such as 200/mV or 4.88 uV/LSB.
    """
    if gain := _GAIN.fullmatch(unit.strip()):
        return _parse_voltage(gain[2], 1 / float(gain[1])) if float(gain[1]) else None
    resolution = _RESOLUTION.fullmatch(unit.strip())
    return (
        _parse_voltage(resolution[2], float(resolution[1]))
        if resolution
        else _parse_voltage(unit, 1.0)
    )


def _parse_voltage(unit: str, amount: float) -> float | None:
    spelling = _MICRO.sub("u", unicodedata.normalize("NFKC", unit).strip().casefold())
    match = _VOLTS.fullmatch(_CYRILLIC.get(spelling, spelling))
    return _MILLIVOLTS_BY_PREFIX[match[1]] * amount if match else None


def is_uncalibrated(unit: str) -> bool:
    return bool(_UNCALIBRATED.fullmatch(unit.strip().casefold()))


def parse_units(text: str) -> float:
    """Return the millivolts in one unit of `--units`; `text` is a voltage or a gain, as 200/mV."""
    if not (factor := parse_millivolts(text)):
        raise RecordError(f"--units must be mV, uV, V or an ADC gain such as 200/mV, got {text!r}")
    return factor


def parse_seconds(unit: str) -> float | None:
    """Return the seconds in one `unit`, such as "ms" or rdsamp's "0.004 sec", or None."""
    match = re.fullmatch(r"(\d*\.?\d+)? ?(\D+)", unit.strip().casefold())
    for pattern, seconds in _SECONDS_BY_PATTERN.items():
        if match and re.fullmatch(pattern, match[2]):
            return seconds * float(match[1] or 1)
    return None


def is_other_quantity(unit: str) -> bool:
    """Return whether `unit` is a known unit of something other than voltage."""
    return bool(parse_seconds(unit) or _OTHER_QUANTITY.fullmatch(unit.strip()))


def is_unit(text: str) -> bool:
    is_known = parse_millivolts(text) or is_other_quantity(text) or _OTHER_UNIT.fullmatch(text)
    return bool(is_known or is_uncalibrated(text))


def is_signal_or_time_unit(unit: str) -> bool:
    return bool(parse_millivolts(unit) or parse_seconds(unit) or (unit and is_uncalibrated(unit)))


def split_unit(name: str) -> tuple[str, str]:
    """Return (name, unit) for a `name` such as "ecg [uV]" or "time_ms"; the unit may be ""."""
    bracketed, suffixed = _BRACKETED.fullmatch(name), _SUFFIXED.fullmatch(name)
    if bracketed and is_unit(bracketed[2]):
        return bracketed[1], bracketed[2]
    if suffixed and suffixed[2] not in ("V", "v", "h") and is_signal_or_time_unit(suffixed[2]):
        return suffixed[1].removesuffix(" in"), suffixed[2]
    if name not in ("V", "v") and (parse_millivolts(name) or parse_seconds(name)):
        return name, name
    return name, ""
