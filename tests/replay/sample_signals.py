"""A synthetic ECG, non-ECG signals of the same length, and helpers to write and verify them."""

import numpy as np

from replay.synthetic import Patient

FS = 250
MV = np.round(Patient(fs=FS).generate_signal(20).astype(float), 3)
ECG = MV[:, 0]
UV = np.rint(ECG * 1000).astype(int)
T = np.arange(len(ECG)) / FS
NOISE = np.random.default_rng(0).normal(size=len(ECG))
NON_ECG_SIGNALS = {
    "breath": 3 * np.sin(2 * np.pi * 0.25 * T) + 0.01 * NOISE,
    "pressure": 80 + 40 * (1.2 * T % 1) * np.exp(1 - 6 * (1.2 * T % 1)) * 6 + 0.1 * NOISE,
    "muscle": NOISE * (0.02 + (T % 0.9 < 0.15)),
    "switch": (T % 1 < 0.02) * 5.0,
    "packet": np.arange(len(T)) // 73,
    "mains": np.sin(2 * np.pi * 50 * T) + 0.05 * NOISE,
    "noise": NOISE,
}


NO_UNIT_NOTE = "states no unit; taken as mV, unless --units says otherwise"


def list_other_notes(record):
    return [note for note in record.notes if note != NO_UNIT_NOTE]


def format_rows(*columns, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def assert_ecg(record, expected=ECG, fs=FS, atol=1e-5):
    assert record.fs == fs
    expected = np.reshape(expected, (len(expected), -1))
    np.testing.assert_allclose(record.read(), expected, atol=atol)
