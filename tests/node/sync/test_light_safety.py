"""A light node reports as stored, and evicts, only what its peer holds."""

import pytest

from anabranch import Model, Node, Policy, ReadOnly, SyncError
from tests.helpers import DEADLINE, contents, create, update
from tests.node.sync.test_light_atomicity import star, stars
from tests.node.sync.wires import Wire


class Note(Model, collection="notes"):
    title: str = ""


@pytest.fixture
def light(new_node):
    return new_node(ephemeral=True)


def test_events_that_came_by_apply_are_pushed_also_after_a_restart(open_node, tmp_path):
    hub, events = open_node(), create(open_node(), "n", {"a": 1})
    with Node(tmp_path / "light.db", ephemeral=True) as light:
        light.apply(events)
    link = open_node(tmp_path / "light.db").connect(hub.serve().url)
    link.wait_stored(events, DEADLINE)
    assert hub.get("notes", "n") == {"a": 1}
    assert link.evict("notes", DEADLINE) == 1


def test_applying_events_makes_no_transaction_conflict(light, open_node):
    with light.begin() as tx:
        tx.create("notes", {"mine": 1}, id="n")
        light.apply(create(open_node(), "n", {"theirs": 2}))
    assert light.get("notes", "n") == {"mine": 1, "theirs": 2}


@pytest.mark.parametrize("connects_first", [False, True])
def test_what_another_peer_sent_is_not_taken_for_stored(light, open_node, connects_first):
    source, hub = open_node(), open_node()
    events = create(source, "n", {"a": 1})
    url = hub.serve().url
    link = connects_first and light.connect(url)
    with light.live("notes"):
        light.sync_with(source)
    link = link or light.connect(url)
    with pytest.raises(SyncError, match="lacks event"):
        link.wait_stored(events, DEADLINE)
    assert link.evict("notes", DEADLINE) == 0
    hub.sync_with(source)
    link.wait_stored(events, DEADLINE)
    assert link.evict("notes", DEADLINE) == 1


def test_the_rest_of_a_transaction_that_a_restored_peer_lost_is_kept(light, open_node):
    with light.begin() as tx:
        tx.create("notes", id="n")
        tx.create("other", id="o")
    with light.connect(open_node().serve().url) as link:
        assert link.evict("other", DEADLINE) == 1
    link = light.connect(open_node().serve().url)
    for commit in (tx, tx.events[0], tx.events[1]):
        with pytest.raises(SyncError, match="lacks event"):
            link.wait_stored(commit, DEADLINE)
    assert (link.evict("notes", DEADLINE), light.get("notes", "n")) == (0, {})


def test_a_node_that_may_only_write_can_wait_and_evict(light, open_node):
    class DropBox(Policy):
        def may_read(self, peer, collection, id):
            return False

    hub, before = open_node(), create(light, "before")
    link = light.connect(hub.serve(policy=DropBox()).url)
    link.wait_stored(before, DEADLINE)
    link.wait_stored(create(light, "after") + update(light, "after", {"a": 1}), DEADLINE)
    assert (link.evict("notes", DEADLINE), len(contents(hub))) == (2, 2)


def test_evict_takes_a_model(light, open_node):
    light.transact(lambda tx: tx.create(Note(title="x")))
    assert light.connect(open_node().serve().url).evict(Note, DEADLINE) == 1


def test_a_transaction_is_pushed_to_a_peer_that_holds_a_part_of_it(open_node, light):
    class HidesB(Policy):
        def may_read(self, peer, collection, id):
            return id != "b"

    first, second = open_node(), open_node()
    star(light, "a", "b")
    light.sync_with(first)
    Wire(second, first, HidesB()).settle()
    assert stars(second) == {"a": 1}
    wire = Wire(light, second).settle()
    assert len(wire.events(wire.client)) == 1  # A refusal must not name what the peer holds.
    assert stars(second) == {"a": 1, "b": 1}


def test_a_discard_takes_along_fetched_parts_that_build_on_refused_work(open_node, light):
    lenient, strict = open_node(), open_node()
    light.live("notes", "id = 'a'")
    star(light, "a")
    light.sync_with(lenient)
    star(lenient, "a", "b")
    light.sync_with(lenient)
    assert stars(light) == {"a": 2}
    [refusal] = Wire(light, strict, ReadOnly()).settle().client.refusals.kept
    assert len(light._role.discard(refusal.events)) == 2
    assert stars(light) == {} and light.check().ok


def test_a_discard_waits_for_the_verdict_on_a_later_commit(open_node, light):
    star(light, "a")
    [refusal] = Wire(light, open_node(), ReadOnly()).settle().client.refusals.kept
    star(light, "a", "b")
    assert light._role.discard(refusal.events) is None
    assert stars(light) == {"a": 2, "b": 1}


def test_a_discard_takes_along_later_events_of_an_entity_that_was_only_fetched(open_node, light):
    lenient, strict = open_node(), open_node()
    light.live("notes")
    wire = Wire(light, lenient)
    for ids in ("ab", "b"):
        star(lenient, *ids)
        wire.settle()
    star(light, "a")
    refusals = Wire(light, strict, ReadOnly()).settle().client.refusals.kept
    assert len(light._role.discard([id for each in refusals for id in each.events])) == 4
    assert stars(light) == {} and light.check().ok
