import pytest

from anabranch.lineage import (
    BudgetExceeded,
    Disjoint,
    DivergedSince,
    Equal,
    StrictAscends,
    StrictDescends,
    compare,
    relation_from_wire,
    relation_to_wire,
)
from anabranch.proto.errors import ProtocolError
from anabranch.proto.ids import Clock
from anabranch.proto.packing import pack, unpack

from .dags import dag

A, B, C = (bytes([n]) * 32 for n in (1, 2, 3))


@pytest.mark.parametrize(
    ("relation", "wire"),
    [
        (Equal(), ["equal"]),
        (StrictDescends(), ["descends"]),
        (StrictAscends(), ["ascends"]),
        (Disjoint(), ["disjoint"]),
        (DivergedSince(Clock([A]), Clock([B]), Clock([C])), ["diverged", [A], [B], [C]]),
        (BudgetExceeded([], [C, A]), ["budget", [], [A, C]]),
    ],
)
def test_a_relation_survives_the_wire(relation, wire):
    assert relation_to_wire(relation) == wire
    assert relation_from_wire(unpack(pack(relation_to_wire(relation)))) == relation


def test_the_encoding_is_the_one_in_the_specification():
    assert pack(relation_to_wire(Equal())).hex(" ") == "91 a5 65 71 75 61 6c"


def test_ids_of_another_length_pass_only_on_request():
    relation = compare(dag("a<-b a<-c"), [b"b"], [b"c"], budget=1).relation
    assert relation_from_wire(relation_to_wire(relation), id_bytes=None) == relation
    with pytest.raises(ProtocolError, match="32 bytes"):
        relation_from_wire(relation_to_wire(relation))


@pytest.mark.parametrize(
    "wire",
    [
        None,
        [],
        [[]],
        "equal",
        ["newer"],
        ["equal", []],
        ["budget", []],
        ["budget", A, []],
        ["budget", ["a" * 32], []],
        ["budget", [B, A], []],
        ["budget", [A, A], []],
        ["diverged", [], [A], [B]],
    ],
)
def test_a_malformed_relation_is_refused(wire):
    with pytest.raises(ProtocolError):
        relation_from_wire(wire)
