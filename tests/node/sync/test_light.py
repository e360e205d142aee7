"""Light nodes."""

import random

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from anabranch import (
    AccessError,
    Counter,
    LimitError,
    MissingEventError,
    Node,
    Policy,
    RefusedError,
    Text,
    TrustedSigners,
    ValidationError,
)
from anabranch.node.sync.light import attestation, subscriptions
from anabranch.node.sync.light.answer import AnswerBuilder
from anabranch.proto import messages
from anabranch.proto.ids import Clock
from anabranch.proto.query import Query, encode_query
from tests.forge import chain, raw, write
from tests.helpers import DEADLINE, assert_converged, contents, create, eventually, update
from tests.node.engine.test_merging import random_transaction
from tests.node.spies import Journal, spy_on
from tests.node.sync.wires import Wire

KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
SIGNER = KEY.public_key().public_bytes_raw()


def ids(entities):
    return [entity.id for entity in entities]


def held(node):
    """What a light node holds, without asking anyone."""
    with node.snapshot() as snapshot:
        return {entity.id: dict(entity) for entity in snapshot.fetch("notes")}


def answers(wire):
    return [message for message in wire.sent[wire.hub] if type(message) is messages.Answer]


@pytest.fixture
def hub(new_node):
    hub = new_node()
    for number in range(10):
        create(hub, str(number), {"rank": 0, "body": Text("hi"), "stars": Counter(0)})
        update(hub, str(number), {"rank": number})
    return hub


@pytest.fixture
def light(new_node):
    return new_node(ephemeral=True)


def test_a_light_node_holds_only_what_it_fetches_and_has_that_offline(hub, light):
    with light.connect(hub.serve().url) as link:
        link.wait_synced(DEADLINE)
        assert held(light) == {}
        assert light.fetch("notes", "rank >= ?", 8) == hub.fetch("notes", "rank >= 8")
    assert ids(light.fetch("notes")) == ["8", "9"]
    assert light.check().ok


def test_a_fetch_pages_through_the_peers_result(hub, light):
    light.connect(hub.serve().url)
    first = light.fetch("notes", "ORDER BY rank DESC LIMIT 4")
    second = light.fetch("notes", "ORDER BY rank DESC LIMIT 4", after=first.cursor)
    third = light.fetch("notes", "ORDER BY rank DESC LIMIT 4", after=second[-1])
    assert "".join(ids(first + second + third)) == "9876543210"


def test_a_fetch_answers_from_what_is_held_when_the_peer_is_gone(hub, light):
    with hub.serve() as server:
        light.connect(server.url)
        light.fetch("notes", "rank = 3")
    assert ids(light.fetch("notes")) == ["3"]


def test_a_live_query_follows_the_peer_and_its_window_is_refilled(hub, light):
    link = light.connect(hub.serve().url)
    live = light.live("notes", "ORDER BY rank LIMIT 3")
    assert ids(live.items) == ["0", "1", "2"]
    hub.transact(lambda tx: tx.delete("notes", "0"))
    update(hub, "1", {"rank": 99})
    eventually(lambda: ids(live.items) == ["2", "3", "4"])
    events = update(light, "2", {"rank": 50})
    link.wait_synced(DEADLINE)
    link.wait_stored(events, DEADLINE)  # They have been evicted by now.
    assert ids(live.items) == sorted(held(light)) == ["3", "4", "5"]
    assert hub.get("notes", "2")["rank"] == 50


def test_known_heads_get_nothing_a_bridge_or_a_snapshot(hub, light):
    light.live("notes", "rank < 3")
    Wire(light, hub).sync()
    [change] = update(hub, "1", {"body": "hi there"})
    update(hub, "7", {"rank": -1})
    wire = Wire(light, hub)
    wire.sync()
    [answer] = answers(wire)
    assert [(b.entity, b.events) for b in answer.bridges] == [("1", (change.data,))]
    assert [snapshot.entity for snapshot in answer.snapshots] == ["7"]
    assert held(light) == {e.id: dict(e) for e in hub.fetch("notes", "rank < 3")}


def test_rows_that_left_while_unsubscribed_are_gone_and_nothing_is_deleted(hub, light):
    link = light.connect(hub.serve().url)
    light.live("notes", "rank < 3").close()
    link.wait_synced(DEADLINE)
    update(hub, "0", {"rank": 10})
    hub.transact(lambda tx: tx.delete("notes", "1"))
    link.wait_synced(DEADLINE)
    assert sorted(held(light)) == ["0", "1", "2"]
    digest = hub.digest()
    assert ids(light.live("notes", "rank < 3").items) == ["2"]
    link.wait_synced(DEADLINE)
    assert (sorted(held(light)), hub.digest()) == (["2"], digest)
    assert hub.get("notes", "0")["rank"] == 10


def test_an_id_that_a_light_node_has_seen_deleted_can_be_created_again(hub, light):
    live, wire = light.live("notes"), Wire(light, hub).settle()
    light.transact(lambda tx: tx.delete("notes", "0"))
    wire.settle()
    create(light, "0", {"new": True})
    wire.settle()
    assert hub.get("notes", "0") == live.items[0] == {"new": True}


def test_offline_work_is_pushed_after_a_restart_and_merges_with_the_peers(hub, open_node, tmp_path):
    with Node(tmp_path / "light.db", ephemeral=True) as light, light.live("notes", "rank = 1"):
        light.sync_with(hub)
        for text in ("hi!", "hi!!", "hi!!!"):
            update(light, "1", {"body": text, "stars": len(text)})
        create(light, "new", {"rank": 20})
    update(hub, "1", {"body": "oh hi", "stars": 10})
    light = open_node(tmp_path / "light.db")
    live, wire = light.live("notes", "rank = 1"), Wire(light, hub).settle()
    assert live.items == [hub.get("notes", "1")] == [{"rank": 1, "body": "oh hi!!!", "stars": 15}]
    assert (len(wire.events(wire.client)), hub.get("notes", "new")) == (4, {"rank": 20})
    again = Wire(light, hub).settle()
    assert (again.events(again.client), answers(again)) == ([], [])
    assert light.check().ok


def test_a_restored_peer_gets_a_light_nodes_writes_again(hub, light, new_node):
    backup = new_node()
    backup.sync_with(hub)
    with light.live("notes", "rank = 1"):
        light.sync_with(hub)
    for stars in range(1, 40):
        update(light, "1", {"stars": stars})
    light.sync_with(hub)
    light.sync_with(backup)
    assert_converged(hub, backup)


def test_a_write_on_a_snapshot_from_elsewhere_lands_once_the_peer_has_caught_up(
    hub, light, new_node
):
    with light.live("notes", "rank = 1"):
        light.sync_with(hub)
    update(light, "1", {"stars": 1})
    behind = new_node()
    wire = Wire(light, behind).settle()
    assert (contents(behind), wire.client.refusals.count > 0) == ({}, True)
    behind.sync_with(hub)
    wire.settle()
    assert (behind.get("notes", "1")["stars"], wire.client.refusals.count) == (1, 0)


def test_a_snapshot_never_overwrites_local_work(hub, light):
    class Unwritable(Policy):
        def may_write(self, peer, collection, id):
            return False

    create(light, "1", {"mine": True, "stars": Counter(5)})
    light.live("notes", "rank = 1")
    wire = Wire(light, hub, Unwritable()).settle()
    assert [snapshot.entity for snapshot in answers(wire)[0].snapshots] == ["1"]
    assert held(light) == {"1": {"mine": True, "rank": 1, "body": "hi", "stars": 5}}


def test_a_comparison_fetches_in_batches_resumes_and_stores_only_what_it_used(new_node, light):
    hub, history = new_node(), chain([], 3000)
    hub.apply(raw(*history))
    light.live("notes")
    wire = Wire(light, hub).settle()
    update(light, "n", {"mine": 1})
    hub.apply(write([history[999]], late=True).data)
    wire.carry(wire.hub)
    wire.settle()
    assert held(light) == {"n": {"x": 2999, "mine": 1, "late": True}}
    assert 1 < light.counters["budget_resumes"] < 10
    assert light.check().events == 2001 + 2
    assert light.get("notes", "n").head == hub.get("notes", "n").head


def test_a_first_fetch_reads_no_more_of_a_long_history_than_of_a_short_one(tmp_path):
    def cost(length):
        with Node(tmp_path / f"{length}.db", durability="normal") as hub:
            hub.apply(raw(*chain([], length)))
        with Node(tmp_path / f"{length}.db") as hub, Node(ephemeral=True) as light:
            storage = spy_on(hub)
            live, wire = light.live("notes", "id = 'n'"), Wire(light, hub).settle()
            assert live.items == [{"x": length - 1}]
            assert wire.bytes < 600
            return storage.events_read

    assert cost(100) == cost(100_000) == 1


def long_gap(hub, light, policy, key=KEY):
    live = light.live("notes", "rank = 1")
    light.sync_with(hub)
    for stars in range(1, 301):
        update(hub, "1", {"stars": stars})
    wire = Wire(light, hub, client_policy=policy, signing_key=key).settle()
    assert live.items == [hub.get("notes", "1")]
    return wire


def test_a_trusted_attestation_stands_in_for_a_long_gap(hub, light):
    wire = long_gap(hub, light, TrustedSigners(SIGNER))
    assert (len(answers(wire)[0].attested), wire.client.traffic.events_received) == (1, 0)
    assert light.check().events == 1


@pytest.mark.parametrize("policy", [None, TrustedSigners(bytes(32))], ids=["none", "another"])
def test_without_trust_a_long_gap_is_fetched(hub, light, policy):
    long_gap(hub, light, policy)
    assert light.check().events == 301


@pytest.mark.parametrize("forgery", ["state", "signature", "entity", "known", "head", "signer"])
def test_forged_and_replayed_attestations_fail(hub, light, monkeypatch, forgery):
    honest = AnswerBuilder.part_for
    other = Node()
    create(other, "1", {"rank": 1, "forged": True})
    lie = other._core.replica.storage.record(("notes", "1")).state.dump()

    def dishonest(self, record, known):
        part = honest(self, record, known)
        if type(part) is not messages.StateAndRelation:
            return part
        snapshot = part.snapshot._replace(state=lie)
        signed = {
            "state": part,
            "signature": part._replace(signature=bytes(64)),
            "entity": attestation.attest(snapshot._replace(entity="2"), known, KEY),
            "known": attestation.attest(snapshot, Clock([bytes(32)]), KEY),
            "head": attestation.attest(snapshot._replace(tips=[b"older"]), known, KEY),
            "signer": attestation.attest(snapshot, known, Ed25519PrivateKey.generate()),
        }[forgery]
        return signed._replace(snapshot=snapshot, signer=SIGNER)

    monkeypatch.setattr(AnswerBuilder, "part_for", dishonest)
    long_gap(hub, light, TrustedSigners(SIGNER))
    assert light.counters["attestations_refused"] == 1


@pytest.mark.parametrize("seed", range(6))
def test_a_long_edited_text_comes_as_a_snapshot_that_can_be_edited_further(seed):
    rng, writers = random.Random(seed), [Node() for _ in range(3)]
    for number in range(300):
        with rng.choice(writers).begin() as tx:
            note = tx.get("notes", "n") or tx.create("notes", {"body": Text("a😀b")}, id="n")
            at = rng.randint(0, len(note["body"]))
            delete = rng.randint(0, min(2, len(note["body"]) - at))
            note.text("body").splice(at, delete, rng.choice(["xy", "я", "😀😀", ""]))
        if number % 5 == 0:
            rng.choice(writers).sync_with(rng.choice(writers))
    light = Node(ephemeral=True)
    light.live("notes")
    light.sync_with(writers[0])
    assert (light.counters["snapshots"], light.counters["snapshots_refused"]) == (1, 0)
    update(light, "n", {"body": light.get("notes", "n")["body"][::2]})
    for writer in writers * 2:
        writers[0].sync_with(writer)
    light.sync_with(writers[0])
    assert light.get("notes", "n") == writers[0].get("notes", "n")


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_snapshot_never_breaks_a_light_node(seed, monkeypatch):
    rng, hub = random.Random(seed), Node()
    create(hub, "n", {"x": [1], "body": Text("a😀b"), "stars": Counter(1)})
    for number in range(25):
        update(hub, "n", {"body": "a" + "é😀"[number % 2] * (number % 7) + "b"})
    honest = AnswerBuilder.part_for

    def damaged(self, record, known):
        part = honest(self, record, known)
        state = bytearray(part.state)
        for _ in range(rng.randint(1, 2)):
            state[rng.randrange(len(state))] = rng.choice([0, 1, 0x90, 0xC0, rng.randrange(256)])
        return part._replace(state=bytes(state))

    monkeypatch.setattr(AnswerBuilder, "part_for", damaged)
    refused = 0
    for _ in range(150):
        with Node(ephemeral=True) as light, light.live("notes"):
            light.sync_with(hub)
            if light.counters["snapshots_refused"]:
                refused += 1
                assert light.get("notes", "n") == hub.get("notes", "n")
            update(light, "n", {"x": 2, "body": Text("still writable")})
    assert refused > 50


@pytest.mark.parametrize("hub_knows_it", [False, True])
def test_a_backend_that_cannot_vouch_for_a_snapshot_gets_the_events(hub_knows_it):
    writer, light = Node(backends=[Journal]), Node(ephemeral=True, backends=[Journal])
    hub = Node(backends=[Journal] * hub_knows_it)
    create(writer, "n")
    writer.transact(lambda tx: tx.edit("notes", "n").operate(Journal, "log", "one"))
    hub.sync_with(writer)
    live = light.live("notes")
    light.sync_with(hub)
    assert live.items == [{"log": ["one"]}]


def test_no_snapshot_bridge_or_retrieval_reveals_a_hidden_entity(hub, light):
    class HideOdd(Policy):
        def may_read(self, peer, collection, id):
            return int(id) % 2 == 0

    secret = update(hub, "1", {"rank": -1})[0]
    live, wire = light.live("notes", "ORDER BY rank LIMIT 2"), Wire(light, hub, HideOdd()).settle()
    assert ids(live.items) == ["0", "2"]
    wire.sent[wire.hub].clear()
    known = [messages.Known("1", secret.parents[0]), messages.Known("3", b"")]
    wire.inject(wire.hub, messages.Subscribe(77, "notes", encode_query(Query(limit=2)), known))
    wire.inject(wire.hub, messages.GetEvents(secret.id, 100))
    wire.inject(wire.hub, messages.Ask(secret.id))
    update(hub, "1", {"rank": -2})
    wire.take(wire.hub)
    assert wire.sent[wire.hub] == [messages.Lacks(secret.id), messages.Found((), secret.id)]


def test_a_light_node_never_sees_part_of_a_transaction(hub, light):
    light.live("notes")
    wire = Wire(light, hub).settle()
    for stars in range(1, 20):
        with hub.begin() as tx:
            for id in "012":
                tx.edit("notes", id)["stars"] = stars
        if stars % 3:
            update(light, "1", {"mine": stars})
        wire.carry(wire.hub if stars % 2 else wire.client)
        assert len({light.get("notes", id)["stars"] for id in "012"}) == 1
    wire.settle()
    assert contents(light) == contents(hub)


def test_a_transaction_over_two_queries_is_whole_after_a_reconnect(hub, light):
    for id in "01":
        light.live("notes", "id = ?", id)
    light.sync_with(hub)
    with hub.begin() as tx:
        for id in "01":
            tx.edit("notes", id)["stars"] = 1
    wire = Wire(light, hub)
    wire.carry(wire.hub)
    for frame in wire.take(wire.client):
        wire.hub.receive(frame, 0)
        wire.carry(wire.hub)
    assert [[bridge.entity for bridge in answer.bridges] for answer in answers(wire)] == [
        ["0", "1"]
    ]


def test_an_entity_that_an_open_transaction_has_read_is_not_evicted_under_it(hub, light):
    light.live("notes", "rank = 1")
    wire = Wire(light, hub).settle()
    with light.begin() as tx:
        note = tx.edit("notes", "1")
        update(hub, "1", {"rank": 50})
        wire.settle()
        note.text("body").append("!")
    wire.settle()
    assert hub.get("notes", "1") == {"rank": 50, "body": "hi!", "stars": 0}


def test_loose_events_that_may_lie_inside_a_snapshot_are_not_counted_twice(new_node, light):
    hub = new_node()
    events = create(hub, "n", {"stars": Counter(1)}) + update(hub, "n", {"stars": 2})
    light.live("notes")
    light.sync_with(hub)
    with pytest.raises(MissingEventError):
        light.apply(events + update(hub, "n", {"stars": 3}))
    assert held(light) == {"n": {"stars": 3}}


def test_evict_drops_what_no_live_query_matches_after_pushing_it(hub, light):
    link = light.connect(hub.serve().url)
    light.fetch("notes")
    light.live("notes", "rank < 2")
    update(light, "5", {"stars": 1})
    assert link.evict("notes", DEADLINE) == 8
    assert (sorted(held(light)), len(hub.fetch("notes"))) == (["0", "1"], 10)
    assert light.fetch("notes", "rank = 5")[0]["stars"] == 1


def test_a_result_past_the_limit_is_an_error_and_the_link_goes_on(hub, light, monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_LIGHT_ENTITIES", 5)
    link = light.connect(hub.serve().url)
    with pytest.raises(LimitError, match="narrow"):
        light.fetch("notes")
    assert (len(light.fetch("notes", "LIMIT 5")), link.status.last_error) == (5, None)


def test_a_database_keeps_its_role(open_node, tmp_path):
    create(open_node(tmp_path / "full.db"), "n")
    with pytest.raises(ValidationError, match="full node"):
        Node(tmp_path / "full.db", ephemeral=True)
    Node(tmp_path / "light.db", ephemeral=True).close()
    with pytest.raises(ValidationError, match="light"):
        open_node(tmp_path / "light.db").serve()
    for keep in (Node.mirror, Node.backup):
        with pytest.raises(ValidationError, match="whole history"):
            keep(open_node(ephemeral=True), tmp_path / "copy")
    with pytest.raises(AccessError, match="two light nodes"):
        open_node(ephemeral=True).sync_with(open_node(ephemeral=True))


@pytest.mark.parametrize("ephemeral", [False, True])
def test_refused_work_can_be_discarded_and_writing_goes_on(hub, new_node, ephemeral):
    class NoSecrets(Policy):
        def may_write(self, peer, collection, id):
            return id != "secret"

    client = new_node(ephemeral=ephemeral)
    link = client.connect(hub.serve(policy=NoSecrets()).url)
    live = client.live("notes")
    link.wait_synced(DEADLINE)
    update(client, "1", {"body": "hi, kept"})
    with client.begin() as tx:
        tx.edit("notes", "1").text("body").append(", refused")
        tx.create("notes", id="secret")
    later = update(client, "1", {"stars": 7})
    update(client, "2", {"stars": 2})
    with pytest.raises(RefusedError):
        link.wait_synced(DEADLINE)
    assert link.discard_refused(DEADLINE) == tx.events + later
    assert link.wait_synced(DEADLINE).refusals == ()
    assert live.items == hub.fetch("notes")
    assert (client.get("notes", "1")["body"], hub.get("notes", "2")["stars"]) == ("hi, kept", 2)

    again = update(client, "1", {"body": "hi, kept, and more"})
    link.wait_synced(DEADLINE)
    assert_converged(hub, client)
    hub.apply(tx.events + later)
    assert again[0].writer != later[0].writer
    assert sorted(hub.get("notes", "1")["body"]) == sorted("hi, kept, and more, refused")


@pytest.mark.parametrize("seed", range(30))
def test_light_nodes_on_two_hubs_converge_on_their_queries_under_random_work(new_node, seed):
    rng, hubs = random.Random(seed), [new_node(), new_node()]
    lights = [new_node(ephemeral=True) for _ in range(2)]
    query = rng.choice(["title IS NULL", "ORDER BY stars DESC LIMIT 2", None])
    lives = [light.live("notes", query) for light in lights]
    pairs = [tuple(hubs), (lights[0], hubs[0]), (lights[1], hubs[1]), (lights[1], hubs[0])]
    wires, events = [Wire(*pair) for pair in pairs], []
    for _ in range(150):
        if rng.random() < 0.3:
            events += random_transaction(rng.choice(hubs + lights), rng)
        at = rng.randrange(len(wires))
        if rng.random() < 0.05:
            wires[at].client.close()
            wires[at] = Wire(*pairs[at])
        for _ in range(rng.randrange(5)):
            wires[at].carry(rng.choice([wires[at].client, wires[at].hub]))
    while sum(wire.carry(side) for wire in wires for side in wire.sent):
        pass
    assert [side.error for wire in wires for side in wire.sent] == [None] * 8
    everything = Node()
    everything.apply(events)
    assert_converged(everything, *hubs)
    assert [live.items for live in lives] == [everything.fetch("notes", query)] * 2
    assert all(light.check().ok for light in lights)
