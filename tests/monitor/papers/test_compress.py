import csv
import json
import zlib

import msgspec
import numpy as np
import pytest
import pywt
from scipy import fft

from monitor.errors import InputError
from monitor.papers.compress import CompressedQrs, compare_compression, compress_qrs, expansions
from monitor.papers.compress.codec import AS_SAMPLES, decode_lead, encode_lead
from replay.records import open_record
from replay.synthetic import Episode, Patient
from tests.record_files import run_cli, write_record

TIMES_MS = 4.0 * np.arange(-15, 16)


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Normal and ventricular beats on an offset, with noise and then a gap on one lead."""
    signal = Patient([Episode("trigeminy", 20)], fs=360).generate_signal() + 2.5
    signal[2000:3000, 1] += np.random.default_rng(0).normal(0, 0.2, 1000)
    signal[5000:6000, 1] = np.nan
    return write_record(tmp_path_factory.mktemp("records") / "r", signal, 360, ["II", "=ECG"])


@pytest.fixture(scope="module")
def compressed(record):
    return compress_qrs(record)


@pytest.mark.parametrize("method", ["fitted", "roots"])
@pytest.mark.parametrize("error", [0.01, 0.1, 0.5])
def test_the_bound_holds_for_every_beat_read_back_from_the_file(record, tmp_path, method, error):
    compress_qrs(record, error, method=method).save(tmp_path / "r.qrsh")
    loaded = CompressedQrs.load(tmp_path / "r.qrsh")
    original = (
        open_record(record).read()[loaded.samples[:, None] + np.arange(-22, 23)].swapaxes(1, 2)
    )
    is_complete = np.isfinite(original).all(axis=2)
    errors = np.linalg.norm(loaded.waveforms() - original, axis=2)
    norms = np.linalg.norm(original - loaded.levels_mv[:, :, None], axis=2)
    assert is_complete.sum() > 40
    assert np.array_equal(np.isfinite(errors), is_complete)
    assert np.all(errors[is_complete] <= error * norms[is_complete] * (1 + 1e-9))
    assert np.abs(loaded.levels_mv[:, 0] - 2.5).max() < 0.4


@pytest.mark.parametrize("amplitude", [0, 1e-30, 1, 1e30])
def test_incompressible_waves_meet_the_bound_at_any_amplitude(amplitude):
    waves = amplitude * np.random.default_rng(0).normal(size=(3, 121))
    times_ms = np.arange(-60.0, 61)
    lead = encode_lead("x", waves, np.zeros(3), times_ms, 0.05, expansions.expand_by_pursuit)
    errors = np.linalg.norm(decode_lead(lead, times_ms) - waves, axis=1)
    assert lead.masks == [AS_SAMPLES if amplitude else 0] * 3
    assert np.all(errors <= 0.05 * np.linalg.norm(waves, axis=1))


@pytest.mark.parametrize(
    "expand",
    [expansions.expand_by_pursuit, expansions.expand_at_roots, expansions.expand_equidistant],
)
def test_tuning_finds_the_centre_and_width_of_a_gaussian(expand):
    waves = np.exp(-0.5 * ((TIMES_MS[None] - 8) / 12.8) ** 2)
    placement = expansions.tune_placement(expand, waves, TIMES_MS, 0.05)
    assert placement == pytest.approx((8, 12.8), abs=0.5)
    assert expand(waves, placement.normalise_times(TIMES_MS), 0.05)[1].tolist() == [1]


def test_the_baseline_transforms_match_scipy_and_pywt():
    wave = np.random.default_rng(0).normal(size=32)
    dct, dwt, dft = (
        transform(wave[None], 1e-9)[0][0]
        for transform in (
            expansions.expand_by_dct,
            expansions.expand_by_dwt,
            expansions.expand_by_dft,
        )
    )
    with pytest.warns(UserWarning, match="Level"):
        bands = pywt.wavedec(wave, "db4", "periodization", level=3)
    assert dct == pytest.approx(fft.dct(wave, norm="ortho"))
    assert dwt == pytest.approx(np.concatenate(bands[::-1]))
    assert dft[1:16] == pytest.approx(2**0.5 * fft.rfft(wave, norm="ortho").real[1:16])


def test_compress_then_restore_from_the_command_line(record, compressed, tmp_path):
    result = run_cli("compress", record, "--error", "10%", "--out", tmp_path, "--json")
    (metrics,) = json.loads(result.stdout)["records"]
    file = tmp_path / "r.qrsh"
    assert metrics["bytes"] == file.stat().st_size
    assert metrics["byte_ratio"] == pytest.approx(1.5 * metrics["samples"] / metrics["bytes"])
    assert 0.09 < metrics["worst_error"] <= 0.1

    run_cli("compress", "--restore", file, "--out", tmp_path)
    header, *rows = csv.reader((tmp_path / "r.qrs.csv").read_text().splitlines())
    waves = compressed.waveforms().reshape(-1, 45)
    assert header[:5] == ["sample", "t", "label", "lead", "mv_at_-61.11_ms"]
    assert [row[3] for row in rows[:2]] == ["II", "'=ECG"]
    restored = np.array([row[4:] for row in rows], float)
    assert restored == pytest.approx(waves[np.isfinite(waves[:, 0])], abs=1e-6)


def test_the_command_prints_a_table_and_writes_a_plot(record, tmp_path):
    options = "--error", 25, "--out", tmp_path / "x.qrsh", "--plot", tmp_path / "x.svg"
    assert "in bytes" in run_cli("compress", record, *options).stdout
    assert CompressedQrs.load(tmp_path / "x.qrsh").error == 0.25
    assert "within 25 %" in (tmp_path / "x.svg").read_text()


def test_another_file_is_never_overwritten(record, compressed, tmp_path):
    compressed.save(tmp_path / "good.qrsh")
    for name, source in ("x.qrsh", [record]), ("x.csv", ["--restore", tmp_path / "good.qrsh"]):
        (tmp_path / name).write_text("mine")
        result = run_cli("compress", *source, "--out", tmp_path / name, expected_status=1)
        assert "another kind of file" in result.stderr
        assert (tmp_path / name).read_text() == "mine"


def modify_fields(data, change):
    fields = msgspec.msgpack.decode(zlib.decompress(data[5:]))
    change(fields)
    return data[:5] + zlib.compress(msgspec.msgpack.encode(fields))


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda data: b"", "not a file that"),
        (lambda data: data[:4] + b"\x02" + data[5:], "format version 2"),
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "damaged"),
        (lambda data: modify_fields(data, lambda fields: fields[4].pop()), "damaged"),
        (lambda data: modify_fields(data, lambda fields: fields[6][0][-1].pop()), "damaged"),
    ],
)
def test_a_corrupt_or_newer_file_is_rejected(compressed, tmp_path, corrupt, message):
    (tmp_path / "r.qrsh").write_bytes(corrupt(compressed.to_bytes()))
    with pytest.raises(InputError, match=message):
        CompressedQrs.load(tmp_path / "r.qrsh")


def test_a_version_1_file_decodes_to_known_waveforms(tmp_path):
    lead = ["II", 0.0, 4.0, [50, -10], [0b101, AS_SAMPLES], [-2, 0], [4, 0, 1, 2, 3]]
    body = msgspec.msgpack.encode(["r", 250.0, 0.1, 1, [100, 200], "NV", [lead]])
    (tmp_path / "r.qrsh").write_bytes(b"QRSH\x01" + zlib.compress(body))
    loaded = CompressedQrs.load(tmp_path / "r.qrsh")
    gaussian = 0.5 + 2 * np.pi**-0.25 * np.exp([-0.5, 0, -0.5])
    assert loaded.samples.tolist() == [100, 300]
    assert loaded.waveforms()[:, 0] == pytest.approx(np.array([gaussian, [1.4, 2.4, 3.4]]))


@pytest.mark.parametrize(
    ("options", "expected_status", "message"),
    [
        (["--error", "0.5%"], 1, "1 to 50 %"),
        (["--error", "nan"], 1, "1 to 50 %"),
        (["--error", "ten"], 2, "neither a fraction"),
        (["--window", "10"], 1, "60 to 300 ms"),
        (["--compare", "--error", "5"], 2, "--error cannot be used with --compare"),
        (["--plot", "beats.jpg"], 2, "or end in .png"),
        (["synthetic:sinus", "--out", "one.qrsh"], 2, "2 records need a"),
    ],
)
def test_error_describes_invalid_options(record, options, expected_status, message):
    assert message in run_cli("compress", record, *options, expected_status=expected_status).stderr


def test_a_record_without_beats_is_rejected(tmp_path):
    with pytest.raises(InputError, match="no whole beat"):
        compress_qrs(write_record(tmp_path / "flat", np.zeros((1000, 1))))


def test_the_comparison_has_the_papers_rows_and_columns(record):
    lines = run_cli("compress", "--compare", record, "--leads", "II").stdout.splitlines()
    assert lines[-5].split() == ["error", "fitted", "roots", "equidistant", "DFT", "DCT", "DWT"]
    assert [line.split()[0] for line in lines[-4:]] == ["10", "15", "20", "25"]


def test_cdb_ratios_exceed_the_papers_and_all_four_baselines(data):
    names = ("08730_01", "08730_02", "08730_03", "08730_04", "11442_01")
    names += ("11442_02", "11950_03", "12247_03", "12531_04", "12713_01")
    table = compare_compression([data / "cdb" / name for name in names])
    for row, paper_ratio in zip(table.values(), (5.3, 7.0, 9.2, 10.4), strict=True):
        baseline_ratios = [row[name] for name in ("equidistant", "dft", "dct", "dwt")]
        assert row["fitted"] > max(paper_ratio, *baseline_ratios)
        assert row["roots"] > max(paper_ratio, *baseline_ratios[1:])
    assert table[0.1]["roots"] > table[0.1]["equidistant"]
    assert table[0.1]["fitted"] > 7.8
    assert table[0.25]["fitted"] > 15.5
