"""A light node whose snapshot came from one hub, and that hears from another that lacks it."""

import pytest

from anabranch import Counter, ReadOnly, RefusedError
from anabranch.proto.messages import Answer
from anabranch.sim import Simulation
from tests.helpers import DEADLINE, contents, create, eventually, update
from tests.node.sync.wires import Wire


def stars(node):
    return {id: fields["stars"] for (_, id), fields in contents(node).items()}


def star(node, *ids):
    with node.begin() as tx:
        for id in ids:
            (tx.get("notes", id) or tx.create("notes", id=id)).increment("stars")


@pytest.fixture
def apart(new_node):
    """The snapshot of `a` has two events that only the first hub, still linked, has."""
    first, second, light = new_node(), new_node(), new_node(ephemeral=True)
    for id in "abc":
        create(first, id, {"stars": Counter(0)})
    second.sync_with(first)
    for title in "xy":
        update(first, "a", {"title": title})
    live = light.live("notes")
    wire = Wire(light, first).settle()
    yield first, second, light, live
    wire.client.close()


@pytest.mark.parametrize("connects_first", [False, True])
def test_a_transaction_waits_whole_for_an_entity_that_cannot_be_compared(apart, connects_first):
    first, second, light, _ = apart
    wire = Wire(light, second)
    if connects_first:
        wire.settle()
    star(second, "a", "b")
    wire.settle()
    assert stars(light) == {"a": 0, "b": 0, "c": 0}
    second.sync_with(first)
    wire.settle()
    assert stars(light) == {"a": 1, "b": 1, "c": 0}
    assert contents(light) == contents(second) and light.check().ok


def test_what_no_transaction_ties_to_that_entity_goes_on(apart):
    _, second, light, _ = apart
    star(second, "a", "b")
    wire = Wire(light, second).settle()
    star(second, "c", "new")
    star(second, "new")
    wire.settle()
    assert stars(light) == {"a": 0, "b": 0, "c": 1, "new": 2}


def test_entities_wait_at_any_remove_and_also_when_they_are_new(apart):
    first, second, light, _ = apart
    star(second, "a", "b")
    wire = Wire(light, second).settle()
    star(second, "b", "c")
    star(second, "c", "new")
    star(second, "new")
    wire.settle()
    star(second, "new")
    wire.settle()
    assert stars(light) == {"a": 0, "b": 0, "c": 0}
    second.sync_with(first)
    wire.settle()
    assert stars(light) == {"a": 1, "b": 2, "c": 2, "new": 3}


def test_what_was_withheld_comes_when_its_collection_is_followed_again(apart):
    first, second, light, live = apart
    star(second, "a", "new")
    wire = Wire(light, second).settle()
    live.close()
    wire.settle()
    second.sync_with(first)
    star(second, "new")
    light.live("notes")
    wire.settle()
    assert stars(light) == {"a": 1, "b": 0, "c": 0, "new": 2}


@pytest.fixture
def restored(new_node):
    """The same, but the hub that had those two events is gone for good."""
    lost, hub, light = new_node(), new_node(), new_node(ephemeral=True)
    for id in "ab":
        create(lost, id, {"stars": Counter(0)})
    hub.sync_with(lost)
    for title in "xy":
        update(lost, "a", {"title": title})
    light.live("notes")
    light.sync_with(lost)
    return hub, light


def test_an_entity_that_no_peer_can_compare_is_fetched_anew_once_it_holds_others_up(restored):
    hub, light = restored
    wire = Wire(light, hub).settle()
    assert light.get("notes", "a")["title"] == "y"
    star(hub, "a", "b")
    while wire.carry(wire.hub) + wire.carry(wire.client):
        assert len(set(stars(light).values())) == 1
    assert contents(light) == contents(hub) and light.check().ok


def test_local_work_on_such_an_entity_stays_until_it_is_discarded(restored):
    hub, light = restored
    events = update(light, "a", {"mine": True})
    star(hub, "a", "b")
    link = light.connect(hub.serve().url)
    with pytest.raises(RefusedError):
        link.wait_synced(DEADLINE)
    assert (stars(light), light.get("notes", "a")["mine"]) == ({"a": 0, "b": 0}, True)
    assert events[0] in link.discard_refused(DEADLINE)
    eventually(lambda: stars(light) == {"a": 1, "b": 1})


def test_local_work_that_can_never_be_pushed_again_does_not_hold_others_up(new_node):
    lost, hub, light = new_node(), new_node(), new_node(ephemeral=True)
    for id in "ab":
        create(lost, id, {"stars": Counter(0)})
    hub.sync_with(lost)
    for title in "xyz":
        update(lost, "a", {"title": title})
    with lost.begin() as tx:  # The snapshot's tip is a part, so there is nothing to refuse.
        tx.edit("notes", "a")["title"] = "last"
        tx.create("other")
    light.live("notes")
    light.sync_with(lost)
    with light.begin() as tx:
        tx.edit("notes", "a")["mine"] = True
        tx.create("drafts")
    with light.connect(lost.serve().url) as link:
        assert link.evict("drafts", DEADLINE) == 1
    star(hub, "a", "b")
    assert not Wire(light, hub).settle().client.refusals.kept
    assert stars(light) == {"a": 1, "b": 1}


@pytest.mark.parametrize("seed", [7700257, 7700767])
def test_simulated_runs_in_which_heads_cannot_be_compared_pass(seed):
    run = Simulation().run(seed)
    assert run.failure is None and run.counts["undecided"]


def test_what_was_withheld_goes_when_the_hub_discards_it(apart):
    _, second, light, _ = apart
    star(second, "a", "new")
    wire = Wire(light, second).settle()
    assert second._role.discard({*second.get("notes", "a").head, *second.get("notes", "new").head})
    stored = []
    light._replica.observers.add(lambda batch: stored.extend(batch.events))
    wire.settle()
    assert "new" not in [event.entity for event in stored]


@pytest.mark.parametrize("cause", ["discard", "policy"])
def test_an_answer_waits_if_the_hub_withdraws_an_event_that_it_names(new_node, cause):
    class Strict(ReadOnly):
        hidden = None

        def may_read(self, peer, collection, id):
            return id != self.hidden

    hub, light, policy = new_node(), new_node(ephemeral=True), Strict()
    star(hub, "a")
    live = light.live("notes")
    Wire(light, hub).settle().client.close()
    star(light, "a")  # The hub refuses it, so it cannot tell which events the light node lacks.
    star(hub, "a", "new")
    star(hub, "other")
    wire = Wire(light, hub, policy)
    while not any(type(message) is Answer for message in wire.sent[wire.hub]):
        wire.carry(wire.client)
        wire.carry(wire.hub)
    if cause == "discard":
        assert hub._role.discard({*hub.get("notes", "a").head, *hub.get("notes", "new").head})
    else:
        policy.hidden = "a"
    while wire.carry(wire.client) + wire.carry(wire.hub):
        assert cause == "policy" or "new" not in stars(light)
    assert stars(light) == {"a": 2, "other": 1} | ({"new": 1} if cause == "policy" else {})
    live.close()
