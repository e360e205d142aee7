"""Damaged events, frames and messages: a typed error or a sound database, and nothing else.

Each fuzzer runs in a process of its own, where a crash, a hang or a balloon shows.
"""

import logging
from collections import Counter as Tally
from datetime import UTC, datetime
from random import Random

import pytest

from anabranch import AnabranchError, Counter, Node, ProtocolError, Ref, Text
from anabranch.node.sync.session import Session
from anabranch.proto import messages as wire
from anabranch.proto.event import decode_event, load_event, root_id
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.values import normalise, same_value
from tests.helpers import assert_converged, contents, create, update

from .forge import Stage, Stranger, capped
from .mutate import EFFORT, mutate, mutate_bytes


def seeded_node(seed, location=None):
    return Node(location, durability="normal", clock=lambda: 0, entropy=Random(seed).randbytes)


def history():
    """The same events every time, with every backend, a merge, a deletion and a wide commit."""
    with seeded_node(1) as a, seeded_node(2) as b:
        rich = {"at": datetime(2020, 1, 2, tzinfo=UTC), "to": [Ref("a", "b"), {"k": [1.5, b"x"]}]}
        events = create(a, "n", {"body": Text("hé😀llo"), "stars": Counter(1), **rich})
        b.apply(events)
        events += update(a, "n", {"body": "hé😀 wo😁rld", "stars": 5})
        events += update(b, "n", {"body": "llo!", "title": "b"})
        a.apply(events)
        with a.begin() as tx:
            del tx.edit("notes", "n")["title"]
            tx.create("notes", {"title": "x" * 600}, id="m")
        events += tx.events
        with a.begin() as tx:
            tx.delete("notes", "m")
        return [event.data for event in events + tx.events]


def fuzz_event_decoder(rounds):
    random, samples, accepted = Random(0), history(), 0
    for _ in range(rounds):
        data = mutate(random, random.choice(samples))
        try:
            event = decode_event(data)
        except AnabranchError:
            continue
        accepted += 1
        assert event[:9] == load_event(event.id, data)[:9], data
        for fields in event.operations.values():
            assert all(same_value(normalise(value), value) for value in fields.values()), data
    assert rounds / 50 < accepted < rounds / 2


def fuzz_frames(rounds):
    random, refused = Random(0), 0
    samples = [next(to_frames(message)) for message in (b"\x91\x02", b"".join(history()))]
    for _ in range(rounds):
        frames = Reassembler()
        try:
            for _ in range(3):
                message = frames.add(mutate_bytes(random, random.choice(samples)), 3000)
                if message is not None:
                    assert 0 < len(message) <= 3000
                    wire.decode_message(message)
        except ProtocolError:
            refused += 1
    assert refused > rounds / 2


def fuzz_apply(rounds):
    """One damaged event among sound ones, at the place in the history that it was made for."""
    random, samples, outcomes = Random(0), history(), Tally()
    for _ in range(rounds):
        at = random.randrange(len(samples))
        data = mutate(random, samples[at])
        with seeded_node(3) as node, seeded_node(4) as peer:
            node.apply(samples[:at])
            before = node.digest(), repr(contents(node))
            try:
                outcomes[node.apply(data).stored > 0] += 1
            except AnabranchError:
                outcomes["refused"] += 1
                assert (node.digest(), repr(contents(node))) == before, data
                continue
            peer.sync_with(node)
            assert (peer.digest(), repr(contents(peer))) == (node.digest(), repr(contents(node)))
            assert node.check().problems == (), data
            for entity in node.fetch("notes"):
                peer.apply(update(node, entity.id, {"body": "still writable"}))
    assert min(outcomes[kind] for kind in (True, False, "refused")) > rounds / 100


def plausible_message(random, events):
    """A well-formed message about entities and events that the node may really hold."""

    def some(make):
        return [make() for _ in range(random.choice([0, 0, 1, 1, 3]))]

    def ids():
        known = [event.id for event in events] + [root(), random.randbytes(32)]
        return b"".join(some(lambda: random.choice(known)))

    def root():
        return root_id(random.choice([*events[:9], *events]).key)

    def prefix():
        return root().hex()[: random.choice([0, 1, 2, 3, 4, 16, 63, 64])]

    def count():
        return random.choice([0, 1, 1, 2, 3, 9, 2**63 - 1])

    def reconcile():
        return wire.Reconcile(
            random.random() < 0.1,
            random.random() < 0.2,
            some(lambda: wire.Range(prefix(), count(), random.randbytes(16))),
            some(lambda: wire.Listing(prefix(), some(lambda: wire.Entry(root(), ids())))),
            some(lambda: wire.Have(root(), random.randint(1, 3), count(), ids(), ids())),
        )

    def damaged():
        data = random.choice(events).data
        return mutate(random, data) if random.random() < 0.5 else data

    return random.choice(
        [
            *[reconcile] * 6,
            *[lambda: wire.Events(some(damaged), count())] * 4,
            lambda: wire.Ack(count(), some(lambda: wire.Refused(ids(), "invalid", "\x1b[2J"))),
            lambda: wire.Hello(wire.PROTOCOL_NAME, some(count), random.choice([None, "token"])),
            lambda: wire.Goodbye(random.choice(["access", "other"]), "\x1b[2J"),
            lambda: wire.Flush(count()),
            lambda: wire.Flushed(count()),
            *[wire.Ping, wire.Pong, wire.Restart],
        ]
    )()


def fuzz_session(rounds, stage, path):
    logging.getLogger("anabranch").setLevel(logging.ERROR)
    random, survived = Random(stage), 0
    with seeded_node(3, path) as node:
        events = [decode_event(data) for data in history()]
        node.apply(events)
        events += [event for n in range(30) for event in create(node, str(n))]
        before = {event.id for event in events}
        for _ in range(rounds):
            stranger = Stranger(node, Stage(stage), leads=random.random() < 0.5)
            for _ in range(12):
                data = wire.encode_message(plausible_message(random, events))
                stranger.send(mutate(random, data) if random.random() < 0.3 else data)
                if random.random() < 0.9:
                    stranger.hear()
                if stranger.session.error:
                    assert str(stranger.session.error).isprintable()
                    break
                survived += 1
        assert survived > rounds / 200
        assert len(node._core.replica.storage.events(before)) == len(before)
        assert node.check().problems == ()


def fuzz_conversation(rounds):
    """Damage one message of a real sync. An undisturbed one afterwards must put it right."""
    logging.getLogger("anabranch").setLevel(logging.ERROR)
    random, samples = Random(0), history()
    for _ in range(rounds):
        with seeded_node(3) as a, seeded_node(4) as b:
            for node in (a, b):
                node.apply(samples[:3])
                for n in range(12):
                    update(node, "n", {"n": n})
                    create(node, str(random.randrange(10**9)))
            ends = [Session(n._role, leads=n is a, now=0, heartbeat=None) for n in (a, b)]
            ends[0].barrier.ask()
            countdown, quiet = random.randrange(14), 0
            for turn in range(200):
                frames = ends[turn % 2].poll(0)
                for frame in frames:
                    message = Reassembler().add(frame, 2**20)
                    countdown -= 1
                    for piece in to_frames(mutate(random, message) if countdown == -1 else message):
                        ends[1 - turn % 2].receive(piece, 0)
                quiet = 0 if frames else quiet + 1
                if quiet == 2:
                    break
            assert quiet == 2, "the sessions never fell silent"
            a.sync_with(b)
            assert_converged(a, b)


@pytest.mark.parametrize(
    ("fuzzer", "rounds"),
    [
        (fuzz_event_decoder, 40_000),
        (fuzz_frames, 20_000),
        (fuzz_apply, 3000),
        (fuzz_conversation, 200),
    ],
)
def test_damaged_bytes_are_refused_or_harmless(fuzzer, rounds):
    capped(fuzzer, rounds * EFFORT, seconds=30 * EFFORT)


@pytest.mark.parametrize("storage", ["memory", "sqlite"])
@pytest.mark.parametrize("stage", ["greeting", "reconciling", "live"])
def test_no_message_in_any_phase_makes_a_session_fail_inside(stage, storage, tmp_path):
    path = str(tmp_path / "db") if storage == "sqlite" else None
    capped(fuzz_session, 1000 * EFFORT, stage, path, seconds=30 * EFFORT)
