import json
import struct

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch import InputError, Node, Ref, VersionError
from anabranch.node.mirror.lines import decode_line, encode_line
from anabranch.proto.event import decode_event, root_id
from tests.helpers import create
from tests.node.mirror.tools import write_history

keys = st.sampled_from(["$bytes", "$dict", "$text", "$ref", "$float", "a", "é"])
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats()
    | st.text()
    | st.binary()
    | st.just(Ref("a", "b")),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=2),
    max_leaves=6,
)


def line_of(event):
    return encode_line(event.id, event.data).decode()


def foreign(value, extensions=None, **options):
    parts = [1, "c", "e", [root_id(("c", "e"))], 1, 1, [bytes(8), 1, 1], 0, {"lww": {"f": value}}]
    return decode_event(msgpack.packb([*parts, extensions or {}], **options))


@given(st.dictionaries(keys | st.text(), values, max_size=3))
def test_a_line_gives_back_the_exact_bytes(fields):
    with Node() as node:
        [event] = create(node, "a", fields)
    [line] = line_of(event).splitlines()
    assert decode_line(line).data == event.data


@pytest.mark.parametrize(
    "event",
    [
        foreign(0.5, use_single_float=True),
        foreign(struct.unpack(">d", bytes.fromhex("7ff8000000000123"))[0]),
        foreign(msgpack.Timestamp(1, 1)),
    ],
)
def test_an_event_that_encodes_differently_carries_its_bytes(event):
    assert "raw" in json.loads(line_of(event))
    assert decode_line(line_of(event)).data == event.data


def test_extensions_are_spelt_out():
    event = foreign(1, {"signature": b"\0"})
    assert json.loads(line_of(event))["extensions"] == {"signature": {"$bytes": "AA=="}}
    assert "raw" not in line_of(event)
    assert decode_line(line_of(event)).data == event.data


def test_a_person_can_read_what_changed(open_node):
    lines = [line_of(event) for event in write_history(open_node())]
    assert '"collection":"notes","entity":"a"' in lines[0]
    assert '"title":"Plan"' in lines[0] and "héllo" in lines[0]
    assert '"edits":{"body":{"insert":[" wörld"]}}' in lines[1]
    assert '"deleted":true' in lines[-1]
    assert not any('"raw"' in line for line in lines)


@given(st.sampled_from(list(json.loads(line_of(foreign(1))))), st.data())
def test_a_changed_part_is_refused_with_a_cause(part, data):
    line = json.loads(line_of(foreign(1)))
    junk = st.sampled_from([None, "x", "\ud800", 2**70, -1.5, [], [[], 1, 2], {"a": 1}, {"a": {}}])
    with pytest.raises((InputError, VersionError)):
        decode_line(json.dumps(line | {part: data.draw(junk)}))
