"""Snapshots of an Analyzer in transient states, and the events that follow each (its sequel).

Run this file to regenerate the pinned events, after a change that is meant to alter them.
"""

import lzma
from pathlib import Path

import msgspec

import monitor
from replay.patients import SCRIPTS, create_patient

SNAPSHOTS_FILE_NAME = "snapshots.msgpack.xz"
SEQUELS_PATH = Path(__file__).with_name("sequels.json")
SEQUEL_S = 45
# The synthetic patient, and the time of the snapshot in seconds.
SCENARIOS = {
    "in a run, before vtach": ("vtach", 15.4),
    "in vtach": ("vtach", 18),
    "with vtach latched": ("vtach", 30),
    "as fibrillation begins": ("vfib", 106.5),
    "in vfib": ("vfib", 115),
    "in brady, silenced": ("brady", 45),
    "in a standstill, before asystole": ("brady", 57.5),
    "before bigeminy": ("ectopy", 12),
    "in bigeminy": ("ectopy", 28),
    "before irregular": ("afib", 42),
    "in a change of morphology": ("morphology", 80),
}


def take_snapshot(scenario):
    name, seconds = SCENARIOS[scenario]
    ecg = create_patient(name)
    analyzer = monitor.Analyzer(ecg.fs, ["II", "V1"])
    analyzer.push(ecg.generate_signal()[: round(seconds * ecg.fs)])
    if scenario.endswith("silenced"):
        analyzer.alarms.silence_alarms(analyzer.next_sample, 8)
    return {"snapshot": analyzer.snapshot(), "shown": analyzer.alarms.list_active_or_latched()}


def load_released_snapshots():
    """Return every stored entry, keyed by "RELEASE SCENARIO"."""
    return {
        f"{path.parent.name} {scenario}": entry | {"patient": SCENARIOS[scenario][0]}
        for path in sorted(SEQUELS_PATH.parent.glob(f"*/{SNAPSHOTS_FILE_NAME}"))
        for scenario, entry in msgspec.msgpack.decode(lzma.decompress(path.read_bytes())).items()
    }


def compute_sequel(entry):
    """Return the events after the snapshot in `entry`, each as a name and sample numbers."""
    analyzer = monitor.Analyzer.restore(entry["snapshot"])
    signal = create_patient(entry["patient"]).generate_signal()[analyzer.next_sample :]
    events = analyzer.push(signal[: round(SEQUEL_S * analyzer.fs)]) + analyzer.flush()
    beats = [[f"beat {e.seq} {e.label}", e.sample] for e in events if e.type == "beat"]
    return beats + [
        [f"{e.id} {e.seq} {e.state} {e.priority}", e.onset_sample, e.sample]
        for e in events
        if e.type == "alarm"
    ]


def write_snapshots(output_directory):
    entries = {
        scenario: take_snapshot(scenario)
        for scenario, (name, _) in SCENARIOS.items()
        if name in SCRIPTS
    }
    (output_directory / SNAPSHOTS_FILE_NAME).write_bytes(
        lzma.compress(msgspec.msgpack.encode(entries))
    )


def write_sequels():
    SEQUELS_PATH.write_bytes(
        msgspec.json.encode(
            {name: compute_sequel(entry) for name, entry in load_released_snapshots().items()}
        )
    )


if __name__ == "__main__":
    write_sequels()
