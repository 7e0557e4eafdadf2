import re
from pathlib import Path

import msgspec
import numpy as np
import pytest

from monitor import Analyzer, Beat, Settings
from monitor.analysis.record_conditioning import condition_signal
from replay.synthetic import Episode, Patient

METHODS = Path(__file__).parents[3] / "docs" / "methods.md"
SCRIPT = [Episode("trigeminy", 25)]


def detect_hermite_beats(signal, fs, error, block_length):
    analyzer = Analyzer(fs, ["II", "V1"], settings=Settings(hermite_error=error))
    blocks = (signal[start : start + block_length] for start in range(0, len(signal), block_length))
    events = [event for samples in blocks for event in analyzer.push(samples)] + analyzer.flush()
    return [event for event in events if isinstance(event, Beat)]


@pytest.fixture(scope="module")
def redraw():
    """The example function that docs/methods.md gives to subscribers."""
    (code,) = re.findall(r"```python\n([^`]*def redraw[^`]*)```", METHODS.read_text("utf-8"))
    namespace = {}
    exec(code, namespace)
    return namespace["redraw"]


@pytest.mark.parametrize(("fs", "error"), [(250, 0.05), (360, 0.1), (128, 0.25)])
def test_a_subscriber_redraws_each_qrs_within_the_bound(redraw, fs, error):
    signal = Patient(SCRIPT, fs=fs).generate_signal()
    conditioned = condition_signal(signal, fs)
    beats = detect_hermite_beats(signal, fs, error, len(signal))[:-1]
    assert len(beats) > 25
    for beat in msgspec.json.decode(msgspec.json.encode(beats), type=list[Beat]):
        assert [hermite.lead for hermite in beat.hermite] == ["II", "V1"]
        for lead, hermite in enumerate(beat.hermite):
            first, last = (round(beat.sample * 250 / fs + ms / 4) for ms in hermite.span_ms)
            times_ms = 4 * np.arange(first, last + 1) - 1000 * beat.sample / fs
            actual, reconstructed = conditioned[first : last + 1, lead], redraw(hermite, times_ms)
            before = times_ms <= 1000 * (beat.qrs_onset_sample - beat.sample) / fs + 1e-6
            actual = actual - actual[before][-4:].mean()
            assert np.linalg.norm(reconstructed - actual) <= error * np.linalg.norm(actual)
            assert len(hermite.orders) <= 12


def test_the_coefficients_do_not_depend_on_the_blocks():
    signal = Patient(SCRIPT).generate_signal()
    assert detect_hermite_beats(signal, 250, 0.1, 7) == detect_hermite_beats(
        signal, 250, 0.1, len(signal)
    )


def test_a_missing_lead_is_omitted_and_the_default_is_none():
    signal = Patient(SCRIPT).generate_signal(8)
    assert {beat.hermite for beat in detect_hermite_beats(signal, 250, None, 100)} == {None}
    signal[:, 1] = np.nan
    assert {
        h.lead for beat in detect_hermite_beats(signal, 250, 0.1, 100) for h in beat.hermite
    } == {"II"}
