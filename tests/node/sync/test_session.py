"""The protocol, with no sockets and no clock."""

import random
from itertools import combinations

import pytest

from anabranch import Node, ProtocolError, StorageError, SyncTimeoutError, VersionError
from anabranch.node.sync import sender as feed
from anabranch.node.sync.full import reconcile
from anabranch.proto import messages
from tests.forge import chain, forge, raw, write
from tests.helpers import assert_converged, contents, create, update
from tests.node.spies import fail, spy_on
from tests.node.sync.wires import Wire


def fill(node, count, start=0):
    events = []
    for first in range(start, start + count, 1000):
        with node.begin() as tx:
            for number in range(first, min(first + 1000, start + count)):
                tx.create("notes", {"x": number}, id=str(number))
        events += tx.events
    return events


def test_100000_entities_of_which_10_differ_converge_in_64_kb_and_8_round_trips(
    open_node, tmp_path
):
    a, b = open_node(), open_node(tmp_path / "b.db", durability="normal")
    b.apply(fill(a, 100_000))
    assert Wire(a, b).sync() == 1
    for number in range(8):
        for node in [(a,), (b,), (a, b)][number % 3]:
            update(node, str(number * 9973), {"x": "changed"})
    create(a, "only a")
    create(b, "only b")
    wire = Wire(a, b)
    assert wire.sync() <= 8
    assert wire.bytes <= 64_000
    assert a.digest() == b.digest()


@pytest.mark.parametrize("shared", [0, 1, 700])
def test_a_fork_costs_its_own_events_and_round_trips_that_ignore_its_depth(new_node, shared):
    trips = set()
    for depth in (3, 1000):
        a, b, base = new_node(), new_node(), chain([], shared)
        ours, theirs = chain(base[-1:], depth, field="a"), chain(base[-1:], depth + 5, field="b")
        a.apply(raw(*base, *ours))
        b.apply(raw(*base, *theirs))
        wire = Wire(a, b)
        trips.add(wire.sync())
        assert (wire.events(wire.client), wire.events(wire.hub)) == (raw(*ours), raw(*theirs))
        assert_converged(a, b)
    assert len(trips) == 1


@pytest.mark.parametrize("seed", range(20))
def test_exactly_the_missing_events_cross_whatever_the_shapes(seed, monkeypatch):
    monkeypatch.setattr(reconcile, "_TURN_SIZE", [1, 20, 4096][seed % 3])
    monkeypatch.setattr(feed, "PAGE_BYTES", [1, 500][seed % 2])
    rng, nodes = random.Random(seed), [Node() for _ in range(4)]
    held = {node: set() for node in nodes}
    for _ in range(300):
        node = rng.choice(nodes)
        with node.begin() as tx:
            for id in {str(int(rng.paretovariate(0.4)) % 200) for _ in range(rng.randint(1, 3))}:
                (tx.get("notes", id) or tx.create("notes", id=id))["x"] = rng.random()
        held[node].update(map(bytes, tx.events))
        if rng.random() < 0.1:
            other = rng.choice(nodes)
            other.apply(sorted(held[node]))
            held[other] |= held[node]
    a, b = nodes[:2]
    wire = Wire(a, b)
    wire.sync()
    assert sorted(wire.events(wire.client)) == sorted(held[a] - held[b])
    assert sorted(wire.events(wire.hub)) == sorted(held[b] - held[a])
    assert_converged(a, b)


def test_a_catch_up_never_shows_part_of_a_transaction(new_node, monkeypatch):
    monkeypatch.setattr(feed, "PAGE_BYTES", 1)
    a, b = new_node(), new_node()
    b.apply(fill(a, 5))
    for number in range(20):
        with a.begin() as tx:
            for id in "01234":
                tx.edit("notes", id)["x"] = -number
    wire, seen = Wire(a, b), set()
    while frames := wire.take(wire.client) or (wire.carry(wire.hub) and wire.take(wire.client)):
        for frame in frames:
            wire.hub.receive(frame, 0)
            seen.add(tuple(note["x"] for note in b.fetch("notes")))
    assert seen == {(0, 1, 2, 3, 4), *[(-number,) * 5 for number in range(20)]}


def test_a_commit_crosses_each_link_of_a_mesh_at_most_once_each_way_and_is_not_echoed():
    nodes = [Node() for _ in range(5)]
    wires = [Wire(a, b).settle() for a, b in combinations(nodes, 2)]
    create(nodes[0], "n", {"x": 1})
    for _ in range(5):
        busy = sum(wire.carry(side) for wire in wires for side in (wire.client, wire.hub))
    assert busy == 0
    assert_converged(*nodes)
    assert max(len(wire.events(side)) for wire in wires for side in wire.sent) == 1
    assert [wire.events(wire.hub) for wire in wires[:4]] == [[]] * 4


def test_commits_made_during_reconciliation_arrive(new_node):
    a, b = new_node(), new_node()
    fill(a, 300)
    fill(b, 300, start=200)
    wire = Wire(a, b)
    for number in range(12):
        update(a if number % 2 else b, "250", {str(number): number})
        wire.carry(wire.hub if number % 2 else wire.client)
    wire.settle()
    assert_converged(a, b)


def test_nothing_is_acknowledged_that_was_not_stored(new_node):
    a, b = new_node(), new_node()
    wire = Wire(a, b).settle()
    spy_on(b).before_write.append(fail)
    create(a, "n")
    wire.settle()
    assert isinstance(wire.hub.error, StorageError)
    assert messages.Ack not in map(type, wire.sent[wire.hub])
    assert "fire" not in str(wire.client.error)
    Wire(a, b).sync()
    assert_converged(a, b)


def test_a_lost_reply_and_a_second_connection_converge_and_fall_silent(new_node):
    a, b = new_node(), new_node()
    old = Wire(a, b).settle()
    create(a, "n", {"x": 1})
    old.carry(old.client)
    assert old.take(old.hub)
    new = Wire(a, b)
    update(a, "n", {"x": 2})
    create(b, "m")
    for wire in (new, old, new, old):
        wire.settle()
    assert_converged(a, b)
    assert not any(side.poll(0) for wire in (old, new) for side in wire.sent)


def test_a_peer_that_does_not_read_costs_one_window_and_is_then_reconciled(monkeypatch):
    monkeypatch.setattr(feed, "MAX_LAG", 100)
    hub, slow = Node(), Node()
    wire, frames, events = Wire(slow, hub).settle(), [], []
    for number in range(600):
        events += create(hub, str(number), {"x": random.Random(number).randbytes(10_000)})
        frames += wire.take(wire.hub)
    assert sum(map(len, frames)) < feed.WINDOW_BYTES + feed.PAGE_BYTES
    slow.apply(events[:-1])
    for frame in frames:
        wire.client.receive(frame, 0)
    before = len(wire.events(wire.hub))
    wire.settle()
    assert len(wire.events(wire.hub)) == before + 1
    assert_converged(hub, slow)


@pytest.mark.parametrize("forgetful", ["client", "hub"])
def test_a_peer_that_holds_less_than_it_seemed_to_is_reconciled_again(forgetful):
    a, b = Node(), Node()
    wire = Wire(a, b).settle()
    sender, session = (a, wire.client) if forgetful == "hub" else (b, wire.hub)
    create(sender, "n", {"x": 1})
    wire.take(session)
    wire.inject(session, messages.Ack(1))
    update(sender, "n", {"x": 2})
    wire.sync()
    assert_converged(a, b)
    assert wire.client.refusals.count == wire.hub.refusals.count == 0


def test_a_bad_transaction_is_refused_by_name_and_the_link_goes_on():
    hub = Node()
    wire = Wire(Node(), hub).settle()
    bad = forge([], {"counter": {"n": "x"}}, "bad")
    half = forge([], {"lww": {"x": 1}}, "half", number=2, size=2)
    wire.inject(wire.hub, messages.Events([*raw(bad, half), b"junk", write([], "good", x=1).data]))
    wire.take(wire.hub)
    [ack] = [message for message in wire.sent[wire.hub] if type(message) is messages.Ack]
    assert {bad.id, half.id} < {refused.ids for refused in ack.refused}
    assert (contents(hub), wire.hub.error) == ({("notes", "good"): {"x": 1}}, None)


@pytest.mark.parametrize(
    ("message", "error"),
    [
        (messages.Hello("anabranch", (2, 3)), VersionError),
        (messages.Hello("other", (1,)), ProtocolError),
        (messages.Events([write([], x=1).data]), ProtocolError),
        (messages.Hello("anabranch", (1,), "x" * 20_000), ProtocolError),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_bad_greeting_ends_the_session_and_the_peer_hears_why(message, error):
    hub = Node()
    wire = Wire(Node(), hub)
    wire.inject(wire.hub, message)
    wire.carry(wire.hub)
    assert (type(wire.hub.error), type(wire.client.error), contents(hub)) == (error, error, {})


def test_a_newer_peer_that_still_speaks_this_version_is_served():
    wire = Wire(Node(), Node())
    wire.take(wire.client)
    wire.inject(wire.hub, messages.Hello("anabranch", (1, 2), None, ("something new",)))
    assert wire.sync() >= 0


def test_an_idle_link_lives_and_a_silent_one_ends_after_three_heartbeats():
    wire = Wire(Node(), Node(), heartbeat=5).settle()
    for wire.now in range(101):
        wire.settle()
    assert wire.client.error is None
    while wire.client.error is None:
        wire.now = wire.client.deadline
        wire.take(wire.client)
    assert (wire.now, type(wire.client.error)) == (115, SyncTimeoutError)


def test_a_long_message_on_a_slow_line_keeps_the_link_alive():
    a, b = Node(), Node()
    wire = Wire(a, b, heartbeat=5).settle()
    create(a, "n", {"blob": random.Random(0).randbytes(5_000_000)})
    line = wire.take(wire.client)
    while line:
        wire.now += 3
        wire.hub.receive(line.pop(0), wire.now)
        wire.carry(wire.hub)
        wire.client.tick(wire.now)
    assert (wire.now > 30, wire.client.error) == (True, None)
    assert_converged(a, b)
