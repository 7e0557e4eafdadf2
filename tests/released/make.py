"""Save the files that a release stores and exports, for the tests in this directory.

In a checkout of the release: PYTHONPATH=. python PATH/TO/make.py NEW_DIRECTORY
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from urllib.parse import urlencode

import msgspec
import numpy as np
import wfdb
import zmq
from snapshots import write_sequels, write_snapshots
from surface import list_documented_entries

import monitor
from monitor.protocol import frames
from monitor.settings.load import load_config
from replay.patients import create_patient
from tests.processes import COMMAND, ROOT, Daemon, wait_for

LEADS = ["II", "V1"]
# The test opens the journal years later.
SETTINGS = """[daemon]
retention_days = 36500
record = true
record_days = 36500
no_data_s = 3600
checkpoint_s = 1
"""


def run_command(*arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([*COMMAND, *arguments], check=True, env=environment, stdout=subprocess.DEVNULL)


def write_json(name, value):
    Path(name).write_bytes(msgspec.json.encode(value))


def write_daemon_files():
    """Save the state of a killed daemon with one ended stream and one in fibrillation."""
    ended, still_open = create_patient("vtach"), create_patient("vfib")
    with (
        Daemon(Path("daemon").absolute(), SETTINGS) as daemon,
        monitor.Control(daemon.events) as control,
        monitor.Subscriber(daemon.events, "alarm/", resume="resume.json") as subscriber,
    ):
        subscriber.wait_until_joined()
        sender = monitor.Sender(daemon.ingest)
        with sender.open("ended", ended.fs, LEADS, synthetic=True) as stream:
            stream.send(ended.generate_signal()[: round(40 * ended.fs)])
        with sender.open("ended", ended.fs, LEADS, synthetic=True) as stream:
            apply_bed_changes(control, stream, ended)
        while subscriber.receive(1):
            pass
        stream = sender.open("open", still_open.fs, LEADS, synthetic=True)
        stream.send(still_open.generate_signal()[: round(115 * still_open.fs)])
        wait_for(lambda: control.status().streams[0].t == 115)
        sender.sleep(4)  # for a checkpoint
        history = control.history()
        strips = [control.strip(alarm.cursor) for alarm in history]
        write_json(
            "answers.json", {"history": history, "strips": strips, "status": control.status()}
        )
        recordings = {name: list(control.recording(name)) for name in ("ended", "open")}
        write_json("recordings.json", recordings)
        write_json("changes.json", control.changes())
        query = {"stream": "ended", "hours": 0.1}
        Path("trends.json").write_text(daemon.get(f"/api/trends?{urlencode(query)}"))
    Path("daemon/daemon.log").unlink()
    Path("daemon/state/endpoints.json").unlink()


def apply_bed_changes(control, stream, ecg):
    """Add a gap, a discharge and limits that outlast `stream`. Integer µV samples get packed."""
    signal, samples_per_second = ecg.generate_signal().round(3), round(ecg.fs)
    stream.send(signal[: 25 * samples_per_second])
    stream.skip(2 * samples_per_second)
    stream.send(signal[27 * samples_per_second : 35 * samples_per_second])
    wait_for(lambda: control.status().streams[0].t == 35)
    control.discharge(stream.id)
    control.set_limits(stream.id, brady_bpm=45, disabled=["irregular"])
    stream.send(signal[35 * samples_per_second : 50 * samples_per_second])


def write_source_frames():
    """Save the frames that a Sender sends for two streams whose blocks share bundles."""
    ecg, sent_frames = create_patient("vtach"), []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as daemon:
        sender = monitor.Sender(f"tcp://127.0.0.1:{daemon.bind_to_random_port('tcp://127.0.0.1')}")
        streams = [sender.open(name, ecg.fs, LEADS, wait=False) for name in ("left", "right")]
        sender.sleep(1)
        for channel in range(len(streams)):
            peer, announcement = daemon.recv_multipart()
            sent_frames.append(announcement)
            terms = {"window": 30_000, "max_frame_bytes": 2**20, "bundles": True}
            accepted = frames.Accepted(channel=channel, next_sample=0, **terms)
            daemon.send_multipart([peer, frames.encode(accepted)])
        for block in np.split(ecg.generate_signal()[: round(4 * ecg.fs)], 4):
            with sender.bundle():
                for stream in streams:
                    stream.send(block)
            sent_frames.append(daemon.recv_multipart()[1])
    write_json("frames.json", sent_frames)


def write_offline_files():
    ecg = create_patient("vtach")
    signal = ecg.generate_signal()[: round(40 * ecg.fs)].astype(float)
    wfdb.wrsamp("record", ecg.fs, ["mV"] * 2, LEADS, signal, fmt=["16"] * 2)
    run_command("analyze", "record", "--out", "analyze")
    shutil.copy("analyze/record.qrs", "record.atr")
    run_command("evaluate", "record", "--out", "evaluate")
    run_command("compress", "record", "--out", "record.qrsh")
    np.save("waveforms.npy", monitor.CompressedQrs.load("record.qrsh").waveforms())
    run_command("basis", "synthetic:sinus", "--labels", "N", "--out", "basis")
    Path("basis/basis.json").rename("basis.json")
    shutil.rmtree("basis")


def write_settings_files():
    overrides = '\n[streams."child-*".alarms]\ntachy_bpm = 160\nextreme_tachy_bpm = 190\n'
    Path("qrsmon.toml").write_text((ROOT / "config/qrsmon.toml").read_text() + overrides)
    config = load_config("qrsmon.toml")
    tables = {name: getattr(config, name) for name in ("daemon", "limits", "security")}
    write_json("settings.json", tables | {"child": config.get_stream_settings("child-1")})


def main(output_directory):
    output_directory.mkdir()
    (output_directory / "surface.txt").write_text(
        "".join(f"{line}\n" for line in sorted(list_documented_entries()))
    )
    write_snapshots(output_directory)
    write_sequels()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        write_daemon_files()
        write_source_frames()
        write_offline_files()
        write_settings_files()
        with tarfile.open(output_directory / "files.tar.xz", "w:xz") as archive:
            archive.add(".")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
