"""Run the scripts in docs/examples as subprocesses."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from monitor import Beat, Control, Sender, Subscriber, analyze
from replay.synthetic import Episode, Patient
from tests.monitor.daemon.helpers import FS, LEADS, make_asystole_signal
from tests.processes import COMPILE_TIMEOUT_S, ROOT, TIMEOUT_S, Daemon, wait_for
from tests.record_files import write_annotations, write_record

EXAMPLES_DIRECTORY = ROOT / "docs" / "examples"


@contextmanager
def start_example(script, *arguments, cwd=ROOT):
    command = [sys.executable, EXAMPLES_DIRECTORY / script, *arguments]
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def run_example(script, *arguments):
    with start_example(script, *arguments) as process:
        output, _ = process.communicate(timeout=COMPILE_TIMEOUT_S)
    assert process.returncode == 0
    return output.splitlines()


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("daemon")) as daemon:
        yield daemon


def test_every_example_is_in_the_index_and_has_a_test():
    index = (EXAMPLES_DIRECTORY / "index.md").read_text()
    for script in EXAMPLES_DIRECTORY.glob("*.py"):
        assert f"python {script.name}" in index or f"--plugin {script.name}:" in index
        assert any(name.startswith(f"test_{script.stem}_") for name in globals())


def test_device_source_delivers_beats(daemon):
    with Subscriber(daemon.events, ["beat/bed1/", "alarm/bed1/"]) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        output = run_example("device_source.py", daemon.ingest, "3")
        events = [subscriber.receive(TIMEOUT_S) for _ in range(3)]
    assert output == ["The daemon has analysed 3 s of bed1."]
    assert all(isinstance(event, Beat) for event in events)
    assert events[-1].rr_ms == pytest.approx(800, abs=5)


def test_pager_reports_an_alarm_raised_and_cleared_while_it_was_stopped(daemon, tmp_path):
    def send_asystole(bed):
        with Sender(daemon.ingest) as sender:
            sender.open(bed, fs=FS, leads=LEADS).send(make_asystole_signal(1))

    resume_path = tmp_path / "pager.json"
    with (
        start_example("pager.py", daemon.events, cwd=tmp_path) as pager,
        Control(daemon.events) as control,
    ):
        wait_for(resume_path.exists, description="the pager to join")
        send_asystole("bed2")
        assert pager.stdout.readline().startswith("PAGE bed2: Asystole")
        paged_cursor = control.history("bed2", kind="asystole")[0].cursor
        wait_for(
            lambda: json.loads(resume_path.read_text())["cursors"][daemon.events] >= paged_cursor
        )

    send_asystole("bed3")
    with Control(daemon.events) as control:
        assert control.acknowledge("bed3")  # now the alarm exists only in the journal
    with start_example("pager.py", daemon.events, cwd=tmp_path) as pager:
        assert pager.stdout.readline().startswith("PAGE bed3: Asystole")


def test_cohort_has_a_row_for_each_record():
    headers, _, *rows = map(
        str.split, run_example("cohort.py", "synthetic:sinus", "synthetic:ectopy")
    )
    table = {name: dict(zip(headers, map(int, cells), strict=True)) for name, *cells in rows}
    assert table["synthetic:sinus"]["ventricular"] == 0
    assert table["synthetic:ectopy"]["ventricular"] > 20
    assert 60 < table["synthetic:sinus"]["median_bpm"] < 90


def test_block_by_block_detects_the_asystole():
    raised, cleared, rate = run_example("block_by_block.py")
    assert raised.startswith("24.0 s  asystole raised")
    assert "asystole cleared" in cleared
    assert rate == "The heart rate is now 75 bpm."


def test_why_flagged_explains_a_wide_complex():
    classification, *scores = run_example("why_flagged.py", "synthetic:morphology", "55")
    assert classification.endswith("is an outlier.")
    assert scores[-4].startswith("shape: T² is")
    assert all(line.endswith(" ms") for line in scores[-3:])


def test_wide_qrs_rule_raises_its_alarm_only_while_the_qrs_is_wide():
    wide = Episode("sinus", 15, qrs_width_scale=1.8, initial_qrs_width_scale=1.8)
    signal = Patient([Episode("sinus", 20), wide, Episode("sinus", 20)]).generate_signal()
    alarms = analyze(signal, 250, plugins=[f"{EXAMPLES_DIRECTORY}/wide_qrs_rule.py:WideQrs"]).alarms
    [alarm] = alarms[alarms["kind"] == "wide_qrs"].itertuples()
    assert 20 < alarm.t < 22 and 35 < alarm.end_t < 45
    assert alarm.evidence["qrs_ms"] > 120


def test_the_guide_quotes_the_wide_qrs_rule():
    code = (EXAMPLES_DIRECTORY / "wide_qrs_rule.py").read_text().split('"""\n\n')[1]
    assert code in (ROOT / "docs" / "plugins.md").read_text()


def test_beat_classifier_is_fitted_and_then_finds_another_patients_ectopy(tmp_path):
    episodes = [Episode("sinus", 30), Episode("bigeminy", 20), Episode("sinus", 30)]
    patient = Patient(episodes, seed=1)
    record, beats = (
        write_record(tmp_path / "a", patient.generate_signal()),
        patient.generate_beats(),
    )
    write_annotations(record, [round(250 * b.t) for b in beats], [b.label for b in beats])
    script = shutil.copy(EXAMPLES_DIRECTORY / "beat_classifier.py", tmp_path)
    assert run_example(script, record)[0].startswith("Fitted on")

    signal = Patient(episodes, seed=2).generate_signal()
    alarms = analyze(signal, 250, plugins=[f"{script}:BeatClassifier"]).alarms
    [alarm] = alarms[alarms["kind"] == "classified_v"].itertuples()
    assert 30 < alarm.t < 40 and 50 < alarm.end_t < 75
