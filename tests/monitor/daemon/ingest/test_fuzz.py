"""The daemon responds to any frames from one source, and other streams are unaffected."""

import json

import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.protocol.frames import MAX_SAMPLE, REFUSAL_REASONS, pack_block, pack_bundle
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    analyse_offline,
    connect_raw_socket,
    make_asystole_signal,
    normalize_events,
    receive_until,
)

EXAMPLES = 100
channels = st.integers(0, 2)
sample_numbers = st.sampled_from([0, 1, 64, 128, 5000, 10**6, MAX_SAMPLE - 64, MAX_SAMPLE])
announcements = st.fixed_dictionaries(
    {
        "type": st.just("announce"),
        "stream": st.sampled_from(["fuzz", "fuzz'\"\\{}", "../fuzz", "fuzz💓"]),
        "channel": channels,
        "fs": st.sampled_from([100, 257.3, 2000, 0, -1]),
        "leads": st.lists(st.sampled_from(["I", "II", ""]), max_size=2),
    },
    optional={
        "first_sample": sample_numbers,
        "lead_in": sample_numbers,
        "units": st.sampled_from(["V", "uV"]),
        "source": st.sampled_from(["a", "b"]),
    },
)
messages = announcements | st.fixed_dictionaries({"type": st.just("end"), "channel": channels})
payloads = st.binary(max_size=9) | st.binary(min_size=8, max_size=8).map(lambda row: row * 64)
any_frame = st.one_of(
    messages.map(lambda message: json.dumps(message).encode()),
    st.builds(pack_block, channels, sample_numbers, payloads),
    st.lists(st.tuples(channels, sample_numbers, payloads), max_size=3).map(pack_bundle),
    st.binary(max_size=20),
)


def test_arbitrary_frames_do_not_affect_another_source(shared_daemon, sender, subscriber, bed):
    signal, stream = make_asystole_signal(episode_count=1), sender.open(bed, FS, LEADS)

    @settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
    @given(st.lists(any_frame, min_size=8, max_size=20))
    def send_frames(frames):
        for frame in frames:
            source.send(frame)
        source.send_json({"type": "end", "channel": 99})
        stream.send(signal[stream.next_sample :][: len(signal) // EXAMPLES])
        while (reply := source.recv_json()).get("channel") != 99:
            assert reply["type"] != "refused" or reply["reason"] in REFUSAL_REASONS

    with connect_raw_socket(zmq.DEALER, shared_daemon.ingest) as source:
        send_frames()
    stream.send(signal[stream.next_sample :])
    stream.close()
    assert normalize_events(receive_until(subscriber, status="ended")) == analyse_offline(
        signal, bed
    )
    assert "Traceback" not in shared_daemon.read_log()
