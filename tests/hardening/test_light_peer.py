"""Both ends of a light link, when the other end says anything."""

import logging
from collections import Counter as Tally
from contextlib import suppress
from random import Random

import msgpack
import pytest

from anabranch import AnabranchError, Node, ReadOnly
from anabranch.node.query.reads import selector_of
from anabranch.node.sync.session import Session
from anabranch.proto import messages as wire
from anabranch.proto.event import decode_event, root_id
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.limits import MIB
from anabranch.proto.query import encode_query
from tests.helpers import create, update

from .forge import Stage, Stranger, capped
from .mutate import EFFORT, mutate, mutate_value
from .test_fuzz import history, seeded_node

QUERIES = [
    encode_query(selector_of("notes", text, ()).query)
    for text in (
        None,
        "stars > 0 OR NOT title = 'b' ORDER BY stars DESC, body LIMIT 2",
        "title IN ('b', 1) AND to.k != stars",
    )
]


def light_message(random, events):
    def some(make):
        return [make() for _ in range(random.choice([0, 1, 1, 3]))]

    def ids():
        known = [*(event.id for event in events), root_id(events[0].key), bytes(32)]
        return b"".join(some(lambda: random.choice(known)))

    def perhaps_damaged(data):
        return mutate(random, data) if random.random() < 0.3 else data

    def entity():
        return random.choice(["n", "n", "m", "0", "absent"])

    def subscribe():
        known = some(lambda: wire.Known(entity(), ids()))
        cursor = random.choice([None] * 6 + ["", "AAAA", "\0"])
        query = perhaps_damaged(random.choice(QUERIES))
        return wire.Subscribe(random.randrange(3), "notes", query, known, cursor)

    return random.choice(
        [
            *[subscribe] * 4,
            lambda: wire.Unsubscribe(random.randrange(3)),
            lambda: wire.Dropped(some(lambda: wire.Held("notes", entity(), ids()))),
            lambda: wire.Ask(ids()),
            lambda: wire.GetEvents(ids(), random.choice([0, 2, 2**63 - 1])),
            lambda: wire.Events(some(lambda: perhaps_damaged(random.choice(events).data))),
        ]
    )()


def fuzz_host(rounds, path):
    logging.getLogger("anabranch").setLevel(logging.ERROR)
    random, heard = Random(0), Tally()
    with seeded_node(3, path) as node:
        events = [decode_event(data) for data in history()]
        node.apply(events)
        events += [event for n in range(5) for event in create(node, str(n), {"stars": n})]
        for turn in range(rounds):
            stranger = Stranger(node, Stage.LIGHT)
            for _ in range(10):
                data = wire.encode_message(light_message(random, events))
                replies = stranger.say(mutate(random, data) if random.random() < 0.2 else data)
                heard.update(map(type, replies))
                if wire.Answer in map(type, replies):
                    stranger.send(wire.Taken())
                if random.random() < 0.02:
                    update(node, "0", {"stars": turn % 3})
        assert min(heard[kind] for kind in (wire.Answer, wire.Found, wire.Lacks)) > rounds / 10
        assert node.check().problems == ()


@pytest.mark.parametrize("storage", ["memory", "sqlite"])
def test_no_message_of_a_light_peer_makes_a_session_fail_inside(storage, tmp_path):
    path = str(tmp_path / "db") if storage == "sqlite" else None
    capped(fuzz_host, 400 * EFFORT, path, seconds=30 * EFFORT)


def fuzz_guest(rounds):
    """Damage what a full node answers. The light one must stay able to read and write."""
    logging.getLogger("anabranch").setLevel(logging.ERROR)
    random, samples, outcomes = Random(0), history(), Tally()

    def talk(damage):
        for _ in range(12):
            for frame in guest.poll(0):
                host.receive(frame, 0)
            for frame in host.poll(0):
                data = Reassembler().add(frame, MIB)
                if damage and type(wire.decode_message(data)) in (wire.Answer, wire.Found):
                    parts = msgpack.unpackb(data)
                    at = random.choice([at for at, part in enumerate(parts) if part])
                    parts[at] = mutate_value(random, parts[at])
                    data = msgpack.packb(parts)
                for piece in to_frames(data):
                    guest.receive(piece, 0)

    def edit():
        with suppress(AnabranchError):
            update(light, "n", {"body": "hé llo there", "stars": 7})

    for _ in range(rounds):
        with (
            seeded_node(3) as full,
            Node(ephemeral=True, clock=lambda: 0, entropy=Random(4).randbytes) as light,
        ):
            full.apply(samples)
            for n in range(random.choice([0, 20])):  # Enough for the text to be a whole document.
                update(full, "n", {"body": f"hé😀 {n} wo😁rld"})
            light._role.follow(selector_of("notes", None, ()), None)
            host = Session(full._role, leads=True, now=0, heartbeat=None)
            guest = Session(light._role, leads=False, now=0, heartbeat=None)
            early = random.random() < 0.7
            talk(damage=early)
            edit()
            update(full, "n", {"title": "later"})
            talk(damage=not early)
            edit()
            light.check()
            outcomes[
                bool(light._replica.storage.record(("notes", "n")).head), bool(guest.error)
            ] += 1
    assert min(outcomes[True, False], outcomes[False, True]) > rounds / 50


def test_no_answer_makes_a_light_node_fail_inside():
    capped(fuzz_guest, 300 * EFFORT, seconds=30 * EFFORT)


def subscribe_and_never_read(field):
    bulk = {"query": bytes(8 * MIB), "cursor": "x" * 8 * MIB, "collection": "x" * 8 * MIB}
    bulk["known"] = [wire.Known("n", bulk["query"])]
    with Node() as node:
        reader = Stranger(node, Stage.LIGHT, policy=ReadOnly())
        for number in range(50):
            reader.send(
                wire.Subscribe(number, "notes", QUERIES[0])._replace(**{field: bulk[field]})
            )


@pytest.mark.parametrize("field", ["query", "cursor", "collection", "known"])
def test_a_light_reader_cannot_pile_up_large_subscriptions(field):
    capped(subscribe_and_never_read, field, megabytes=350)


def claim_wide_heads():
    head = b"".join(n.to_bytes(32) for n in range(50_000))
    with Node() as node:
        reader = Stranger(node, Stage.LIGHT, policy=ReadOnly())
        for number in range(100):
            known = [wire.Known(str(number), head)]
            if reader.say(wire.Subscribe(0, "notes", QUERIES[0], known)):
                reader.send(wire.Taken())


def test_a_light_reader_cannot_pile_up_heads_that_it_claims_to_hold():
    capped(claim_wide_heads, megabytes=350)
