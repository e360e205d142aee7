"""Well-formed lies. Whatever a node stores, it must be able to pass on to every other."""

from contextlib import suppress
from random import Random

import pytest

from anabranch import BackendError, InvalidEventError, Node, ReadOnly, SharedSecret, Text
from anabranch.backends.text.yrs_update import writer_client
from anabranch.proto import messages as wire
from anabranch.proto.event import root_id
from anabranch.proto.limits import MAX_EVENT_ITEMS, MIB
from tests.backends.text_tools import deletion, insertion, varints
from tests.helpers import assert_converged, contents, create, update

from .forge import WRITER, Stage, Stranger, capped, forge, id_of, long, no_internal_failure
from .mutate import EFFORT


def relay(hub):
    """A later, honest write must reach a new peer, together with all that the hub holds."""
    create(hub, "later")
    with Node() as peer:
        peer.sync_with(hub)
        assert peer.digest() == hub.digest()


def test_a_reused_transaction_id_on_one_entity_does_not_split_the_network(new_node):
    hub, tx = new_node(), (WRITER, 1, 2)
    first = forge(tx=tx)
    Stranger(hub).push(first)
    Stranger(hub).push(forge(tx=tx, parents=[id_of(first)], generation=2))
    relay(hub)


@pytest.mark.parametrize("unit", ["bytes", pytest.param("items", marks=long)])
def test_a_reused_transaction_id_cannot_build_a_transaction_too_large_to_relay(unit, open_node):
    hub = open_node()
    stranger = Stranger(hub)
    value = bytes(15 * MIB) if unit == "bytes" else [0] * (MAX_EVENT_ITEMS - 1)
    for id in "abcde":
        stranger.push(forge(id, {"lww": {"f": value}}, tx=(WRITER, 1, 5)))
    relay(hub)


def lies(random):
    """Events with true or nearly true generations and lives, any parents, and shared tx ids."""
    made = {id: [(root_id(("notes", id)), 0, 0)] for id in "abc"}
    for _ in range(25):
        id = random.choice("abc")
        known = made[random.choice("abc") if random.random() < 0.05 else id]
        known = known[len(known) > 1 and random.random() < 0.8 :]
        parents = random.sample(known, min(len(known), random.choice([1, 1, 2, 3])))
        generation = max(p[1] for p in parents) + random.choice([1] * 30 + [0, 2])
        life = max(1, max(p[2] for p in parents) + random.choice([0] * 30 + [1, 1, 1, 2, 2, 3, -1]))
        backends = random.sample(["lww", "counter", "unset", "unknown"], random.randint(0, 2))
        operations = {name: {random.choice("fg"): random.randrange(9)} for name in backends}
        data = forge(
            id,
            operations if life % 2 else {},
            parents=[p[0] for p in parents],
            generation=generation,
            life=life,
            tx=(WRITER, random.randrange(2), random.choice([1, 1, 2, 3])),
        )
        if id_of(data) not in {each[0] for each in made[id]}:
            made[id].append((id_of(data), generation, life))
        yield data


def test_nodes_that_were_told_different_lies_still_converge():
    stored = 0
    for seed in range(150 * EFFORT):
        random = Random(seed)
        events = list(lies(random))
        with Node() as a, Node() as b, Node() as c, no_internal_failure():
            stranger, rest = Stranger(a), events
            while rest:
                size = random.choice([1, 1, 2, 5])
                stranger.push(*rest[:size])
                rest = rest[size:]
            with suppress(InvalidEventError):
                b.apply(random.sample(events, len(events)))
            for one, other in ((a, c), (b, c), (a, b), (b, c), (a, c)):
                one.sync_with(other)
            assert_converged(a, b, c)
            stored += a.check().events
    assert stored > 1000 * EFFORT


def apply_unsafe_text_updates():
    client = writer_client(WRITER)
    nested = b"\7\1\1t\0" + b"".join(b"\7\0" + varints(client, n) + b"\0" for n in range(30_000))
    with Node() as node:
        create(node, "n", {"body": Text("")})
        [edit] = update(node, "n", {"body": "a😀b"})
        author, good = writer_client(edit.writer), insertion(client, 0, None, None, "x")
        for unsafe in (
            varints(1, 30_001, client, 0) + nested + b"\0",  # Overflows the stack of Yrs.
            good + b"junk",
            good[:-2],
            deletion(author, 0, 1000),  # Would pend, and erase later text.
            deletion(author, 2, 1),  # Half of a character.
            insertion(client, 5, None, None, "x"),  # Depends on what never came.
            insertion(client, 0, (author, 2), None, "x"),
            insertion(client, 0, (12345, 0), None, "x"),
            insertion(author, 5, None, None, "x"),  # Two documents with one client id.
            varints(1, 1, client, 0) + b"\4\0" + varints(author, 0) + b"\1x\0",  # A bad parent.
            varints(1, 2**31 - 1, client, 0),
        ):
            operations = {"lww": {"title": "spoilt"}, "text": {"body": unsafe}}
            digest = node.digest()
            with pytest.raises(BackendError):
                node.apply(forge("n", operations, parents=[edit.id], generation=3))
            assert (node.digest(), node.get("notes", "n")) == (digest, {"body": "a😀b"})
        with pytest.raises(BackendError):
            node.apply([forge("bad", {"text": {"body": good[:-2]}}), forge("good")])
        update(node, "n", {"body": "a😀b and more"})
        assert contents(node) == {("notes", "good"): {}, ("notes", "n"): {"body": "a😀b and more"}}
        assert node.check().problems == ()
        relay(node)


def test_text_updates_that_would_harm_yrs_are_refused_by_apply():
    capped(apply_unsafe_text_updates)


@pytest.mark.parametrize(
    "message",
    [
        wire.Events([forge()]),
        wire.Reconcile(True, False, [wire.Range("", 0, b"")]),
        wire.Hello(wire.PROTOCOL_NAME, [wire.PROTOCOL_VERSION], "guess"),
        wire.Ping(),
    ],
    ids=lambda message: type(message).__name__,
)
def test_a_caller_without_the_token_learns_nothing_and_changes_nothing(message, open_node):
    node = open_node()
    create(node, "secret")
    stranger = Stranger(node, Stage.GREETING, policy=SharedSecret("token"))
    assert [type(reply) for reply in stranger.say(message)] == [wire.Hello, wire.Goodbye]
    assert stranger.say(wire.Events([forge()])) == []
    assert list(contents(node)) == [("notes", "secret")]


def test_a_reader_cannot_smuggle_a_write_beside_an_event_that_the_node_holds(open_node):
    node, tx = open_node(), (WRITER, 1, 2)
    held = [forge("a", tx=tx), forge("b", tx=tx)]
    node.apply(held)
    digest = node.digest()
    [refused] = Stranger(node, policy=ReadOnly()).push(held[0], forge("c", tx=tx))
    assert (refused.code, node.digest()) == ("access", digest)
