"""Number formats of locales and spreadsheets, and text with many samples per line."""

import os
import threading

import numpy as np
import pytest

from replay.records import RecordError, open_record
from tests.replay.sample_signals import ECG, FS, MV, NON_ECG_SIGNALS, UV, T, assert_ecg, format_rows

NUMBER_FORMATS = {
    "minus sign": lambda x: f"{x:.1f}".replace("-", "−"),
    "en dash and comma": lambda x: f"{x:.1f}".replace("-", "–").replace(".", ","),
    "direction mark": lambda x: f"{x}".replace("-", "\u200e-"),
    "brackets": lambda x: f"({-x})" if x < 0 else f"{x}",
    "brackets and comma": lambda x: f"({-x},0)" if x < 0 else f"{x},0",
    "trailing minus": lambda x: f"{-x}-" if x < 0 else f"{x}",
    "space": lambda x: f"{x:,}".replace(",", " "),
    "space and comma": lambda x: f"{x:,}".replace(",", " ") + ",0",
    "no-break space": lambda x: f"{x:,}".replace(",", "\xa0"),
    "narrow space": lambda x: f"{x:,}".replace(",", "\u202f") + ",0",
    "apostrophe": lambda x: f"{x:,}".replace(",", "’"),
}


@pytest.mark.parametrize("delimiter", [None, ";", "\t"])
@pytest.mark.parametrize("number_format", NUMBER_FORMATS)
def test_every_number_format_yields_the_same_samples(record_factory, number_format, delimiter):
    cells = [NUMBER_FORMATS[number_format](x) for x in UV.tolist()]
    text = "ECG (uV)\n" + format_rows(cells)
    if delimiter:
        text = f"n{delimiter}ECG (uV)\n" + format_rows(range(len(UV)), cells, delimiter=delimiter)
    record = record_factory(text, fs=FS)
    assert_ecg(record)
    assert not record.notes


@pytest.mark.parametrize("offset", [np.repeat([-500, 0], 2500), 2048], ids=["late", "throughout"])
def test_space_is_a_thousands_separator_in_one_column(record_factory, offset):
    cells = [NUMBER_FORMATS["space"](x) for x in (UV + offset).tolist()]
    assert_ecg(record_factory("ECG (uV)\n" + format_rows(cells), fs=FS), (UV + offset) / 1000)


def test_three_decimal_times_next_to_integers_are_not_thousands(record_factory):
    assert_ecg(record_factory("time (s),ECG (uV)\n" + format_rows([f"{t:.3f}" for t in T], UV)))


@pytest.mark.parametrize("first_invalid_row", [0, 1500])
def test_a_column_that_is_mostly_unreadable_is_an_error(record_factory, first_invalid_row):
    cells = [f"{x}" + "x?" * (n >= first_invalid_row) for n, x in enumerate(ECG)]
    text = "time,ECG,aux\n" + format_rows(T, cells, MV[:, 1])
    with pytest.raises(
        RecordError, match=f"most of ECG cannot be read.*line {first_invalid_row + 2} "
    ):
        record_factory(text)
    assert_ecg(record_factory(text, leads="aux"), MV[:, 1])


@pytest.mark.parametrize(
    "text",
    [
        " ".join(map(str, ECG)),
        ",".join(map(str, ECG)) + ",\n",
        ";".join(map(str, ECG)).replace(".", ","),
        " ".join(map(str, ECG)).replace(".", ","),
        str(ECG.tolist()),
        "ECG: " + ", ".join(map(str, ECG)),
        "ECG (uV)\n" + "\t".join(map(str, UV)),
        format_rows(
            *zip(["time", *T], ["ECG", *ECG], ["Resp", *NON_ECG_SIGNALS["breath"]], strict=True)
        ),
    ],
    ids=range(8),
)
def test_samples_on_one_line_are_read(record_factory, text):
    assert_ecg(record_factory(text, fs=FS))


@pytest.mark.parametrize("delimiter", [" ", ", "])
def test_samples_on_one_line_are_read_from_a_pipe(tmp_path, delimiter):
    os.mkfifo(path := tmp_path / "device")
    threading.Thread(
        target=path.write_text, args=[delimiter.join(map(str, ECG))], daemon=True
    ).start()
    assert_ecg(open_record(path, fs=FS))


def test_each_row_with_samples_in_a_cell_is_a_recording(record_factory):
    sample_lists = [",".join(map(str, x)) for x in (UV, UV[:3000])]
    text = "date,frequency,wearposition,signal,doctor\n"
    text += format_rows(
        ["2024-01-01"] * 2, [FS, 500], [1, 1], [f'"{x}"' for x in sample_lists], ["", ""]
    )
    first_record = record_factory(text)
    assert_ecg(first_record)
    assert first_record.notes == ["using signal; --leads can choose signal#2 instead"]
    assert_ecg(record_factory(text, leads="2"), ECG[:3000], fs=500)
    assert_ecg(
        record_factory(f"date;frequency;wearposition;signal\n;;;\n2024;{FS};1;{sample_lists[0]}")
    )
    with pytest.raises(RecordError, match="not recorded simultaneously"):
        record_factory(text, leads="1,2")
