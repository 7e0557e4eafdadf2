"""Vendor-specific file headers, in the variants that their export options produce."""

import json

import numpy as np
import pytest

from replay.records import RecordError
from tests.replay.sample_signals import ECG, FS, NON_ECG_SIGNALS, UV, T, assert_ecg, format_rows

BREATH = NON_ECG_SIGNALS["breath"].round(4)
ZEROS = np.zeros(len(T), int)
LABCHART_TEMPLATE = (
    "Interval=\t0.004 s\nExcelDateTime=\t4.5e+04\t01/01/24 10:00:00.0\nTimeFormat=\tStartOfBlock\n"
    "DateFormat=\t\nChannelTitle=\tResp\tChannel 2\nRange=\t10.000 V\t{range}\n"
)
LABCHART_HEADER = LABCHART_TEMPLATE.format(range="2.000 mV")
TAB_SEPARATED_ROWS = format_rows(T, BREATH, ECG, delimiter="\t")
ACQ_TEMPLATE = (
    "a.acq\nRecording on: 2024-01-01 10:00:00.0\n4 msec/sample\n2 channels\nRSP100C\n{unit}\n"
)
ACQ_TEMPLATE += "ECG (.5 - 35 Hz)\nmV\n"
ACQ_HEADER = ACQ_TEMPLATE.format(unit="Volts")

VENDOR_FILES = {
    "labchart": LABCHART_HEADER + TAB_SEPARATED_ROWS,
    "labchart with units": LABCHART_TEMPLATE.format(range="5 V")
    + "UnitName=\tmmHg\tµV\nTopValue=\t*\t9\nBottomValue=\t*\t-9\n"
    + format_rows(T, BREATH, UV, delimiter="\t"),
    "labchart without times": LABCHART_HEADER + format_rows(BREATH, ECG, delimiter="\t"),
    "labchart with decimal commas": (LABCHART_HEADER + TAB_SEPARATED_ROWS).replace(".", ","),
    "labchart with comments": LABCHART_HEADER
    + TAB_SEPARATED_ROWS.replace("\n", "\t#* Dose 2, 5 mg\n", 3),
    "labchart in blocks": LABCHART_HEADER
    + format_rows(T[:600], BREATH[:600], ECG[:600], delimiter="\t")
    + LABCHART_HEADER.replace("10:00:00", "10:05:00")
    + format_rows(T[:-600], BREATH[600:], ECG[600:], delimiter="\t"),
    "acqknowledge": ACQ_HEADER + "sec\tCH1\tCH2\t\n\t5000\t5000\t\n" + TAB_SEPARATED_ROWS,
    "acqknowledge in hours": ACQ_HEADER
    + "hrs,CH1,CH2,\n,5000 samples,5000 samples,\n"
    + format_rows([f"{t / 3600:g}" for t in T], BREATH, ECG),
    "acqknowledge without times": ACQ_HEADER
    + "CH1\tCH2\n5000\t5000\n"
    + format_rows(BREATH, ECG, delimiter="\t"),
    "acqknowledge without a unit": ACQ_TEMPLATE.format(unit="")
    + "milliSec\tCH1\tCH2\n"
    + format_rows(T * 1000, BREATH, ECG, delimiter="\t"),
    "acqknowledge without ports": ACQ_HEADER + format_rows(T / 60, BREATH, ECG),
    "shimmer": '"sep=,"\nRESP_Timestamp_Unix_CAL,RESP_ECG_EMG_Status1_CAL,RESP_ECG_RESP_24BIT_CAL,'
    "RESP_ECG_LL-RA_24BIT_UNCAL,RESP_ECG_LL-RA_24BIT_CAL,\nms,no_units,mV,no_units,mV,\n"
    + format_rows(1.7e12 + T * 1000, ZEROS + 128, BREATH, UV * 14, ECG, [""] * len(T)),
    "shimmer capture": "S1\tS1\tS1\tS1\nTimestamp\tTimestamp\tECG LL-RA\tECG LL-RA\n"
    "RAW\tCAL\tRAW\tCAL\nno units\tmSecs\tno units\tmVolts*\n"
    + format_rows(np.rint(T * 32768), T * 1000, UV * 14, ECG, delimiter="\t"),
    "labels": "Ready\nfs = 250\n"
    + "".join(f"ECG:{x} Resp:{y}\n" for x, y in zip(ECG, BREATH, strict=True)),
    "labels with a unit and a time": "".join(
        f"time = {t * 1000:.0f}, ECG (uV) = {x}\n" for t, x in zip(T, UV, strict=True)
    ),
    "labels on lines of their own": "fs: 250\n"
    + "".join(
        f">ecg:{x}\n>belt:{y}\n" + ">bpm:70\n" * int(x > 1)
        for x, y in zip(ECG, BREATH, strict=True)
    ),
    "labels with the serial monitor's stamps": "".join(
        f"09:00:{t:06.3f} -> ECG:{x}\n" for t, x in zip(T, ECG, strict=True)
    ),
    "lines of json": "".join(
        json.dumps({"t": t, "ecg": x}) + "\n" for t, x in zip(T, ECG, strict=True)
    ),
}


@pytest.mark.parametrize("variant", VENDOR_FILES)
def test_only_the_ecg_is_read_from_a_vendor_file(record_factory, variant):
    is_boundary = (variant == "labchart in blocks") & (abs(np.arange(len(T)) - 599.5) < 10)
    assert_ecg(
        record_factory(VENDOR_FILES[variant], "export.txt"), np.where(is_boundary, np.nan, ECG)
    )


def test_labchart_blocks_at_different_rates_are_rejected(record_factory):
    with pytest.raises(RecordError, match=r"later block has Interval=.*0\.001 s.*0\.004 s"):
        record_factory(
            LABCHART_HEADER
            + TAB_SEPARATED_ROWS
            + LABCHART_HEADER.replace("0.004", "0.001")
            + TAB_SEPARATED_ROWS
        )


def make_opensignals_header(*devices):
    descriptions = {
        f"00:0{position}": {"position": position, "sampling rate": FS, **device}
        for position, device in reversed(list(enumerate(devices)))
    }
    return f"# OpenSignals Text File Format\n# {json.dumps(descriptions)}\n# EndOfHeader\n"


def make_device_description(*sensors, **overrides):
    names = [f"CH{n + 1}" for n in range(len(sensors))]
    fields = {"column": ["nSeq", "DI", *names], "sensor": sensors, "resolution": [16] * len(names)}
    return {"device": "biosignalsplux", **fields, **overrides}


COUNTS = np.rint(ECG / 2 * 1019 / 3000 * 2**16 + 2**15).astype(int)
INDEX = np.arange(len(T))


@pytest.mark.parametrize(
    ("header", "columns", "lead"),
    [
        (make_opensignals_header(make_device_description("EDA", "ECG")), [BREATH, COUNTS], "CH2"),
        (
            make_opensignals_header(make_device_description("ECG", convertedValues=1)),
            [ECG / 2],
            "CH1",
        ),
        (
            make_opensignals_header(make_device_description("EMG"), make_device_description("ECG")),
            [COUNTS[::-1], INDEX, ZEROS, COUNTS],
            "CH1#2",
        ),
    ],
    ids=["raw", "converted", "two devices"],
)
def test_opensignals_counts_are_scaled_per_data_sheet(record_factory, header, columns, lead):
    record = record_factory(
        header + format_rows(INDEX, ZEROS, *columns, [""] * len(T), delimiter="\t")
    )
    assert_ecg(record, ECG / 2, atol=1e-4)
    assert (record.leads, record.notes) == ([lead], [])


def test_opensignals_raw_sensors_require_leads(record_factory):
    text = make_opensignals_header(make_device_description("RAW", "RAW")) + format_rows(
        INDEX, INDEX % 2, BREATH, COUNTS, delimiter="\t"
    )
    with pytest.raises(RecordError, match="heartbeats show in CH2; choose with --leads"):
        record_factory(text)


@pytest.mark.parametrize(
    ("rate", "lead", "format_cell"),
    [
        ("250ヘルツ", "リードI", lambda x: f"{x:,.3f}".join('""')),
        ("250 هرتز", "I", lambda x: f"{x:.3f}".replace(".", "\u066b").replace("-", "\u061c-")),
        (
            '"250,0 hertziä"',
            "Kytkentä I",
            lambda x: f"{x:_.3f}".replace(".", ",").replace("_", "\xa0"),
        ),
        ("250 hertz", "I", lambda x: f"{x:.3f}".replace(".", "\t")),
        ("250 Hertz", "Ableitung I", lambda x: f"{x:_.3f}".replace(".", ",").replace("_", ".")),
    ],
)
def test_apple_watch_export_is_read_in_any_locale(record_factory, rate, lead, format_cell):
    header = f'a,A Person\nb,"1.1.1990"\nc,1.90\nd,"Watch7,3"\ne,{rate}\n\n\nf,{lead}\ng,µV\n\n'
    record = record_factory(header + format_rows(map(format_cell, UV.tolist())))
    assert_ecg(record)
    assert (record.leads, record.notes) == ([lead], [])
