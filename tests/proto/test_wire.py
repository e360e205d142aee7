import random
import zlib

import msgpack
import pytest

from anabranch import ProtocolError
from anabranch.proto import messages
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.limits import MAX_FRAME_PAYLOAD


@pytest.mark.parametrize("size", [1, 600, MAX_FRAME_PAYLOAD, MAX_FRAME_PAYLOAD + 1, 700_000])
@pytest.mark.parametrize("make", [bytes, random.Random(0).randbytes])
def test_a_message_comes_back_from_bounded_frames(size, make):
    message, reassembler = make(size), Reassembler()
    frames = list(to_frames(message))
    assert max(map(len, frames)) <= MAX_FRAME_PAYLOAD + 1
    assert [reassembler.add(f, size) for f in frames] == [None] * (len(frames) - 1) + [message]


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        b"\x01",
        b"\x04a",
        b"\x02junk",
        b"\x02" + zlib.compress(bytes(MAX_FRAME_PAYLOAD + 1), 9, -15),
        b"\x02" + zlib.compress(b"abc", 9, -15) + b"more",
        b"\x02" + zlib.compress(b"abcdefgh", 9, -15)[:-2],
    ],
    ids=len,
)
def test_a_bad_frame_is_a_protocol_error(frame):
    with pytest.raises(ProtocolError):
        Reassembler().add(frame, 2**30)


def test_fields_that_a_later_release_adds_are_ignored():
    assert messages.decode_message(msgpack.packb([8, 3, "new", {}])) == messages.Flush(3)


@pytest.mark.parametrize(
    "parts",
    [[], [99], ["8"], [8], [8, -1], [8, True], [6, [1]], [6, b"x"], [7, 1, [[b""]]]],
    ids=str,
)
def test_a_malformed_message_is_a_protocol_error(parts):
    with pytest.raises(ProtocolError):
        messages.decode_message(msgpack.packb(parts))


def test_a_hello_does_not_show_its_token():
    assert "secret" not in repr(messages.Hello("anabranch", (1,), "secret"))
