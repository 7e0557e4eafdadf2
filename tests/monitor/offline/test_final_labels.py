"""Files and tables have a beat's label as the next beat revised it."""

import json

import pandas as pd
import pytest
import wfdb
from msgspec.structs import replace

import monitor
from monitor.papers.basis.patterns import cut_record
from monitor.protocol.events import PreviousBeat
from replay.records import open_record
from tests.record_files import run_cli

RECORD = "synthetic:vtach"


@pytest.fixture(autouse=True)
def revise_the_sixth_beat(monkeypatch):
    push = monitor.Analyzer.push
    samples = {}

    def revise_event(event):
        if event.type == "beat":
            samples[event.seq] = event.sample
            if event.seq == 6:
                return replace(event, previous=PreviousBeat(sample=samples[5], label="F"))
        return event

    monkeypatch.setattr(
        monitor.Analyzer, "push", lambda *args: list(map(revise_event, push(*args)))
    )


def test_files_have_the_final_label_and_json_the_unrevised_one(tmp_path):
    lines = run_cli("analyze", RECORD, "--out", tmp_path, "--json").stdout.splitlines()
    beats = [event for event in map(json.loads, lines) if event["type"] == "beat"]
    assert (beats[5]["label"], beats[6]["previous"]["label"]) == ("N", "F")
    assert pd.read_csv(tmp_path / "synthetic-vtach.beats.csv").label[5] == "F"
    assert wfdb.read_annotations(tmp_path / "synthetic-vtach.qrs").symbol[5] == "F"
    assert " F)" in run_cli("analyze", RECORD).stdout


def test_tables_and_patterns_have_the_final_label():
    assert monitor.analyze(RECORD).beats.label[5] == "F"
    assert cut_record(open_record(RECORD))[0].labels[5] == "F"
