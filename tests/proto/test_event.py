import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch import Counter, DisjointError, InvalidEventError, Node, Text, VersionError
from anabranch.proto.event import decode_event, root_id
from tests import forge
from tests.helpers import create
from tests.strategies import names, values

GOOD = msgpack.unpackb(forge.write([], x=1).data)


def with_part(index, part):
    return msgpack.packb([*GOOD[:index], part, *GOOD[index + 1 :]])


@given(
    names,
    names,
    st.dictionaries(st.text(), values | st.builds(Text, st.text()) | st.just(Counter(1))),
)
def test_what_a_commit_accepts_a_peer_decodes_to_the_same_event(collection, id, fields):
    [event] = create(Node(), id, fields, collection)
    assert repr(tuple(decode_event(bytes(event)))) == repr(tuple(event))
    peer = Node()
    peer.apply([bytes(event)])
    assert peer.get(collection, id).head == (event.id,)


def test_the_root_depends_on_both_names_and_nothing_else():
    assert root_id(("notes", "n")) == forge.root().id
    assert len({root_id(key) for key in [("a", "bc"), ("ab", "c"), ("bc", "a")]}) == 3


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xc1",
        forge.write([], x=1).data[:-1],
        forge.write([], x=1).data + b"\0",
        msgpack.packb({}),
        msgpack.packb([*GOOD, 0]),
        with_part(0, True),
        with_part(1, ""),
        with_part(2, b"n"),
        with_part(2, "n" * 1025),
        with_part(3, [bytes(31)]),
        with_part(3, [bytes(32), bytes(32)]),
        with_part(3, [b"\1" * 32, bytes(32)]),
        with_part(4, 0),
        with_part(4, True),
        with_part(5, 0),
        with_part(5, 2),
        with_part(6, [b"short", 1, 1]),
        with_part(6, [bytes(8), 1, 0]),
        with_part(7, 1.5),
        with_part(8, []),
        with_part(8, {"lww": {}}),
        with_part(8, {"lww": {b"x": 1}}),
        with_part(8, {"lww": {"x": 2**63}}),
        with_part(8, {"lww": {"x": {b"key": 1}}}),
        with_part(8, {"lww": {"x": msgpack.ExtType(9, b"")}}),
        with_part(8, {"lww": {"x": msgpack.ExtType(1, b"\x92\x01\x02")}}),
        with_part(8, {"lww": {"x": msgpack.Timestamp(2**62)}}),
        with_part(9, None),
    ],
    ids=lambda data: forge.blake3(data).hexdigest(3),
)
def test_a_malformed_event_gets_a_typed_error(data):
    with pytest.raises(InvalidEventError):
        decode_event(data)


def test_an_event_without_parents_is_a_foreign_root():
    with pytest.raises(DisjointError):
        decode_event(with_part(3, []))


def test_a_newer_format_is_refused_as_such():
    with pytest.raises(VersionError, match="upgrade"):
        decode_event(msgpack.packb([2, "anything"]))


def test_extensions_and_unusual_encodings_are_forwarded_byte_for_byte():
    event = forge.forge([], {"lww": {"x": 1}}, extensions={"later": [1, 2]})
    padded = b"\xdc\x00\x0a" + event.data[1:]
    first, second = Node(), Node()
    first.apply([padded])
    first.sync_with(second)
    assert second.get("notes", "n").head == (forge.blake3(padded).digest(),)
