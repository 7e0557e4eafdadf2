import csv
import json
from pathlib import Path

import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

from monitor import Analyzer, Settings
from monitor.analysis.models.basis import load_basis
from monitor.analysis.settings import ModelSettings
from monitor.cli import main
from monitor.client import Sender, Subscriber
from monitor.errors import InputError
from monitor.papers.basis import fit_basis
from replay.synthetic import LEADS, Episode, Patient
from tests.processes import TIMEOUT_S, Daemon

FS = 250
PATIENT = Patient([Episode("pvcs", 120)])


def write_record(directory, name, patient=PATIENT, leads=LEADS, signal=None):
    signal = patient.generate_signal() if signal is None else signal
    layout = {"fmt": ["16"] * 2, "adc_gain": [1000] * 2, "baseline": [0] * 2}
    wfdb.wrsamp(name, FS, ["mV"] * 2, list(leads), signal, write_dir=str(directory), **layout)
    beats = patient.generate_beats()
    samples = np.array([round(beat.t * FS) for beat in beats])
    wfdb.wrann(name, "atr", samples, [beat.label for beat in beats], write_dir=str(directory))
    return directory / name


def run_basis_command(*arguments):
    return CliRunner().invoke(main, ["basis", *map(str, arguments)], catch_exceptions=False)


def read_lead_rows(path, lead="II"):
    with path.open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if row["lead"] == lead]


def parse_columns(rows, prefix):
    return np.array(
        [[v for k, v in row.items() if k.startswith(prefix) and v] for row in rows], float
    )


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    return write_record(tmp_path_factory.mktemp("records"), "one")


@pytest.fixture(scope="module")
def export_directory(record, tmp_path_factory):
    directory = tmp_path_factory.mktemp("basis") / "new"
    result = run_basis_command(record, "--annotator", "atr", "--labels", "n", "--out", directory)
    assert result.exit_code == 0
    return directory


def test_the_tables_agree_with_each_other_and_with_numpy(export_directory):
    rows = read_lead_rows(export_directory / "patterns.csv")
    features = read_lead_rows(export_directory / "features.csv")
    assert [row["label"] for row in rows] == [beat.label for beat in PATIENT.generate_beats()][
        : len(rows)
    ]
    assert float(rows[9]["t"]) == pytest.approx(PATIENT.generate_beats()[9].t, abs=0.002)
    patterns = parse_columns(rows, "at_")
    is_normal = np.array([row["label"] == "N" for row in rows])

    covariance_rows = read_lead_rows(export_directory / "covariance.csv")
    covariance = parse_columns(covariance_rows, "at_")
    mean = parse_columns(covariance_rows, "mean_mv")[:, 0]
    np.testing.assert_allclose(mean, patterns[is_normal].mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(covariance, np.cov(patterns[is_normal].T), atol=1e-7)

    retained_rows = [
        row
        for row in read_lead_rows(export_directory / "eigenvectors.csv")
        if row["kept"] == "true"
    ]
    vectors = parse_columns(retained_rows, "at_")
    values = parse_columns(retained_rows, "eigenvalue")
    np.testing.assert_allclose(vectors @ covariance, values * vectors, atol=1e-10)

    scores = parse_columns(features, "pc")
    residual_uv = parse_columns(features, "residual_uv")[:, 0]
    np.testing.assert_allclose(scores, (patterns - mean) @ vectors.T, atol=1e-5)
    residuals = patterns - mean - scores @ vectors
    np.testing.assert_allclose(
        residual_uv, 1000 * np.sqrt(np.mean(residuals**2, axis=1)), atol=0.01
    )
    assert residual_uv[~is_normal].min() > 5 * residual_uv[is_normal].max()


def test_the_plots_are_written(export_directory):
    for name in "scree", "functions", "scores":
        assert (export_directory / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_detected_and_annotated_beats_give_the_same_basis(record, export_directory):
    detected, annotated = fit_basis(record, labels="N"), load_basis(export_directory / "basis.json")
    for lead in LEADS:
        model, saved = detected.leads[lead], annotated.leads[lead]
        assert abs(model.row_count - saved.beats) <= 2
        assert np.corrcoef(model.mean, saved.mean_mv)[0, 1] > 0.98
        assert abs(model.eigenvectors[0] @ saved.eigenvectors[0]) > 0.95


@pytest.mark.parametrize("rule", ["variance", "mean-eigenvalue", "press", "xu_kailath", "4"])
def test_the_command_retains_the_component_count_of_the_rule(record, rule):
    result = run_basis_command(record, "--annotator", "atr", "--components", rule, "--json")
    lead_summary = json.loads(result.stdout)["II"]
    assert lead_summary["components"] == lead_summary["by_rule"].get(rule.replace("-", "_"), 4)


def test_leads_are_joined_across_records_by_name(record, tmp_path):
    other = write_record(tmp_path, "two", Patient([Episode("sinus", 60)], seed=1), ("v1", "=V5"))
    basis = fit_basis([record, other], annotator="atr")
    counts = {lead: model.row_count for lead, model in basis.leads.items()}
    assert counts["V1"] == counts["II"] + counts["=V5"] == basis.pooled.row_count / 2
    basis.export(tmp_path / "out")
    assert {row["record"] for row in read_lead_rows(tmp_path / "out/features.csv", "'=V5")} == {
        "two"
    }


def test_missing_and_flat_signal_give_no_patterns(tmp_path):
    signal = PATIENT.generate_signal()
    signal[: 60 * FS, 0], signal[:, 1] = np.nan, 0.0
    basis = fit_basis(write_record(tmp_path, "gap", signal=signal), annotator="atr")
    assert (list(basis.leads), len(basis.notes)) == (["II"], 1)
    assert basis.patterns[0].times_s.min() > 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--labels", "NX"], "labels must be some of"),
        (["--labels", "F"], "needs 20 beats"),
        (["--annotator", "none"], "no annotation file"),
        (["--components", "32"], "1 to 31"),
        (["--variance-share", "nan"], "between 0 and 1"),
        (["/no/such/record"], "/no/such/record"),
    ],
)
def test_error_describes_invalid_input(record, arguments, message):
    result = run_basis_command(record, *arguments)
    assert result.exit_code != 0
    assert message in result.stderr


@pytest.mark.parametrize("name", ["basis.json", "features.csv", "scree.png"])
def test_a_users_file_is_never_replaced(record, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert name in run_basis_command(record, "--out", tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_earlier_basis_is_replaced(record, tmp_path):
    for components in 2, 3:
        fit_basis(record, annotator="atr", components=components).save(tmp_path / "b.json")
        assert load_basis(tmp_path / "b.json").pooled.components == components


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "version 2"),
        ("qrsmon basis", "other", "its format"),
        ('"eigenvectors":[[', '"eigenvectors":[[1.0,', "length"),
        ("-90.0", "-80.0", "other times"),
        ("{", "", "not a usable basis"),
    ],
)
def test_an_invalid_basis_file_is_rejected(export_directory, tmp_path, old, new, message):
    (tmp_path / "bad").write_text(
        (export_directory / "basis.json").read_text().replace(old, new, 1)
    )
    with pytest.raises(InputError, match=message):
        load_basis(tmp_path / "bad")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reencoded_basis_file_loads_identically(export_directory, tmp_path, encoding):
    (tmp_path / "again").write_text((export_directory / "basis.json").read_text(), encoding)
    assert load_basis(tmp_path / "again") == load_basis(export_directory / "basis.json")


@pytest.mark.parametrize("leads", [("ii", "V1"), ("A", "B")], ids=["by name", "pooled"])
def test_a_basis_scores_beats_during_the_learning_period(export_directory, leads):
    settings = Settings(models=ModelSettings(basis=str(export_directory / "basis.json")))
    events = Analyzer(FS, leads, settings=settings).push(PATIENT.generate_signal(60))
    beats = [event for event in events if event.type == "beat"]
    outcomes = [
        (true_beat.label, beat.outlier)
        for true_beat, beat in zip(PATIENT.generate_beats(), beats, strict=False)
    ]
    assert {outlier for label, outlier in outcomes if label == "V"} == {True}
    if "V1" in leads:  # a pool of just two leads fits neither closely
        assert outcomes.count(("N", True)) <= 1
    assert all(beat.shape for beat in beats)
    assert (beats[5].features, bool(beats[-1].features)) == (None, True)


def test_the_daemon_scores_from_the_first_beat(export_directory, tmp_path):
    config = f"[models]\nbasis = {json.dumps(str(Path(export_directory, 'basis.json')))}"
    with Daemon(tmp_path, config) as daemon, Subscriber(daemon.events, ["beat/"]) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        with Sender(daemon.ingest, timeout=TIMEOUT_S) as sender:
            sender.open("bed", FS, LEADS).send(PATIENT.generate_signal(5))
        first_beat = subscriber.receive(TIMEOUT_S)
    assert (first_beat.seq, first_beat.outlier is None) == (0, False)
    assert first_beat.shape.spe_limit > 0
