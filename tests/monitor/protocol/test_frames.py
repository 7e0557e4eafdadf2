import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.errors import InputError, RefusedError
from monitor.protocol import frames, requests
from monitor.protocol.frames import Announce, End, pack_block, pack_bundle, parse_frame

ANNOUNCE = {"type": "announce", "stream": "bed1", "fs": 360, "leads": ["II"]}

fuzz_settings = settings(max_examples=200, derandomize=True, deadline=None, database=None)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


def encode_announce(**changes):
    return json.dumps(ANNOUNCE | changes).encode()


def assert_parsed_or_rejected(frame):
    try:
        parsed = parse_frame(frame)
    except RefusedError as error:
        assert error.reason in frames.REFUSAL_REASONS
        assert str(error).isprintable()
        assert len(str(error)) < 500
    else:
        assert isinstance(parsed, tuple | list | Announce | End)
        if isinstance(parsed, list):
            assert pack_bundle(parsed) == frame
        if isinstance(parsed, tuple):
            assert pack_block(*parsed) == frame
        if isinstance(parsed, Announce):
            assert parsed.stream.isprintable()
            assert "/" not in parsed.stream


@fuzz_settings
@given(st.sampled_from([b"", b"QRS1", b"QRB1", b"{", b'{"type":"announce",']), st.binary())
def test_any_bytes_are_parsed_or_rejected(prefix, suffix):
    assert_parsed_or_rejected(prefix + suffix)


@fuzz_settings
@given(st.sampled_from([*Announce.__struct_fields__, "type"]), json_values)
def test_any_value_in_an_announcement_is_parsed_or_rejected(name, value):
    assert_parsed_or_rejected(encode_announce(**{name: value}))


@fuzz_settings
@given(st.integers(0, len(encode_announce()) - 1), st.binary(max_size=3))
def test_corrupt_announcement_is_parsed_or_rejected(index, replacement):
    frame = encode_announce()
    assert_parsed_or_rejected(frame[:index] + replacement + frame[index + 1 :])


@fuzz_settings
@given(st.sampled_from([b"", b'{"type":"history",', b'{"type":"silence","stream":']), st.binary())
def test_any_request_is_parsed_or_rejected(prefix, suffix):
    try:
        request = requests.parse_request(b"request/nonce/" + prefix + suffix)
    except InputError as error:
        assert "not a request" in str(error)
    else:
        assert isinstance(request, requests.Request)


def test_the_layout_of_a_block_is_fixed():
    frame = bytes.fromhex("51525331 07000000 0001000000000000 0000803f")
    assert parse_frame(frame) == (7, 256, bytes.fromhex("0000803f"))


def test_the_layout_of_a_bundle_is_fixed():
    first, second = "04000000 07000000 0001000000000000 0000803f", "00000000 08000000" + "00" * 8
    blocks = [(7, 256, bytes.fromhex("0000803f")), (8, 0, b"")]
    assert parse_frame(b"QRB1" + bytes.fromhex(first + second)) == blocks


@fuzz_settings
@given(st.lists(st.tuples(st.integers(0, 2**32 - 1), st.integers(0, 2**53), st.binary())))
def test_bundle_round_trips(blocks):
    assert parse_frame(pack_bundle(blocks)) == blocks


def test_an_announcement_needs_only_id_rate_and_leads():
    assert parse_frame(encode_announce()) == Announce(stream="bed1", fs=360, leads=["II"])


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"", "malformed"),
        (b'{"type":"end","x":' + b"[" * 30_000, "malformed"),
        (b"QRS2" + bytes(20), "malformed"),
        (b" " * 40_000, "frame_size"),
        (pack_block(0, -1, b""), "jump"),
        (pack_block(0, 2**62, b""), "jump"),
        (pack_bundle([(0, 0, b""), (0, -1, b"")]), "jump"),
        (pack_bundle([(0, 0, bytes(8))])[:-1], "malformed"),
        (pack_bundle([(0, 0, bytes(8))]) + b"!", "malformed"),
        (pack_bundle([(0, 0, b"")] * 257), "frame_size"),
        (encode_announce(v=2), "version"),
        (encode_announce(units="furlongs"), "malformed"),
        (encode_announce(stream=""), "name"),
        (encode_announce(stream="x" * 129), "name"),
        (encode_announce(stream="ward/bed"), "name"),
        (encode_announce(stream="_daemon"), "name"),
        (encode_announce(stream="\x1b[2J"), "name"),
        (encode_announce(leads=["I\n"]), "name"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_frame_is_rejected_with_its_reason(frame, reason):
    with pytest.raises(RefusedError) as exception_info:
        parse_frame(frame)
    assert exception_info.value.reason == reason
