"""`qrsmon analyze`: its output, its files, and reruns."""

import csv
import json
import os
import subprocess
import sys

import edfio
import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

from monitor.cli import main
from monitor.offline import event_files
from replay.patients import create_patient
from replay.synthetic import Episode, Patient
from tests.processes import ROOT, parse_json_lines, run_qrsmon
from tests.record_files import run_cli


def run_analyze(*arguments):
    return CliRunner().invoke(main, ["analyze", *map(str, arguments)], catch_exceptions=False)


def parse_events(output, event_type):
    return [event for event in parse_json_lines(output) if event["type"] == event_type]


def parse_beats(output):
    return [(beat["sample"], beat["label"]) for beat in parse_events(output, "beat")]


def read_csv_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_patient(path, name="vtach", seconds=40):
    np.savetxt(
        path,
        create_patient(name).generate_signal(seconds),
        "%.3f",
        ",",
        header="fs = 250\nII (mV),V1 (mV)",
    )
    return path


def test_summary_has_duration_beat_counts_and_alarms():
    labels = [label for _, label in parse_beats(run_analyze("synthetic:vtach", "--json").stdout)]
    output = run_analyze("synthetic:vtach").stdout
    assert output.startswith("synthetic-vtach (synthetic): 0:03:00.0 at 250 Hz, II, V1\n")
    assert f"beats   {len(labels)} ({labels.count('N')} N, {labels.count('V')} V)" in output
    assert "Ventricular tachycardia" in output


def test_output_files_match_the_json_events(tmp_path):
    output = run_analyze("synthetic:brady", "--fs", 360.5, "--json", "--out", tmp_path).stdout
    annotations = wfdb.read_annotations(tmp_path / "synthetic-brady.qrs")
    assert list(zip(annotations.sample, annotations.symbol, strict=True)) == parse_beats(output)
    assert annotations.fs == 360.5
    table = read_csv_rows(tmp_path / "synthetic-brady.beats.csv")
    assert [(int(row["sample"]), row["label"]) for row in table] == parse_beats(output)
    assert float(table[-1]["shape_spe"]) == parse_events(output, "beat")[-1]["shape"]["spe"]
    alarms = read_csv_rows(tmp_path / "synthetic-brady.alarms.csv")
    assert alarms
    for row, alarm in zip(alarms, parse_events(output, "alarm"), strict=True):
        assert (row["id"], row["message"]) == (alarm["id"], alarm["message"])
        assert json.loads(row["evidence"]) == alarm["evidence"]


def test_a_record_without_beats_has_empty_files(tmp_path):
    (tmp_path / "flat.txt").write_text("0\n" * 3000)
    assert run_analyze(tmp_path / "flat.txt", "--fs", 250, "--out", tmp_path).exit_code == 0
    assert len(wfdb.read_annotations(tmp_path / "flat.qrs").sample) == 0
    assert read_csv_rows(tmp_path / "flat.beats.csv") == []


def test_csv_escapes_a_stream_id_that_looks_like_a_formula(tmp_path):
    run_analyze(write_patient(tmp_path / "=SUM(1,2).csv"), "--out", tmp_path)
    assert read_csv_rows(tmp_path / "=SUM(1,2).beats.csv")[0]["stream"] == "'=SUM(1,2)"


def test_csv_edf_and_stdin_copies_of_a_record_give_the_same_beats(data, tmp_path):
    path = data / "mitdb" / "208"
    record = wfdb.read_record(path, layout="uniform", stop=120 * 360, kind="digital")
    digital = np.asarray(record.signals.values)
    index = np.arange(len(digital))
    lead_names = [signal.name for signal in record.metadata.signals]
    wfdb.write_record(tmp_path / "208", record)
    expected = parse_beats(run_analyze(tmp_path / "208", "--json").stdout)
    assert len(expected) > 150

    options = {"delimiter": ",", "comments": ""}
    raw, rdsamp, edf = (tmp_path / name for name in ("raw.csv", "rdsamp.csv", "208.edf"))
    np.savetxt(raw, np.c_[index, digital], "%d", header="'sample #','MLII','V1'", **options)
    header = "'Elapsed time','MLII','V1'\n'seconds','mV','mV'"
    np.savetxt(rdsamp, np.c_[index / 360, (digital - 1024) / 200], "%.3f", header=header, **options)
    ranges = {"physical_range": (-5120, 5115), "digital_range": (0, 2047)}
    edfio.Edf(
        [
            edfio.EdfSignal(
                (channel - 1024) * 5.0, 360, label=name, physical_dimension="uV", **ranges
            )
            for name, channel in zip(lead_names, digital.T, strict=True)
        ]
    ).write(edf)
    assert parse_beats(run_analyze(rdsamp, "--json").stdout) == expected
    assert parse_beats(run_analyze(edf, "--json").stdout) == expected
    piped = run_qrsmon("analyze", "-", "--fs", 360, "--json", input=raw.read_text())
    assert parse_beats(piped.stdout) == expected
    assert "--units" in piped.stderr


def test_settings_apply_by_stream(tmp_path):
    (tmp_path / "ward.toml").write_text('[streams."*sinus".alarms]\nbrady_bpm = 80\n')
    output = run_analyze("synthetic:sinus", "--config", tmp_path / "ward.toml", "--json").stdout
    assert {alarm["kind"] for alarm in parse_events(output, "alarm")} == {"brady"}


def test_invalid_record_is_reported_and_rerun_skips_finished_records(tmp_path):
    output_directory = tmp_path / "out"
    for name in "acd":
        write_patient(tmp_path / f"{name}.csv")
    (tmp_path / "b.csv").write_text("")
    first = run_analyze(tmp_path, "--out", output_directory)
    assert first.exit_code == 1
    assert "b.csv: is empty" in first.stderr
    assert "3 analysed, 0 skipped as finished, 1 failed" in first.stderr

    write_patient(tmp_path / "b.csv")
    mtime_ns = (output_directory / "a.qrs").stat().st_mtime_ns
    second = run_analyze(tmp_path, "--out", output_directory)
    assert (second.exit_code, second.stderr) == (0, "1 analysed, 3 skipped as finished, 0 failed\n")
    assert (output_directory / "a.qrs").stat().st_mtime_ns == mtime_ns
    assert set(first.stdout.splitlines()) < set(second.stdout.splitlines())

    write_patient(tmp_path / "c.csv", "sinus")
    (output_directory / "d.alarms.csv").unlink()
    assert "2 analysed, 2 skipped" in run_analyze(tmp_path, "--out", output_directory).stderr
    for extra_options in (["--force"], ["--json"], ["--leads", "II"]):
        assert (
            "4 analysed, 0 skipped"
            in run_analyze(tmp_path, "--out", output_directory, *extra_options).stderr
        )


def test_unrelated_file_is_overwritten_only_with_force(tmp_path):
    record = write_patient(tmp_path / "a.csv")
    (tmp_path / "a.qrs").write_text("mine")
    result = run_analyze(record, "--out", tmp_path)
    assert result.exit_code == 1 and "--force" in result.stderr
    assert (tmp_path / "a.qrs").read_text() == "mine"
    assert run_analyze(record, "--out", tmp_path, "--force").exit_code == 0


@pytest.mark.parametrize(
    ("command", "output_name"),
    [
        ("analyze", "ecg.qrs"),
        ("report", "ecg.html"),
        ("compress", "ecg.qrsh"),
    ],
)
def test_another_record_overwrites_only_with_force(tmp_path, command, output_name):
    first, second, output_path = tmp_path / "a", tmp_path / "b", tmp_path / "R" / output_name
    for directory, seconds in ((first, 8), (second, 12)):
        directory.mkdir()
        write_patient(directory / "ecg.csv", "sinus", seconds)
    options = "--out", output_path.parent
    run_cli(command, first / "ecg.csv", *options)
    content = output_path.read_bytes()
    error = run_cli(command, second / "ecg.csv", *options, expected_status=1).stderr
    assert "another record" in error and "--force" in error
    assert output_path.read_bytes() == content
    run_cli(command, second / "ecg.csv", *options, "--force")
    assert output_path.read_bytes() != content
    run_cli(command, first / "ecg.csv", *options, expected_status=1)
    run_cli(command, first / ".." / "b" / "ecg.csv", *options)


def test_another_variable_is_another_record(tmp_path):
    signal = create_patient("sinus").generate_signal(10)[:, 0]
    np.savez(path := tmp_path / "a.npz", first=signal, second=signal, fs=250)
    run_cli("analyze", path, "--variable", "first", "--out", tmp_path)
    run_cli("analyze", path, "--variable", "second", "--out", tmp_path, expected_status=1)


def test_legacy_console_gets_escapes_for_other_letters(tmp_path):
    path = write_patient(tmp_path / "Łódź.csv", seconds=8)
    script = f"""
from monitor.cli import main
for arguments in [["compress", "--help"], ["analyze", {str(path)!a}]]:
    main(arguments, standalone_mode=False)
"""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    assert b"Kova\\u010devi" in output and b"\\u0141\xf3d\\u017a" in output


def test_full_disk_preserves_existing_output(tmp_path, monkeypatch):
    def raise_disk_full(*_):
        raise OSError(28, "No space left on device")

    run_analyze("synthetic:vtach", "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.setattr(event_files.AnnotationWriter, "write_terminator", raise_disk_full)
    assert "No space left" in run_analyze("synthetic:vtach", "--out", tmp_path, "--fs", 500).stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_newer_cache_version_is_rejected(tmp_path):
    run_analyze("synthetic:vtach", "--out", tmp_path)
    next(tmp_path.glob(".qrsmon/*.json")).write_text('{"v": 2}')
    assert "newer qrsmon" in run_analyze("synthetic:vtach", "--out", tmp_path).stderr


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        (["--fs", "nan"], "--fs"),
        (["--fs", "50"], "not 50"),
        (["--units", "furlongs"], "200/mV"),
        (["--leads", "V9"], "II (mV), V1 (mV)"),
    ],
)
def test_invalid_option_is_named_in_the_error(options, expected_message):
    result = run_analyze("synthetic:sinus", *options)
    assert result.exit_code and expected_message in result.stderr


def test_help_does_not_import_slow_libraries():
    script = """
import sys
from monitor.cli import main
for arguments in [[], *([name] for name in main.list_commands(None))]:
    main([*arguments, "--help"], standalone_mode=False)
sys.exit(" ".join({"numba", "scipy", "wfdb", "matplotlib"} & set(sys.modules)) or None)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_profile_option_sets_the_alarm_limits(tmp_path):
    np.save(tmp_path / "fast.npy", Patient([Episode("sinus", 40, 155)]).generate_signal())
    arguments = tmp_path / "fast.npy", "--fs", 250, "--units", "mV", "--json"
    assert {alarm["kind"] for alarm in parse_events(run_analyze(*arguments).stdout, "alarm")} == {
        "tachy"
    }
    events = run_analyze(*arguments, "--profile", "neonate").stdout
    assert (len(parse_events(events, "beat")) > 90, parse_events(events, "alarm")) == (True, [])
