"""Counters whose exact sum is beyond 64 bits read the same before and after a commit."""

import pytest

from anabranch import ConflictError, Counter, LimitError, ValidationError
from anabranch.backends.counter import CounterBackend, CounterField
from anabranch.proto.values import MAX_INT, MIN_INT
from tests.helpers import assert_converged, create, update
from tests.node.models.declared import Note

PARTS = [[MAX_INT], [MAX_INT, 5], [MAX_INT] * 5, [MIN_INT, -5], [MIN_INT] * 4]


@pytest.fixture
def summed(new_node, open_node):
    def make(parts):
        node = new_node()
        for part in parts:
            node.apply(create(open_node(), "n", {"stars": Counter(part)}))
        return node

    return make


def stars(reader):
    return reader.get("notes", "n")["stars"]


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("value", [0, -7, MIN_INT, MAX_INT - 1])
def test_an_assigned_value_is_what_every_node_reads(summed, open_node, parts, value):
    node, peer = summed(parts), open_node()
    peer.sync_with(node)
    with node.begin() as tx:
        tx.create("notes", id="other")
        edit = tx.edit("notes", "n")
        edit["stars"] = value
        assert edit["stars"] == value
    assert peer.apply(map(bytes, tx.events)).waiting == 0
    fresh = open_node()
    fresh.sync_with(node)
    assert stars(node) == value
    assert_converged(node, peer, fresh)


def test_a_concurrent_increment_still_counts(summed, open_node):
    node, peer = summed([MAX_INT] * 3), open_node()
    peer.sync_with(node)
    tx = node.begin()
    tx.edit("notes", "n")["stars"] = 10
    with peer.begin() as theirs:
        theirs.edit("notes", "n").increment("stars", -1)
    node.apply(theirs.events)
    tx.commit()
    assert stars(node) == 9


def test_a_peer_sees_no_value_between_the_old_and_the_new(summed):
    node = summed([MAX_INT] * 4)
    events = update(node, "n", {"stars": 0})
    seen = [node.get_at("notes", "n", event)["stars"] for event in events]
    assert seen == [MAX_INT] * 3 + [0]


def test_a_commit_that_fails_carries_nothing(summed):
    node = summed([MAX_INT] * 3)
    tx = node.begin()
    tx.edit("notes", "n")["stars"] = 0
    update(node, "n", {"title": "first"})
    before = node.digest()
    with pytest.raises(ConflictError):
        tx.commit()
    assert node.digest() == before


def test_an_increment_applies_to_the_exact_sum(summed):
    node = summed([MAX_INT, 5])
    for expected in (MAX_INT, MAX_INT - 1):
        with node.begin() as tx:
            edit = tx.edit("notes", "n")
            with pytest.raises(ValidationError, match="64 signed bits"):
                edit.increment("stars")
            edit.increment("stars", -3)
            assert edit["stars"] == expected
        assert stars(node) == expected


def test_assigning_what_it_reads_writes_nothing(summed):
    assert update(summed([MAX_INT, 5]), "n", {"stars": MAX_INT}) == []


def test_revert_and_a_removed_field_start_from_the_exact_sum(summed):
    node = summed([5, MAX_INT, MAX_INT])
    [first] = [e for e in node.history("notes", "n") if e.operations["counter"]["stars"] == 5]
    with node.begin() as tx:
        del tx.edit("notes", "n")["stars"]
    node.revert("notes", "n", first)
    assert stars(node) == 5


def test_a_draft_and_a_model_show_what_will_be_saved(summed, open_node):
    node = summed([MAX_INT] * 3)
    draft = node.draft()
    note = draft.edit(Note, "n")
    note.stars = 10
    node.apply(create(open_node(), "n", {"stars": Counter(2)}))
    assert stars(draft) == 12
    draft.save()
    assert (stars(node), note.head) == (12, node.get("notes", "n").head)


def test_a_sum_from_a_snapshot_cannot_demand_endless_events():
    with pytest.raises(LimitError, match="in several"):
        CounterField(CounterBackend, CounterBackend({"n": 10**39}), "n").assign(0)
