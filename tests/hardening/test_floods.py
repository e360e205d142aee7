"""Input that is cheap to send and meant to be dear to take, under caps on memory and CPU time."""

import gc
import logging
import zlib
from functools import partial
from itertools import count

import msgpack
import pytest

from anabranch import InvalidEventError, LimitError, Node, ProtocolError, ReadOnly
from anabranch.backends.text.yrs_update import writer_client
from anabranch.node.engine.inbox import Inbox
from anabranch.proto import messages as wire
from anabranch.proto.limits import MAX_EVENT_BYTES, MAX_FRAME_PAYLOAD, MAX_NAME_BYTES, MIB
from tests.backends.text_tools import insertion
from tests.helpers import assert_converged, create, update

from .forge import WRITER, Stage, Stranger, capped, forge, id_of, long

SCALES = [1, pytest.param(10, marks=long)]


def send_msgpack_bombs():
    size = MAX_EVENT_BYTES - 100
    array = b"\xdd" + (size // 2).to_bytes(4)
    bombs = [
        lambda: b"\xdc\xd6\xd8" * 18_000,  # Each header alone is plausible for the length.
        lambda: b"\xdc\x01\xf4" * 170,
        lambda: b"\xde\xff\xff\xa0" * 100_000,
        lambda: b"\xdd\xff\xff\xff\xff",
        lambda: b"\xc6\xff\xff\xff\xff",
        lambda: b"\xc9\xff\xff\xff\xff\x01",
        lambda: array * 1000 + bytes(size // 2),
        lambda: array + b"\x80" * (size // 2),
        lambda: b"\x91" * 1_000_000 + b"\0",
        lambda: b"\x81\xa0" * 1_000_000 + b"\0",
        lambda: msgpack.packb([msgpack.ExtType(1, array * 1000 + bytes(size // 2))]),
        lambda: msgpack.packb([msgpack.ExtType(1, b"\x91" * 1_000_000)]),
    ]
    with Node() as node:
        for bomb in bombs:
            with pytest.raises(InvalidEventError):
                node.apply(bomb())
            for stage in (Stage.GREETING, Stage.LIVE):
                stranger = Stranger(node, stage)
                stranger.send(bomb())
                assert isinstance(stranger.session.error, ProtocolError)


def test_msgpack_bombs_are_refused_before_anything_is_allocated():
    capped(send_msgpack_bombs, megabytes=200)


def fail_many_sessions():
    gc.disable()  # Large bytes do not count towards a collection, so none may be needed.
    with Node() as node:
        for _ in range(30):
            Stranger(node).send(b"\xc1" * 10 * MIB)


def test_a_failed_session_lets_go_of_the_message_that_failed_it():
    capped(fail_many_sessions, megabytes=200)


def send_deflate_bombs():
    deflater = zlib.compressobj(9, zlib.DEFLATED, -15)
    megabyte = deflater.compress(bytes(MIB)) + deflater.flush(zlib.Z_FULL_FLUSH)
    one_frame = b"\2" + megabyte * 240 + deflater.flush()
    assert len(one_frame) <= MAX_FRAME_PAYLOAD
    endless = b"\3" + zlib.compress(bytes(MAX_FRAME_PAYLOAD), 9, -15)
    with Node() as node:
        for stage, frame, frames in (
            (Stage.GREETING, one_frame, 1),
            (Stage.GREETING, endless, 1),
            (Stage.LIVE, one_frame, 1),
            (Stage.LIVE, endless, 4000),
        ):
            session = Stranger(node, stage).session
            for _ in range(frames):
                session.receive(frame, 0)
            assert isinstance(session.error, ProtocolError)


def test_deflate_bombs_are_refused():
    capped(send_deflate_bombs, megabytes=220)


def orphan(n, parents=1):
    missing = [id_of(b"%d %d" % (n, at)) for at in range(parents)]
    return forge(str(n), {"lww": {"f": bytes(20_000)}}, parents=missing, generation=2)


def part(n):
    return forge(str(n), {"lww": {"f": bytes(20_000)}}, tx=(WRITER, n // 100, 101))


FLOODS = {"orphans": orphan, "many parents": partial(orphan, parents=50), "parts": part}


def flood_the_inbox(kind):
    """Unbounded, the flood would take 400 MB."""
    with Node() as node, Node() as peer:
        inbox = Inbox(node._core.replica, capacity=20 * MIB)
        with pytest.raises(LimitError, match="deliver them again"):
            inbox.apply(map(FLOODS[kind], range(10_000)))
        assert 0 < inbox._room.events < 1000
        for event in (create(peer, "honest") + update(peer, "honest", {"f": 1}))[::-1]:
            inbox.deliver([event])
        assert_converged(node, peer)


@pytest.mark.parametrize("kind", FLOODS)
def test_a_flood_of_events_that_must_wait_is_bounded_and_blocks_nobody(kind):
    capped(flood_the_inbox, kind, megabytes=250)


def flood_a_link_with_orphans():
    with Node() as node:
        stranger = Stranger(node)
        for start in range(0, 10_000, 100):
            refused = stranger.push(*map(orphan, range(start, start + 100)))
            assert [each.code for each in refused] == ["orphan"] * 100
        assert node.apply([]).waiting == 0


def test_a_link_keeps_no_orphans():
    capped(flood_a_link_with_orphans, megabytes=200)


def merge_tips(tips, path):
    events = [forge("n", {"lww": {"f": n}, "counter": {"c": 1}}) for n in range(tips)]
    winner = events.index(max(events, key=id_of))
    with Node(path, durability="normal") as a, Node() as b:
        a.apply(events[: tips * 2 // 3])
        b.apply(events[tips // 3 : -20])
        for event in events[-20:]:
            b.apply(event)
        a.sync_with(b)
        note = a.get("notes", "n")
        assert (len(note.head), dict(note)) == (tips, {"f": winner, "c": tips})
        b.apply(update(a, "n", {"f": "merged"}))
        assert len(b.get("notes", "n").head) == 1
        assert_converged(a, b)


@pytest.mark.parametrize("scale", SCALES)
def test_thousands_of_tips_merge_exactly(scale, tmp_path):
    capped(merge_tips, 5000 * scale, str(tmp_path / "db"), seconds=20 * scale)


def apply_a_chain_backwards(depth):
    events = [forge()]
    for generation in range(2, depth + 1):
        parents = [id_of(events[-1])]
        events.append(forge("n", {"counter": {"c": 1}}, parents=parents, generation=generation))
    with Node() as node:
        for event in reversed(events):
            node.apply(event)
        assert node.get("notes", "n") == {"c": depth - 1}


def test_a_long_chain_delivered_backwards_takes_linear_time():
    capped(apply_a_chain_backwards, 20_000, seconds=20)


def name_many_backends(backends):
    with Node() as node:
        assert node.apply(forge("n", {str(n): {"f": 0} for n in range(backends)})).stored == 1


@pytest.mark.parametrize("scale", SCALES)
def test_an_event_with_very_many_unknown_backends_takes_linear_time(scale):
    capped(name_many_backends, 70_000 * scale, megabytes=200 * scale, seconds=10 * scale)


def edit_many_text_fields(fields):
    operation = insertion(writer_client(WRITER), 0, None, None, "x")
    with Node() as node:
        node.apply(forge("n", {"text": dict.fromkeys(map(str, range(fields)), operation)}))
        assert list(node.get("notes", "n").values()) == ["x"] * fields


def test_an_event_with_very_many_text_fields_keeps_few_documents_alive():
    capped(edit_many_text_fields, 60_000, megabytes=200)


def reader_of(node, stage):
    logging.getLogger("anabranch").setLevel(logging.ERROR)
    return Stranger(node, stage, policy=ReadOnly())


def ask_again_and_again(kind, copies):
    with Node() as node:
        with node.begin() as tx:
            for n in range(3000):
                tx.create("notes", id=str(n))
        [first, *_] = [event for n in range(3000) for event in update(node, "0", {"n": n})]
        root = node._core.replica.storage.record(first.key).root
        part = {
            "listings": wire.Listing("", [wire.Entry(bytes(32), b"")]),
            "ranges": wire.Range("a", 0, b""),
            "haves": wire.Have(root, 3, ids=first.id),
        }[kind]
        reader_of(node, Stage.RECONCILING).say(
            wire.Reconcile(False, False, **{kind: [part] * copies})
        )
        assert node.check().problems == ()


@pytest.mark.parametrize(
    ("kind", "copies"), [("listings", 4000), ("haves", 4000), ("ranges", 10**5)]
)
def test_a_reader_cannot_multiply_the_work_of_one_turn_by_repeating_itself(kind, copies):
    capped(ask_again_and_again, kind, copies, seconds=8)


def ask_about_every_range():
    with Node() as node:
        ranges = [wire.Range(f"{n:05x}0", 0, b"") for n in range(200_000)]
        reader_of(node, Stage.RECONCILING).say(wire.Reconcile(False, False, ranges))


def list_long_roots():
    roots = (n.to_bytes(2000) for n in count())
    with Node() as node:
        reader = reader_of(node, Stage.RECONCILING)
        for _ in range(15):
            entries = [wire.Entry(next(roots), b"") for _ in range(16_000)]
            reader.say(wire.Reconcile(False, True, listings=[wire.Listing("0", entries)]))


def earn_refusals_and_never_read_them():
    name = "\0" * MAX_NAME_BYTES
    with Node() as node:
        reader = reader_of(node, Stage.LIVE)
        for _ in range(60):
            reader.send(wire.Events([forge(name, collection=name)] * 1000))
        reader.hear()
        assert node.collections() == []


@pytest.mark.parametrize(
    "attack", [ask_about_every_range, list_long_roots, earn_refusals_and_never_read_them]
)
def test_a_reader_cannot_balloon_a_node(attack):
    capped(attack, megabytes=350)
