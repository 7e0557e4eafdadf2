"""FHIR Observations with `valueSampledData`, alone or in a Bundle."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from replay.records.arrays import ArraySource
from replay.records.labels import is_lead_name
from replay.records.source import Array, Channel
from replay.records.text.cells import parse_clock_time
from replay.records.timing import resolve_rate
from replay.records.units import parse_millivolts, parse_seconds

_MISSING_VALUE_CODES = ("E", "L", "U")  # error, and below or above the limits of detection
_VOID_STATUSES = ("entered-in-error", "cancelled")
_MAX_GAP_S = 60.0  # a later Observation starts another recording
_MAX_JITTER_S = 0.1  # of a time with a fraction; one in whole seconds is rounded by up to 1 s
_MDC_SYSTEMS = ("urn:oid:2.16.840.1.113883.6.24", "urn:iso:std:iso:11073:10101")
_LEADS_BY_MDC_CODE = {  # of ISO/IEEE 11073-10101: MDC_ECG_ELEC_POTL and its leads
    str(code): lead
    for first_code, leads in ((131328, "ECG I II V1 V2 V3 V4 V5 V6"), (131389, "III aVR aVL aVF"))
    for code, lead in enumerate(leads.split(), first_code)
}


class _Part(NamedTuple):
    start_s: float  # NaN if it is not stated
    values: Array  # (samples, dimensions)
    origin: int  # the index of its Observation


def read_resources(path: Path, resources: list[Any], fs: float | None) -> ArraySource:
    """Return the channels in `resources`. Those of one subject, start and duration are a group."""
    source = ArraySource(path)
    parts_by_key: dict[tuple[Any, ...], list[_Part]] = {}
    for index, observation in enumerate(_iterate_observations(resources)):
        start = observation.get("effectivePeriod", {}).get("start")
        start = observation.get("effectiveDateTime", observation.get("effectiveInstant", start))
        subject, chunks_by_key = str(observation.get("subject")), dict[Any, list[Array]]()
        for position, component in enumerate([observation, *observation.get("component", [])]):
            if sampled_data := component.get("valueSampledData"):
                code, name = _parse_code(component)
                rate = resolve_rate(source, _compute_rate(sampled_data), fs)
                channel = Channel(
                    name or _parse_code(observation)[1], _get_unit(sampled_data), rate
                )
                key = channel, subject, code or position, str(observation.get("device"))
                chunks_by_key.setdefault(key, []).append(_decode_samples(sampled_data))
        for key, chunks in chunks_by_key.items():  # components with one code follow each other
            part = _Part(parse_clock_time(str(start)) or math.nan, np.concatenate(chunks), index)
            parts_by_key.setdefault(key, []).append(part)
    for (channel, subject, *_), parts in parts_by_key.items():
        for run, gaps in _split_recordings(parts, channel.fs):
            values = np.concatenate([part.values for part in run])
            start = run[0].origin if math.isnan(run[0].start_s) else run[0].start_s
            group = f"{subject} {start} {len(values) / channel.fs:.1f} {gaps}"
            for column in values.T:
                source.add_channel(channel._replace(group=group), column, gaps)
    if not source.channels:
        raise source.make_error("is FHIR, but has no Observation with valueSampledData in force")
    return source


def _split_recordings(parts: list[_Part], fs: float) -> list[tuple[list[_Part], dict[int, int]]]:
    """Return each run of `parts` that follow each other in time, and its gaps by sample index."""
    runs: list[tuple[list[_Part], dict[int, int]]] = []
    last, length = _Part(math.nan, np.empty(0), 0), 0
    for part in sorted(parts, key=lambda part: np.nan_to_num(part.start_s)):
        if part.start_s == last.start_s and np.array_equal(
            part.values, last.values, equal_nan=True
        ):
            continue  # it was sent twice
        gap_s = part.start_s - last.start_s - len(last.values) / fs
        jitter_s = _MAX_JITTER_S if part.start_s % 1 or last.start_s % 1 else 0.999
        if not -jitter_s < gap_s <= _MAX_GAP_S or part.start_s == last.start_s:
            runs.append(([], {}))
            length = 0
        elif gap_s > jitter_s:
            runs[-1][1][length] = round(gap_s * fs)
        runs[-1][0].append(last := part)
        length += len(part.values)
    return runs


def _iterate_observations(resources: list[Any]) -> Iterator[dict[str, Any]]:
    for resource in resources:
        if resource.get("status") in _VOID_STATUSES:
            continue
        if resource.get("resourceType") == "Observation":
            yield resource
        entries = [entry.get("resource", {}) for entry in resource.get("entry", [])]
        yield from _iterate_observations([*entries, *resource.get("contained", [])])


def _parse_code(component: dict[str, Any]) -> tuple[str, str]:
    """Return the codes that identify `component`, and its name. Both are "" if it has no code."""
    code = component.get("code", {})
    codings = code.get("coding", [])
    names = [
        _LEADS_BY_MDC_CODE.get(str(c.get("code")))
        for c in codings
        if c.get("system") in _MDC_SYSTEMS
    ]
    names = [name for name in names if name != "ECG"] + [
        code.get("text"),
        *(c.get("display") for c in codings),
        *names,
    ]
    codes = [str(coding["code"]) for coding in codings if "code" in coding]
    name = max(filter(None, [*names, *codes]), key=is_lead_name, default="")
    return " ".join([*codes, name]), name


def _get_unit(sampled_data: dict[str, Any]) -> str:
    origin = sampled_data.get("origin", {})
    return (
        origin["code"] if parse_millivolts(origin.get("code") or "") else origin.get("unit") or ""
    )


def _compute_rate(sampled_data: dict[str, Any]) -> float | None:
    """Return the rate in Hz or None. FHIR R4 has `period` in ms; R5 has `interval` and a unit."""
    step = _get_number(sampled_data, "period", 0) or _get_number(sampled_data, "interval", 0)
    step_s = step * (parse_seconds(sampled_data.get("intervalUnit", "ms")) or 0)
    return round(1 / step_s, 6) if step_s else None


def _decode_samples(sampled_data: dict[str, Any]) -> Array:
    """Return the scaled values, with the shape (samples, dimensions)."""
    tokens = [
        "nan" if token in _MISSING_VALUE_CODES else token
        for token in sampled_data.get("data", "").split()
    ]
    values = np.array(tokens, float).reshape(-1, int(sampled_data.get("dimensions", 1)))
    return (
        _get_number(sampled_data.get("origin", {}), "value", 0)
        + _get_number(sampled_data, "factor", 1) * values
    )


def _get_number(element: dict[str, Any], key: str, default: float) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(element.get(key, default))):
            return number
    raise ValueError(f"{key} in valueSampledData must be a finite number, got {element[key]!r:.40}")
