"""Loose floors that only a broken analysis misses. The scorecard measures the accuracy."""

import pytest

from monitor import evaluate


@pytest.mark.parametrize("first_lead", [False, True])
def test_beats_are_found_and_labelled(data, first_lead):
    names = "mitdb/106", "mitdb/208", "mitdb/209", "svdb/800", "svdb/822"
    metrics = evaluate([data / name for name in names], first_lead=first_lead).figures()["gross"]
    for measure, floor in ("qrs", 99.3), ("v", 90), ("s", 70):
        assert metrics[measure]["sensitivity"] > floor
        assert metrics[measure]["predictivity"] > floor
    assert metrics["delay"]["median_ms"] <= 320


def test_beats_are_found_in_noise(data):
    metrics = evaluate([data / "nstdb" / "118e06"]).figures()["gross"]["qrs"]
    assert min(metrics["sensitivity"], metrics["predictivity"]) > 93


def test_wave_boundaries_are_near_the_cardiologists_marks(data):
    metrics = evaluate(sorted(data.glob("ludb/1*.hea"))).figures()["gross"]
    assert metrics["qrs"]["sensitivity"] > 99
    assert all(metrics["boundaries"]["median"][name]["sd_ms"] < 12 for name in ("onset", "end"))
