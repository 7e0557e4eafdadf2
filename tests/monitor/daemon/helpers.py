"""Simple signals with unambiguous alarms, and helpers that read and compare events."""

import json
import time
from contextlib import contextmanager

import msgspec
import numpy as np
import zmq

import monitor
from monitor.daemon.store.checkpoints import _decode_checkpoint
from tests.processes import TIMEOUT_S, wait_for

FS = 250
LEADS = ["II", "V1"]
RR_S = 0.8
WAVES = [(0.24, 0.025, 0.12), (0.37, 0.008, -0.1), (0.4, 0.011, 1.2), (0.43, 0.009, -0.25)]
WAVES += [(0.64, 0.04, 0.3)]  # each is a time in s, a width in s and a height in mV


def make_flatline(seconds):
    return np.random.default_rng(0).normal(0, 0.006, (round(seconds * FS), 2)).astype(np.float32)


def make_sinus(seconds):
    phase = np.arange(round(seconds * FS)) / FS % RR_S
    beat = sum(
        height * np.exp(-(((phase - centre) / width) ** 2) / 2) for centre, width, height in WAVES
    )
    return (np.outer(beat, [1, -0.6]) + make_flatline(seconds)).astype(np.float32)


def make_fading_sinus(seconds):
    """Return sinus rhythm whose amplitude falls by 6 % a minute, which causes a forecast."""
    return make_sinus(seconds) * (
        1 - np.arange(round(seconds * FS), dtype=np.float32)[:, None] / FS / 1000
    )


def make_asystole_signal(episode_count):
    """Return `episode_count` asystoles of 12 s, with 20 s of sinus rhythm around each."""
    return np.vstack([make_sinus(20), *[make_flatline(12), make_sinus(20)] * episode_count])


def receive_until(subscriber, **fields):
    """Return the events up to and including the first that has the values in `fields`."""
    events, deadline = [], time.monotonic() + TIMEOUT_S
    while not (events and filter_by(events[-1:], **fields)):
        event = subscriber.receive(deadline - time.monotonic())
        assert event, f"no event with {fields} after {events[-5:]}"
        events.append(event)
    return events


def wait_for_learned_checkpoint(state_directory):
    """Wait for a checkpoint from after the learning phase; an earlier one may be written first."""

    def is_learned(path):
        checkpoint = _decode_checkpoint(path.read_bytes())
        return not monitor.Analyzer.restore(checkpoint.analyzer).models.learning

    wait_for(
        lambda: any(map(is_learned, state_directory.glob("checkpoints/*.checkpoint"))),
        description="a checkpoint with learnt models",
    )


def reload_settings(daemon, settings):
    """Replace the daemon's settings file with `settings`, and wait until they apply."""
    daemon.config.write_text(settings)
    with monitor.Control(daemon.events, timeout=TIMEOUT_S) as control:
        assert control.reload().needs_restart == []


def filter_by(items, **fields):
    """Return the `items` whose attributes have the values in `fields`."""
    return [
        item for item in items if all(getattr(item, key, None) == fields[key] for key in fields)
    ]


@contextmanager
def connect_raw_socket(socket_type, endpoint):
    with zmq.Context() as context, context.socket(socket_type) as socket:
        socket.linger, socket.rcvtimeo = 0, TIMEOUT_S * 1000
        socket.connect(endpoint)
        yield socket


def normalize_events(events):
    """Return the analysis events as dicts, without the fields that the daemon adds."""
    return [
        {key: value for key, value in event.items() if key not in ("wall_time", "cursor")}
        for event in json.loads(msgspec.json.encode(events))
        if event["type"] != "status"
    ]


def analyse_offline(signal, stream):
    analyzer = monitor.Analyzer(FS, LEADS, stream=stream)
    return normalize_events(analyzer.push(signal) + analyzer.flush())


def close_and_compare(streams, subscriber, signal):
    """Close `streams`, and assert that their events equal the offline analysis of `signal`."""
    for stream in streams:
        stream.close()
    events = receive_until(subscriber, stream=streams[-1].id, status="ended")
    for stream in streams:
        assert normalize_events(filter_by(events, stream=stream.id)) == analyse_offline(
            signal, stream.id
        )


def receive_reply(socket):
    """Return the next message on `socket` that is not a progress report."""
    while (message := socket.recv_json())["type"] == "progress":
        pass
    return message


def announce_stream(socket, stream, **overrides):
    socket.send_json({"type": "announce", "stream": stream, "fs": FS, "leads": LEADS, **overrides})
    return receive_reply(socket)
