"""Real-world variants of text tables all yield the original samples."""

import gzip
import os
import threading
from datetime import datetime, timedelta

import numpy as np
import pytest

from replay.records import RecordError, open_record
from replay.records.text import lines as text_lines
from replay.records.text import sources as text_sources
from replay.synthetic import Patient
from tests.replay.sample_signals import list_other_notes

FS = 360
COUNTS = np.rint(Patient(fs=FS).generate_signal(12) * 200).astype(int)
MV = COUNTS / 200
NOON = datetime(2024, 3, 1, 12)


def make_table(format_row, header="", line_ending="\n"):
    """Return a table. `format_row(n, t, a, b)` formats sample n, at t seconds, of a and b mV."""
    lines = [format_row(n, n / FS, a, b) for n, (a, b) in enumerate(MV.tolist())]
    return line_ending.join([*header.splitlines(), *lines, ""])


def format_timed_row(n, t, a, b):
    return f"{t:.6f},{a:.3f},{b:.3f}"


def format_untimed_row(n, t, a, b):
    return f"{a:.3f},{b:.3f}"


def format_german_row(n, t, a, b):
    return format_timed_row(n, t, a, b).replace(",", ";").replace(".", ",")


def format_microvolt_row(n, t, a, b):
    return f"{t:.6f},{a * 1000:.0f},{b * 1000:.0f}"


def make_clock_row_formatter(time_format, start=NOON, trimmed_digits=3):
    def format_row(n, t, a, b):
        timestamp = (start + timedelta(seconds=t + 0.0005)).strftime(time_format)
        return f"{timestamp[: len(timestamp) - trimmed_digits]},{a},{b}"

    return format_row


def assert_samples_equal(record, expected=MV, fs=FS):
    assert (record.fs, record.length) == (fs, len(expected))
    np.testing.assert_array_equal(record.read(), np.float32(expected).reshape(len(expected), -1))


TABLES_WITH_RATE = {
    "seconds": make_table(format_timed_row, "time,II,V1"),
    "crlf": make_table(format_timed_row, "time,II,V1", "\r\n"),
    "cr": make_table(format_timed_row, "time,II,V1", "\r"),
    "doubled cr": make_table(format_timed_row, "time,II,V1", "\r\r\n"),
    "double spaced": make_table(format_timed_row, "time,II,V1", "\n\n"),
    "semicolons and decimal commas": make_table(format_german_row, "Zeit;II;V1"),
    "tabs and decimal commas": make_table(format_german_row, "Zeit;II;V1").replace(";", "\t"),
    "spaces and decimal commas": make_table(format_german_row, "Zeit;II;V1").replace(";", " "),
    "quoted decimal commas": make_table(
        lambda *sample: '"' + format_german_row(*sample).replace(";", '","') + '"', "t,II,V1"
    ),
    "excel's separator line": make_table(format_german_row, "sep=;\ntime;II;V1"),
    "bars": make_table(format_timed_row, "time,II,V1").replace(",", "|"),
    "padded": make_table(format_timed_row, "time,II,V1").replace(",", " ,  "),
    "trailing delimiter": make_table(format_timed_row, "time,II,V1", ",\n"),
    "titles": make_table(
        format_timed_row, 'Ward 3, bed 12\n2024\n,,\nAge,54,\n\n"time","II","V1"\n\n'
    ),
    "units row": make_table(format_microvolt_row, "time,II,V1\ns,µV,µV"),
    "empty units row": make_table(format_microvolt_row, "time,II (uV),V1 (uV)\ns,-,-"),
    "bracketed units row": make_table(format_microvolt_row, "time,II,V1\n(s),[uV],[uV]"),
    "units in names": make_table(format_microvolt_row, "Time (s),II (μV),V1 [uV]"),
    "units as suffixes": make_table(format_microvolt_row, "time_s,II_uV,V1_uV"),
    "volts": make_table(lambda n, t, a, b: f"{t},{a / 1000:e},{b / 1000:e}", "t,II (V),V1 (V)"),
    "numpy": make_table(lambda n, t, a, b: f"{t:.18e} {a:.18e} {b:.18e}", "# time II V1"),
    "whole milliseconds": make_table(lambda n, t, a, b: f"{t * 1000:.0f},{a},{b}", "time,II,V1"),
    "hundredths": make_table(lambda n, t, a, b: f"{t:.2f},{a},{b}", "time,II,V1"),
    "epoch s": make_table(lambda n, t, a, b: f"{1.7e9 + t:.3f},{a},{b}", "timestamp,II,V1"),
    "epoch ms": make_table(lambda n, t, a, b: f"{1.7e12 + t * 1e3:.0f},{a},{b}", "timestamp,II,V1"),
    "epoch ns": make_table(
        lambda n, t, a, b: f"{17 * 10**17 + round(t * 1e9)},{a},{b}", "ts,II,V1"
    ),
    "whole seconds": make_table(lambda n, t, a, b: f"12:00:{int(t):02},{a},{b}", "time,II,V1"),
    "full-width brackets": make_table(format_microvolt_row, "time（s）,II（µV）,V1（µV）"),
    "an empty column": make_table(format_timed_row, "time,II,V1,V2", ",\n"),
    "iso": make_table(
        make_clock_row_formatter("%Y-%m-%dT%H:%M:%S.%f+01:00", trimmed_digits=0), "when,II,V1"
    ),
    "local date": make_table(make_clock_row_formatter("%d/%m/%Y %H:%M:%S.%f"), "when,II,V1"),
    "over midnight": make_table(
        make_clock_row_formatter("%H:%M:%S.%f", NOON + timedelta(seconds=43_195)), "t,II,V1"
    ),
    "twelve hours": make_table(
        make_clock_row_formatter("%m/%d/%Y %I:%M:%S.%f %p", trimmed_digits=0), "t,II,V1"
    ),
    "timedelta": make_table(make_clock_row_formatter("0 days %H:%M:%S.%f"), "t,II,V1"),
    "date and time apart": make_table(
        make_clock_row_formatter("%Y-%m-%d,%H:%M:%S.%f"), "date,time,II,V1"
    ),
    "time last": make_table(lambda n, t, a, b: f"{a},{b},{t}", "II,V1,elapsed"),
    "index and time": make_table(
        lambda n, *sample: f"{n},{format_timed_row(n, *sample)}", ",time,II,V1"
    ),
    "r": make_table(lambda n, t, a, b: f'"{n + 1}" {t} {a} {b}', '"time" "II" "V1"'),
    "other columns": make_table(
        lambda n, t, a, b: f"{t},{a},{n % 7},{b},{'N' * (n % 300 == 0)},72,bed 1",
        "time,II,RESP,V1,label,ECG HR,place",
    ),
    "stated rate": make_table(
        format_untimed_row, "# Notch filter: 50 Hz\n# Sampling rate (Hz): 360\nII,V1"
    ),
    "rate beside another sensor's": make_table(
        format_untimed_row,
        "Audio sampling rate: 8000\nACC: fs = 50\nECG sampling rate: 360 Hz\nII,V1",
    ),
    "rate among other keys": make_table(format_untimed_row, "# device=X1 fs=360 bits=12\nII,V1"),
    "rdsamp -c -p -v": make_table(
        lambda n, t, a, b: f"{t:.3f},{a:.3f},{b:.3f}",
        "'Elapsed time','II','V1'\n'seconds','mV','mV'",
    ),
    "rdsamp -c -pe -v": make_table(
        lambda n, t, a, b: f"'0:{t:06.3f}',{a:.3f},{b:.3f}",
        "'Elapsed time','II','V1'\n'hh:mm:ss.mmm','mV','mV'",
    ),
    "rdsamp -c -pd -v": make_table(
        make_clock_row_formatter("'[%H:%M:%S.%f %d/%m/%Y]'", trimmed_digits=0),
        "'Time and date','II','V1'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','mV'",
    ),
    "rdsamp -c -pS -v": make_table(
        lambda n, t, a, b: f"{n},{a},{b}", "'sample interval','II','V1'\n'0.00277778 sec','mV','mV'"
    ),
    "rdsamp -p -v": make_table(
        lambda n, t, a, b: f"{t:15.3f}\t{a:7.3f}\t{b:7.3f}",
        "   Elapsed time\t     II\t     V1\n      (seconds)\t   (mV)\t   (mV)",
    ),
    "bom": make_table(format_timed_row, "time,II,V1").encode("utf-8-sig"),
    "utf-16": make_table(format_microvolt_row, "time,II (µV),V1 (µV)", "\r\n")
    .replace(",", "\t")
    .encode("utf-16"),
    "utf-16 unmarked": make_table(format_timed_row, "time,II,V1").encode("utf-16-be"),
    "windows-1252": make_table(format_microvolt_row, "Müller\ntime,II (µV),V1 (µV)").encode(
        "cp1252"
    ),
    "dos": make_table(format_microvolt_row, "time,II (µV),V1 (µV)").encode("cp437") + b"\x1a",
    "gzip": gzip.compress(make_table(format_timed_row, "time,II,V1").encode()),
}


@pytest.mark.parametrize("variant", TABLES_WITH_RATE)
def test_rate_is_read_from_the_table(record_factory, variant):
    record = record_factory(TABLES_WITH_RATE[variant])
    assert_samples_equal(record)
    assert (record.name, record.leads, list_other_notes(record)) == ("ecg", ["II", "V1"], [])


TABLES_WITHOUT_RATE = {
    "no header": make_table(format_untimed_row),
    "frequency in a title": make_table(format_untimed_row, "Stimulus at 440 Hz\nII,V1"),
    "names": make_table(format_untimed_row, "II,V1"),
    "unknown names": make_table(format_untimed_row, "left,right"),
    "index": make_table(lambda n, *sample: f"{n + 1},{format_untimed_row(n, *sample)}"),
    "index called time": make_table(
        lambda n, *sample: f"{n},{format_untimed_row(n, *sample)}", "time,a,b"
    ),
    "wrapping counter": make_table(
        lambda n, *sample: f"{n % 256},{format_untimed_row(n, *sample)}", "packet,a,b"
    ),
    "pandas": make_table(lambda n, *sample: f"{n},{format_untimed_row(n, *sample)}", ",0,1"),
    "pandas without index": make_table(format_untimed_row, "0,1"),
    "spreadsheet padding": make_table(format_untimed_row, "II,V1") + ",\n,\n,\n",
    "joined files": make_table(
        lambda n, *sample: "II,V1\n# more\n" * (n == 2000) + format_untimed_row(n, *sample), "II,V1"
    ),
}


@pytest.mark.parametrize("variant", TABLES_WITHOUT_RATE)
def test_table_without_a_rate_requires_fs(record_factory, variant):
    with pytest.raises(RecordError, match="--fs"):
        record_factory(TABLES_WITHOUT_RATE[variant])
    assert_samples_equal(record_factory(TABLES_WITHOUT_RATE[variant], fs=FS))


@pytest.mark.parametrize(
    "format_row", [format_timed_row, format_german_row, make_clock_row_formatter("%H:%M:%S.%f")]
)
def test_unnamed_time_column_is_not_a_lead(record_factory, format_row):
    assert_samples_equal(record_factory(make_table(format_row)))


@pytest.mark.parametrize("header", ["'sample #','MLII','V5'", ""])
def test_raw_counts_become_millivolts_with_a_warning(record_factory, caplog, header):
    text = make_table(lambda n, t, a, b: f"{n},{COUNTS[n, 0] + 1024},{COUNTS[n, 1] + 1024}", header)
    assert_samples_equal(record_factory(text, fs=FS))
    assert "200/mV" in caplog.text and "--units" in caplog.text


def test_two_columns_of_counts_are_not_one_with_a_decimal_comma(record_factory):
    text = make_table(lambda n, t, a, b: f"{COUNTS[n, 0] + 1024},{COUNTS[n, 1] + 1024}")
    assert_samples_equal(record_factory(text, fs=FS))


@pytest.mark.parametrize("separator", ",.")
def test_thousands_separators_are_parsed(record_factory, separator):
    text = make_table(lambda n, t, a, b: f"{a * 1000:,.0f};{b * 1000:,.0f}", "II (uV);V1 (uV)")
    assert_samples_equal(record_factory(text.replace(",", separator), fs=FS))


@pytest.mark.parametrize(("factor", "unit"), [(1000, "uV"), (0.001, "V")])
def test_unstated_unit_is_guessed_with_a_note_unless_given(record_factory, factor, unit):
    text = make_table(lambda n, t, a, b: f"{t},{a * factor:.7g},{b * factor:.7g}", "t,II,V1")
    guessed_record, explicit_record = record_factory(text), record_factory(text, units=unit)
    assert_samples_equal(guessed_record)
    assert_samples_equal(explicit_record)
    assert f"taken as {unit}, unless --units" in guessed_record.notes[0]
    assert not explicit_record.notes


def test_implausible_units_option_is_applied_with_a_note(record_factory):
    record = record_factory(make_table(format_microvolt_row, "t,II,V1"), units="mV")
    assert_samples_equal(record, np.rint(MV * 1000))
    assert "check --units" in record.notes[0]


def test_a_flat_line_is_not_amplified(record_factory):
    quantisation_noise = np.random.default_rng(0).integers(0, 2, 3000) * 0.005
    assert_samples_equal(
        record_factory("\n".join(map(str, quantisation_noise)), fs=FS), quantisation_noise
    )


APPLE_WATCH = """Name,A. Patient
Date of Birth,"Jan 1, 1970"
Recorded Date,2024-03-01 12:00:00 +0100
Classification,Sinus Rhythm
Symptoms,
Software Version,1.90
Device,"Watch6,2"
Sample Rate,{rate} hertz
{blank}
{blank}
Lead,Lead I
Unit,µV
{blank}
{blank}
"""


@pytest.mark.parametrize(
    ("rate", "blank", "format_cell"),
    [
        ("512", "", lambda text: text),
        ("511.422", ",", lambda text: f"{text},"),
        ("511,422", "", lambda text: text.replace(".", ",")),
        ("512", "", lambda text: '"' + text.replace(".", ",") + '"'),
    ],
)
def test_apple_watch_export_is_read(record_factory, rate, blank, format_cell):
    microvolts = np.round(Patient(fs=512).generate_signal(10)[:, 0].astype(float) * 1000, 3)
    lines = "\n".join(format_cell(f"{value:g}") for value in microvolts)
    record = record_factory(APPLE_WATCH.format(rate=rate, blank=blank) + lines)
    assert (record.fs, record.leads) == (float(rate.replace(",", ".")), ["Lead I"])
    assert not record.notes
    np.testing.assert_allclose(record.read()[:, 0], microvolts / 1000, atol=1e-5)


@pytest.mark.parametrize("columns", [(0, 1, 2, 3), (0, 3)], ids=["all", "phone time alone"])
def test_lost_packet_in_polar_h10_log_is_a_gap(record_factory, columns):
    microvolts = np.rint(Patient(fs=130).generate_signal(60)[:, 0].astype(float) * 1000)
    rows = [["Phone timestamp", "sensor timestamp [ns]", "timestamp [ms]", "ecg [uV]"]]
    for n, value in enumerate(microvolts):
        arrival = NOON + timedelta(seconds=n // 73 * 73 / 130)  # packets of 73 samples
        sensor = 599616000000000000 + round(n * 1e9 / 130)
        if n // 73 != 40:
            rows.append(
                [arrival.isoformat("T", "milliseconds"), sensor, n * 1000 / 130, int(value)]
            )
    record = record_factory(
        "\n".join(";".join(str(row[index]) for index in columns) for row in rows), "h10.txt"
    )
    assert (record.fs, record.leads) == (130, ["ecg"])
    microvolts[40 * 73 : 41 * 73] = np.nan
    np.testing.assert_allclose(record.read()[:, 0], microvolts / 1000, atol=1e-6)


@pytest.mark.parametrize("blank", ["", "NaN", "-", "NA", '""', "#N/A", "-32768"])
@pytest.mark.parametrize("with_time", [True, False])
def test_empty_cells_are_missing_samples(record_factory, blank, with_time):
    expected = MV.copy()
    expected[:20] = expected[500:900] = expected[1000:1700, 0] = expected[3000, 1] = np.nan

    def format_row(n, t, a, b):
        cells = [blank if np.isnan(value) else str(value) for value in expected[n]]
        return ",".join([str(t)] * with_time + cells)

    record = record_factory(make_table(format_row, "time," * with_time + "II,V1"), fs=FS)
    assert_samples_equal(record, expected)
    assert not list_other_notes(record)


def test_lead_that_starts_late_is_kept(record_factory):
    expected = MV.copy()
    expected[:2000, 1] = np.nan
    text = make_table(lambda n, t, a, b: f"{t},{a},{b if n >= 2000 else ''}", "t,II,V1")
    assert_samples_equal(record_factory(text), expected)


def test_blank_line_runs_in_one_column_are_missing_samples(record_factory):
    expected = MV[:, 0].copy()
    expected[2000:2100] = np.nan
    text = make_table(
        lambda n, t, a, b: "" if 2000 <= n < 2100 else f"{a}" + "\n" * (n == 50), "ECG"
    )
    assert_samples_equal(record_factory(text, fs=FS), expected)


@pytest.mark.parametrize("time_format", ["{t:.3f}", "{t}", "{n}"])
def test_omitted_rows_are_a_gap(record_factory, time_format):
    expected = MV.copy()
    expected[700] = expected[1500:2600] = np.nan
    retained = [n for n in range(len(MV)) if np.isfinite(expected[n, 0])]
    text = "\n".join(f"{time_format.format(n=n, t=n / FS)},{MV[n, 0]},{MV[n, 1]}" for n in retained)
    record = record_factory(text, fs=FS if time_format == "{n}" else None)
    assert_samples_equal(record, expected)
    assert "missing samples: 1101" in record.notes[0]


def test_jitter_and_stalls_are_not_gaps(record_factory):
    times = (np.arange(len(MV)) + np.random.default_rng(0).uniform(0, 0.9, len(MV))) / FS
    times[2000:2060] = times[2060]
    assert_samples_equal(
        record_factory(make_table(lambda n, t, a, b: f"{times[n]:.6f},{a},{b}", "time,II,V1"))
    )


@pytest.mark.parametrize("fs", [100, 128, 249.89, 300, 500, 800, 1000, 1024, 2000])
def test_rate_is_exact_despite_millisecond_rounding(record_factory, fs):
    values = np.resize(MV[:, 0], 20_000)
    text = "time (s),ECG\n" + "\n".join(f"{n / fs:.3f},{value}" for n, value in enumerate(values))
    assert_samples_equal(record_factory(text), values, fs)


def test_epoch_milliseconds_at_1_khz_are_not_an_index(record_factory):
    text = make_table(lambda n, t, a, b: f"{1_700_000_000_000 + n},{a},{b}", "timestamp,II,V1")
    assert_samples_equal(record_factory(text), fs=1000)


def test_wrapping_counter_reveals_lost_rows(record_factory):
    expected = MV.copy()
    expected[1030:1040] = np.nan
    text = make_table(
        lambda n, t, a, b: "" if 1030 <= n < 1040 else f"{n % 64},{a},{b}", "seq,II,V1"
    )
    assert_samples_equal(record_factory(text, fs=FS), expected)


@pytest.mark.parametrize("row_index", [0, 2, 3000])
def test_invalid_cell_note_has_the_line_number(record_factory, row_index):
    expected = MV.copy()
    expected[row_index, 0] = np.nan
    text = make_table(lambda n, t, a, b: f"{t},{'ERR' if n == row_index else a},{b}", "t,II,V1")
    record = record_factory(text + "Total,1,2\n")
    assert_samples_equal(record, expected)
    assert record.leads == ["II", "V1"]
    assert f"line {row_index + 2} " in record.notes[0]


def test_fs_overrides_the_file_rate_with_a_note(record_factory):
    record = record_factory(make_table(format_timed_row, "t,II,V1"), fs=250)
    assert_samples_equal(record, fs=250)
    assert "360 Hz" in record.notes[0]


@pytest.mark.parametrize("variant", ["doubled cr", "utf-16", "titles"])
def test_result_is_independent_of_chunk_boundaries(record_factory, monkeypatch, variant):
    monkeypatch.setattr(text_lines, "_CHUNK_BYTES", 257)
    assert_samples_equal(record_factory(TABLES_WITH_RATE[variant]))


@pytest.mark.parametrize("limit_name", ["_MEMORY_CACHE_BYTES", "_MAX_CACHE_BYTES"])
def test_file_larger_than_the_cache_is_read_whole(record_factory, monkeypatch, limit_name):
    monkeypatch.setattr(text_lines, "_CHUNK_BYTES", 2**14)
    monkeypatch.setattr(text_sources, limit_name, 1000)
    assert_samples_equal(record_factory(TABLES_WITHOUT_RATE["names"], fs=FS))


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        (b"", "is empty"),
        (b"time,II\n", "no table"),
        (b"Dear colleague,\nsee bed 3.\n", "no table"),
        (b"PK\x03\x04....", "save or unpack it as CSV"),
        (bytes(range(256)) * 9, "is not text"),
        ("\n".join(",".join(map(str, MV[n:, 0])) for n in range(3)), "own row"),
        (make_table(lambda n, t, a, b: f"{-t},{a}", "time,II"), "backwards"),
        (make_table(lambda n, t, a, b: f"{n},{t}", "index,time"), "no column of signal"),
        (make_table(lambda n, t, a, b: f"{n},{a}", "time (s),II"), "not 1; .* --fs"),
        (
            make_table(lambda n, t, a, b: f"{n} ms,{a},{b}", "time,II,V1"),
            "give it with --fs",
        ),
        (make_table(format_timed_row, "time,SpO2,Resp"), "--leads from SpO2, Resp"),
        (TABLES_WITH_RATE["gzip"][:4000], "cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_unreadable_file_error_names_file_and_cause(record_factory, content, expected_message):
    with pytest.raises(RecordError, match=expected_message) as error_info:
        record_factory(content)
    assert "ecg.csv" in str(error_info.value)


@pytest.mark.parametrize(
    ("text", "fs"),
    [
        (make_table(format_untimed_row), FS),
        (make_table(format_microvolt_row, "t,II,V1"), None),
        (make_table(format_german_row, "t;II;V1"), FS),
    ],
    ids=["plain", "microvolts", "decimal commas"],
)
def test_pipe_yields_samples_before_it_closes(tmp_path, text, fs):
    os.mkfifo(path := tmp_path / "device")
    all_read = threading.Event()

    def write_lines():
        with path.open("w", buffering=1) as pipe:
            for line in text.splitlines(keepends=True):
                pipe.write(line)
            all_read.wait()

    threading.Thread(target=write_lines, daemon=True).start()
    record = open_record(path, fs=fs)
    assert (record.fs, record.length, record.is_live) == (FS, None, True)
    np.testing.assert_array_equal(next(record.read_blocks(len(MV))), np.float32(MV))
    all_read.set()
