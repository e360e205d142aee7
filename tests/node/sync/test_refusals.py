"""A link reports the refusals that stand now, in a form that can be discarded."""

import pytest

from anabranch import NotFoundError, Policy, ReadOnly, SharedSecret
from tests.helpers import DEADLINE, create, eventually
from tests.node.sync.test_light_atomicity import star, stars
from tests.node.sync.wires import Wire


class Switch(Policy):
    writes = False

    def may_write(self, peer, collection, id):
        return self.writes


class Hides(Policy):
    def __init__(self, id):
        self.id = id

    def may_read(self, peer, collection, id):
        return id != self.id

    def may_write(self, peer, collection, id):
        return id != "b"


def test_a_refusal_from_before_a_round_is_not_kept(new_node):
    node, other, policy = new_node(), new_node(), Switch()
    wire = Wire(other, node, client_policy=policy).settle()
    star(node, "a")
    wire.carry(wire.hub)  # It is refused, and the Ack is still to come.
    policy.writes = True
    wire.hub.restart()
    wire.carry(wire.hub)
    wire.settle()
    assert stars(other) == {"a": 1}
    assert not wire.hub.refusals.kept


def test_a_discard_ends_if_the_peer_holds_and_hides_a_part(new_node):
    node, hub = new_node(), new_node()
    star(node, "a", "b")
    star(node, "a")
    Wire(hub, node, Hides("b")).settle()  # The hub gets only `a`.
    refusals = Wire(node, hub, Hides("a")).settle().client.refusals.kept
    discarded = node._role.discard({id for refusal in refusals for id in refusal.events})
    assert [event.entity for event in discarded] == ["b"]
    assert stars(node) == stars(hub) == {"a": 2}


@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize("hears_first", [True, False])
def test_a_discard_for_one_peer_ends_the_refusals_of_another(new_node, hears_first, light):
    node, strict, other = new_node(ephemeral=light), new_node(), new_node()
    wire = Wire(node, other, Hides(None)).settle()
    star(node, "a", "b")
    wire.carry(wire.client)
    if hears_first:
        assert wire.settle().client.refusals.kept
    refusals = Wire(node, strict, Hides(None), client_policy=Hides("a")).settle().client.refusals
    assert node._role.discard({id for refusal in refusals.kept for id in refusal.events})
    assert not wire.settle().client.refusals.kept
    assert stars(node) == {"a": 1}
    assert stars(other) == ({} if light else {"a": 1})  # A light node pushes no part.


def test_a_discard_during_a_probe_leaves_no_earlier_write_unpushed(new_node):
    light, hub = new_node(ephemeral=True), new_node()
    star(light, "a")
    star(light, "a")
    wire = Wire(light, hub)
    wire.carry(wire.hub)
    wire.carry(wire.client)  # It asks about the second write.
    assert light._role.discard(set(light.get("notes", "a").head))
    assert wire.settle().client.pending == 0
    assert stars(hub) == {"a": 1}


def test_a_wait_for_what_is_discarded_meanwhile_does_not_report_it_stored(open_node):
    node, hub, policy = open_node(), open_node(), SharedSecret("other")
    with hub.serve(policy=ReadOnly()) as strict:
        events, late = create(node, "a", {}), open_node().serve(policy=policy)
        link = node.connect(late.url, token="mine")
        wait = link._wait_for(events)
        assert node.connect(strict.url).discard_refused(DEADLINE) == events
        policy.grant("mine")
        assert eventually(lambda: link.status.state == "synced")
        link._wait_for = lambda _: wait  # As if the wait had begun before the discard.
        with pytest.raises(NotFoundError, match="discarded"):
            link.wait_stored(events, DEADLINE)
