"""The formats of ECG carts and Holter recorders, through ecgdatakit."""

import warnings
from pathlib import Path

from ecgdatakit import FileParser

from replay.records.arrays import ArraySource
from replay.records.source import Channel
from replay.records.timing import resolve_rate


def read_clinical_file(path: Path, fs: float | None) -> ArraySource:
    source = ArraySource(path)
    source.is_one_patient = True
    with warnings.catch_warnings(
        record=True, action="always", category=UserWarning
    ) as caught_warnings:
        record = FileParser.parse(path, units="mV")
    for warning in caught_warnings:  # such as a wrong checksum
        source.add_note(str(warning.message))
    # A cart may store 2.5 s of most leads and 10 s of a few. The longest group is the default.
    durations_and_leads = [
        (len(record_lead.samples) / (record_lead.sampling_rate or fs or 1), record_lead)
        for record_lead in record.leads
    ]
    for duration_s, lead in sorted(durations_and_leads, key=lambda pair: -round(pair[0], 1)):
        rate = resolve_rate(source, lead.sampling_rate, fs)
        unit = "" if lead.is_raw else lead.units
        source.add_channel(
            Channel(lead.label, unit, float(rate), group=f"{duration_s:.1f}"), lead.samples
        )
    return source
