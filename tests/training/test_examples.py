"""Each network's examples can be built, here from a few records, and with no PyTorch."""

import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("sleepecg", reason="it proposes the beats of unlabelled recordings")

from kernels.beats.beat_features import FEATURES_SIZE
from kernels.beats.p_wave import P_INPUTS
from kernels.beats.qrs_bounds import QRS_INPUTS
from kernels.beats.rr_pattern import PATTERN_INPUTS
from kernels.beats.t_wave import T_INPUTS
from kernels.detection.peak_features import PEAK_FEATURES_SIZE
from kernels.detection.qrs_shape import QRS_WINDOW
from kernels.models.series import HORIZON_STEPS, QTC
from kernels.signal_quality.waveform import WAVEFORM_WINDOW
from monitor.analysis.alarms.run_classifier import load_weights
from monitor.analysis.weights.files import load_networks
from monitor.evaluation.manifest import find_local_records, get_record_names
from tests.processes import ROOT
from training import (
    classifier_data,
    corpus,
    detector_data,
    forecast_data,
    intervals_data,
    p_wave_data,
    qrs_bounds_data,
    qrs_shape_data,
    run_classifier_data,
    self_labelled,
    t_end_data,
    wave_marks,
    waveform_data,
)
from training.augmented import Patients
from training.examples import concatenate_examples
from training.jobs import WeightSet

SAMPLE_RECORDS = {
    "mitdb": ["106", "217"],
    "svdb": ["801"],
    "qtdb": ["sel302"],
    "edb": [],
    "ludb": ["1"],
    "cudb": ["cu01"],
    "vfdb": ["419"],
    "ltafdb": ["00"],
    "challenge2015": ["a103l", "v100s"],
    "challenge2017": get_record_names("challenge2017", "more")[:20],
    "chapman": get_record_names("chapman")[:3],
}


@pytest.fixture
def sample_records(data, monkeypatch):
    for database, names in SAMPLE_RECORDS.items():
        if missing := set(names) - set(find_local_records(data, database)):
            pytest.skip(f"{database}'s {min(missing)} is not in {data}")

    def list_sample_names(database, *sets, roles):
        return [
            name
            for name in get_record_names(database, *sets, roles=roles)
            if name in SAMPLE_RECORDS[database]
        ]

    monkeypatch.setattr(corpus, "DATA", data)
    monkeypatch.setattr(corpus, "fit_roles", ("fit", "validate"))
    for module in (corpus, self_labelled):
        monkeypatch.setattr(module, "get_record_names", list_sample_names)
    yield
    self_labelled.load_diagnoses.cache_clear()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_can_be_fitted(examples, input_size):
    inputs, targets, *weights = concatenate_examples(examples)
    assert inputs.shape == (len(targets), input_size)
    assert np.isfinite(inputs).all()
    assert len(np.unique(targets, axis=0)) > 1
    assert all((item > 0).all() and len(item) == len(inputs) for item in weights)


def test_no_module_of_examples_imports_torch():
    modules = ", ".join(f"training.{path.stem}" for path in ROOT.glob("training/*_data.py"))
    program = f"import sys, {modules}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


@pytest.mark.parametrize(
    ("name", "expected_counts"),
    [("shipped", (26, 32)), ("validation", (17, 22)), ("seed-2", (17, 22))],
)
def test_only_the_shipped_weights_are_fitted_on_validation_patients(
    monkeypatch, name, expected_counts
):
    monkeypatch.setattr(corpus, "fit_roles", WeightSet.from_name(name).roles)
    assert tuple(len(corpus.list_fit_records(db)) for db in ("mitdb", "svdb")) == expected_counts
    assert corpus.list_fit_records("mitdb", "DS2") == corpus.list_fit_records("svdb", "check") == []


def test_diagnoses_are_read_from_a_whole_copy_of_the_challenge(tmp_path, monkeypatch):
    names = get_record_names("challenge2017")
    directory = tmp_path / "challenge-2017" / "training"
    directory.mkdir(parents=True)
    for file, label in ("REFERENCE.csv", "O"), ("REFERENCE-v3.csv", "N"):
        (directory / file).write_text("".join(f"{name[:3]}/{name},{label}\n" for name in names))
    monkeypatch.setattr(corpus, "DATA", tmp_path)
    labels = self_labelled.load_diagnoses.__wrapped__()
    assert labels == dict.fromkeys(corpus.list_fit_records("challenge2017"), "N")


def test_qrs_shape(sample_records, rng):
    patients = Patients.load()
    assert_can_be_fitted(
        [qrs_shape_data.build_examples(patients, rng) for _ in range(60)], QRS_WINDOW
    )


def test_detector(sample_records, rng):
    patients, networks = Patients.load(), load_networks()
    examples = [detector_data.build_examples(networks, patients, rng) for _ in range(30)]
    assert_can_be_fitted(examples, PEAK_FEATURES_SIZE)


def test_intervals(sample_records, rng, monkeypatch):
    monkeypatch.setattr(intervals_data, "EXCERPTS", 50)
    assert_can_be_fitted(intervals_data.build_examples("ltafdb/00", rng), PATTERN_INPUTS)


def test_classifier(sample_records, rng, monkeypatch):
    for constant_name in ("VARIANTS", "SYNTHETIC_RHYTHMS", "SYNTHETIC_PATIENTS"):
        monkeypatch.setattr(classifier_data, constant_name, 4)
    examples = classifier_data.build_all_examples(load_networks(), rng)
    assert_can_be_fitted([item[1:] for item in examples], 2 * FEATURES_SIZE)


def test_qrs_bounds(sample_records, rng, monkeypatch):
    monkeypatch.setattr(qrs_bounds_data, "EXAMPLES", {"ludb": 30, "qtdb": 30, "chapman": 5})
    _, targets, _ = examples = qrs_bounds_data.build_all_examples(rng)
    assert_can_be_fitted([examples], QRS_INPUTS)
    widths_ms = 4 * (targets[:, 1, 0] - targets[:, 0, 0])[targets[:, 0, 0] != wave_marks.PRESENT]
    assert 70 < np.median(widths_ms) < 120


def test_p_wave(sample_records, rng, monkeypatch):
    monkeypatch.setattr(p_wave_data, "EXAMPLES", {"ludb": 100, "qtdb": 100})
    monkeypatch.setattr(p_wave_data, "HOLTER_EXCERPTS", 1)
    examples = p_wave_data.build_all_examples(rng)
    assert_can_be_fitted([examples], P_INPUTS)
    onsets = examples[1][:, 0, 0]
    assert {wave_marks.ABSENT, wave_marks.PRESENT} < set(onsets)
    assert 8 * onsets[onsets != wave_marks.PRESENT].max() > 450


def test_t_end(sample_records, rng):
    waves = [t_end_data.extract_t_waves(name) for name in wave_marks.list_annotated_records()]
    assert all(25 < wave.end < 60 for item in waves for wave in item)
    assert_can_be_fitted([t_end_data.build_examples(item, 50, rng) for item in waves], T_INPUTS)


def test_waveform(sample_records, rng, monkeypatch):
    for constant_name in (
        "LABELLED_EXCERPTS",
        "SYNTHETIC_EXCERPTS",
        "BEDSIDE_EXCERPTS",
        "OTHER_RHYTHM_EXCERPTS",
    ):
        monkeypatch.setattr(waveform_data, constant_name, 20)
    monkeypatch.setattr(waveform_data, "VENTRICULAR_EXCERPTS", 1)
    assert_can_be_fitted(waveform_data.build_all_examples(rng), WAVEFORM_WINDOW)


def test_run_classifier(sample_records, rng, monkeypatch):
    monkeypatch.setattr(run_classifier_data, "SYNTHETIC_EXCERPTS", 20)
    bags = [bag for bag in run_classifier_data.build_all_examples(rng) if bag.runs]
    assert {bag.is_true for bag in bags} == {True, False}
    assert {"bias", *bags[0].runs[0]} == set(load_weights())
    assert np.isfinite([list(run.values()) for bag in bags for run in bag.runs]).all()


def test_a_forecast_example_has_the_hazards_of_its_own_future():
    values = np.arange(150.0)
    series = forecast_data.Series(QTC, values)
    features, changes, hazards, _ = forecast_data.build_examples(series, np.random.default_rng(0))
    assert np.isfinite(features).all()
    assert np.isnan(changes).sum() == HORIZON_STEPS
    is_rising = changes[:20] > 0
    # A limit is reached once if the series moves towards it, and otherwise never.
    assert (hazards[:20][~is_rising] == 0).all()
    assert np.median((hazards[:20][is_rising] == 1).sum(axis=1)) == 1
