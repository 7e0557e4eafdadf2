"""The compiled fast path, compared with Python's parsing of the same frames."""

import random
import sys

import numpy as np
import pytest
import zmq

from monitor import Analyzer
from monitor.daemon.ingest import frame_buffer as frame_buffer_module
from monitor.daemon.ingest.fast_path import FastPath
from monitor.daemon.ingest.frame_buffer import FrameBuffer
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.batch_entries import copy_recorded_samples
from monitor.daemon.streams.stream_table import StreamTable
from monitor.errors import RefusedError
from monitor.protocol import frames
from monitor.protocol.frames import Announce, pack_block, pack_bundle
from tests.monitor.daemon.helpers import FS, LEADS, connect_raw_socket
from tests.processes import TIMEOUT_S

MAX_FRAME_BYTES = 32_768


class IngestHarness:
    def __init__(self, router, source):
        self.router, self.source, self.table = router, source, StreamTable()
        self.frame_buffer = FrameBuffer(router, MAX_FRAME_BYTES)
        self.fast_path = FastPath(self.frame_buffer)
        self.peer = self.frame_buffer.copy_bytes(*self.receive(b"")[0].item()[:2])

    def receive(self, *messages):
        self.frame_buffer.clear()
        for message in messages:
            self.source.send_multipart(message if isinstance(message, list) else [message])
        while not self.frame_buffer.fill(len(messages)):
            assert self.router.poll(TIMEOUT_S * 1000)
        return self.frame_buffer.frames

    def stage_messages(self, *messages):
        self.receive(*messages)
        return self.fast_path.stage_blocks(0, self.table.rows, self.table.copy_route_index())

    def admit_stream(self, channel, **options):
        announce = Announce(stream=str(channel), fs=FS, leads=LEADS, **options)
        stream = Stream(announce, Analyzer(FS, LEADS))
        self.table.add(stream)
        self.table.set_route(stream, (self.peer, channel))
        stream.enable_fast_path()
        return stream


@pytest.fixture(params=["libzmq", "pyzmq"])
def harness(request, monkeypatch):
    if request.param == "pyzmq":
        monkeypatch.setattr(frame_buffer_module, "_link_libzmq", lambda: False)
    elif sys.platform == "linux":
        assert frame_buffer_module._link_libzmq()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        port = router.bind_to_random_port("tcp://127.0.0.1")
        with connect_raw_socket(zmq.DEALER, f"tcp://127.0.0.1:{port}") as source:
            yield IngestHarness(router, source)


def make_ramp(first, count):
    return np.arange(2 * first, 2 * (first + count), dtype="<f4").tobytes()


def make_block(channel, first, count=10):
    return channel, first, make_ramp(first, count)


def test_frame_buffer_stores_only_the_header_of_an_oversized_frame(harness):
    large = pack_block(1, 2, bytes(MAX_FRAME_BYTES))
    received = harness.receive(b"{}", [b"one", b"two", b"three"], large, b"odd")
    assert received["size"].tolist() == [2, 3, len(large), 3]
    assert received["has_parts"].tolist() == [False, True, False, False]
    stored = [
        harness.frame_buffer.copy_bytes(start, min(size, 16))
        for start, size in received[["start", "size"]]
    ]
    assert stored == [b"{}", b"one", large[:16], b"odd"]
    assert received["start"][3] - received["start"][2] < 100
    assert received["descriptor"][0] > 2


def test_blocks_are_concatenated_per_stream_in_millivolts(harness):
    first, second = harness.admit_stream(7), harness.admit_stream(2**32 - 1, units="V")
    first.set_recording(True)
    first.enable_fast_path()
    bundle = pack_bundle([make_block(7, 10), make_block(2**32 - 1, 10, 5)])
    staged = harness.stage_messages(
        pack_block(*make_block(2**32 - 1, 0)), pack_block(*make_block(7, 0)), bundle
    )
    assert (staged.next_frame, staged.block_count, staged.slow_blocks) == (3, 4, [])
    assert staged.entries["row_index"].tolist() == [second.row_index, first.row_index]
    assert staged.batch.lengths.tolist() == [15, 20]
    assert staged.batch.samples.tolist() == [*range(0, 30_000, 1000), *range(40)]
    recorded = copy_recorded_samples(staged.batch, staged.entries)
    assert recorded == [(first.row_index, make_ramp(0, 20))]
    assert (first.row.expected_sample, second.row.analysed_samples) == (20, 15)


@pytest.mark.parametrize(
    "irregular_block",
    [
        make_block(0, 11),
        make_block(0, 9),
        make_block(0, 10, 0),
        (0, 10, bytes(12)),
        make_block(0, 10, 4 * FS - 9),
    ],
    ids=["gap", "repeat", "empty", "half a row", "more than a batch"],
)
def test_no_block_overtakes_one_on_the_slow_path(harness, irregular_block):
    stream, other = harness.admit_stream(0), harness.admit_stream(1)
    blocks = [
        make_block(0, 0),
        irregular_block,
        make_block(0, 10),
        make_block(1, 0),
        make_block(5, 0),
    ]
    staged = harness.stage_messages(*(pack_block(*block) for block in blocks))
    assert staged.slow_blocks == [(harness.peer, blocks[index]) for index in (1, 2, 4)]
    assert (stream.row.expected_sample, other.row.expected_sample) == (10, 10)


def test_rows_follow_their_streams_as_the_table_grows_and_shrinks(harness):
    streams = [harness.admit_stream(channel) for channel in range(70)]
    for stream in streams[:69:2]:
        harness.table.remove(stream)
    staged = harness.stage_messages(*(pack_block(*make_block(n, 0, n + 1)) for n in range(70)))
    assert [channel for _, (channel, _, _) in staged.slow_blocks] == [*range(0, 70, 2)]
    assert [stream.row.analysed_samples for stream in streams] == [
        n % 2 * (n + 1) for n in range(70)
    ]


def test_fast_and_slow_paths_store_the_same_checksums(harness):
    fast_stream, slow_stream = harness.admit_stream(0), harness.admit_stream(1)
    harness.stage_messages(*(pack_block(*make_block(0, first, 90)) for first in range(0, 900, 90)))
    slow_stream.sequence.record_block(0, make_ramp(0, 900))
    assert np.count_nonzero(fast_stream.sequence.checksums) == 8
    assert np.array_equal(fast_stream.sequence.checksums, slow_stream.sequence.checksums)


def test_corrupt_frame_is_parsed_as_in_python_or_left_to_python(harness):
    rng, staged_count = random.Random(0), 0
    valid_frames = (
        pack_block(*make_block(1, 3, 2)),
        pack_bundle([make_block(1, 3, 2), make_block(2, 2**40, 0)]),
    )
    too_many = pack_bundle([make_block(1, 0, 0)] * (frames.MAX_BLOCKS_PER_BUNDLE + 1))
    assert harness.stage_messages(too_many).next_frame == 0
    for _ in range(1000):
        frame = bytearray(rng.choice(valid_frames) + bytes(rng.choice([0, 0, 0, 1, 4, 16])))
        frame[rng.randrange(len(frame))] = rng.choice([0, 4, 16, 32, 128, 255])
        frame = bytes(frame[: rng.choice([None, None, rng.randrange(len(frame))])])
        try:
            parsed = frames.parse_frame(frame)
        except RefusedError:
            parsed = None
        if (staged := harness.stage_messages(frame)).next_frame:
            staged_count += 1
            blocks = parsed if isinstance(parsed, list) else [parsed]
            assert [block for _, block in staged.slow_blocks] == blocks
    assert 200 < staged_count < 800
