"""Each stated limit, just inside and just outside, under caps on memory and CPU time.

What is inside must commit, sync and pass `check`. What is outside must be refused, whether it is
committed here or arrives from elsewhere.
"""

import resource
import socket
from contextlib import ExitStack
from functools import partial
from itertools import count
from urllib.parse import urlsplit

import pytest

from anabranch import InvalidEventError, LimitError, Node, ProtocolError, ReadOnly, Ref
from anabranch.proto import limits
from anabranch.proto import messages as wire
from anabranch.proto.query import Query, encode_query
from tests.helpers import DEADLINE, create

from .forge import WRITER, Stage, Stranger, capped, forge, id_of, long


def commit(node, entities):
    with node.begin(timeout=None) as tx:
        for id, fields in entities.items():
            tx.create("notes", fields, id=id)
    return tx.events


def straddle(make, limit):
    """`make(n)` gives the entities of a transaction whose measure is `n`."""
    with Node() as node:
        empty = node.digest()
        outside = make(limit + 1)
        with pytest.raises(LimitError):
            commit(node, outside)
        tx = (WRITER, 1, len(outside))
        with pytest.raises((InvalidEventError, LimitError)):
            node.apply(
                forge(id, {"lww": fields} if fields else {}, tx=tx)
                for id, fields in outside.items()
            )
        assert node.digest() == empty
        del outside
    with Node(clock=lambda: 0) as node, Node() as peer:
        events = len(commit(node, make(limit)))
        peer.sync_with(node)
        report = peer.check()
        assert (peer.digest(), report.events, report.problems) == (node.digest(), events, ())


def name_bytes(limit):
    def name(size):
        return "é" * (size // 2) + "x" * (size % 2)

    straddle(lambda n: {name(n): {}}, limit)
    straddle(lambda n: {"n": {name(n): 1}}, limit)
    with Node() as node:
        create(node, "n", {"to": Ref(name(limit), name(limit))}, collection=name(limit))
        assert node.apply(forge("n", {name(limit): {"f": 1}})).stored == 1
        with pytest.raises(LimitError):
            create(node, "n", collection=name(limit + 1))
        for data in (forge(collection=name(limit + 1)), forge("n", {name(limit + 1): {"f": 1}})):
            with pytest.raises(InvalidEventError):
                node.apply(data)


def depth(limit):
    def nested(levels):
        return (
            0 if not levels else [nested(levels - 1)] if levels % 2 else {"k": nested(levels - 1)}
        )

    straddle(lambda n: {"n": {"f": nested(n)}}, limit)


def filling(ids, size):
    """Entities whose events take `size` bytes together."""
    bare = len(forge(ids[0], {"lww": {"f": bytes(2**16)}}, tx=(WRITER, 1, 1))) - 2**16
    share, rest = divmod(size - bare * len(ids), len(ids))
    return {id: {"f": bytes(share + rest * (id == ids[0]))} for id in ids}


def event_bytes(limit):
    straddle(lambda n: filling("a", n), limit)


def event_items(limit):
    straddle(lambda n: {"n": {"f": [None] * (n - 1)}}, limit)


def transaction_events(limit):
    straddle(lambda n: {str(id): {} for id in range(n)}, limit)


def transaction_bytes(limit):
    straddle(lambda n: filling("abcde", n), limit)


def transaction_items(limit):
    straddle(lambda n: {str(at): {"f": [None] * ((n + at) // 5 - 1)} for at in range(5)}, limit)


def waiting_weight(limit):
    # Items weigh more than they take here, so the room fills without the memory being used.
    value, size = [None] * 100_000, 100_000 * 65
    orphans = (
        forge(str(n), {"lww": {"f": value}}, parents=[id_of(b"")], generation=2) for n in count()
    )
    with Node() as node:
        inside = limit // size
        assert node.apply(next(orphans) for _ in range(inside)).waiting == inside
        with pytest.raises(LimitError, match="too many events wait"):
            node.apply(next(orphans))
        assert node.apply([]).waiting < inside


def batch_weight(limit):
    for events, batches in ((15, 1), (17, 2)):
        with Node() as node:
            seen = []
            node._core.replica.observers.add(seen.append)
            node.apply(forge(str(n), {"lww": {"f": bytes(limit // 16)}}) for n in range(events))
            assert len(seen) == batches


def padded(message, size):
    """The bytes of `message` with one more field, which a reader ignores, to make up `size`."""
    fields = (wire.CODES[type(message)], *message)
    excess = len(wire.pack((*fields, bytes(size)))) - size
    data = wire.pack((*fields, bytes(size - excess)))
    assert len(data) == size
    return data


def straddle_session(stage, send, limit):
    with Node() as node:
        for size, error in ((limit, type(None)), (limit + 1, ProtocolError)):
            stranger = Stranger(node, stage)
            send(stranger, size)
            assert type(stranger.session.error) is error


def frame_payload(limit):
    def send(stranger, size):
        stranger.session.receive(b"\0" + padded(wire.Ping(), size), 0)

    straddle_session(Stage.LIVE, send, limit)


def message_bytes(limit):
    straddle_session(Stage.LIVE, lambda peer, size: peer.send(padded(wire.Ping(), size)), limit)


def hello_bytes(limit):
    hello = wire.Hello(wire.PROTOCOL_NAME, [wire.PROTOCOL_VERSION])
    straddle_session(Stage.GREETING, lambda peer, size: peer.send(padded(hello, size)), limit)


def pending_answers(limit):
    def send(stranger, size):
        entries = [wire.Entry(n.to_bytes(32), b"") for n in range(size)]
        stranger.send(wire.Reconcile(False, True, listings=[wire.Listing("0", entries)]))

    straddle_session(Stage.RECONCILING, send, limit)


def turn_parts(limit):
    def send(stranger, size):
        stranger.send(
            wire.Reconcile(False, True, [wire.Range(f"{n:04x}", 0, b"") for n in range(size)])
        )

    straddle_session(Stage.RECONCILING, send, limit)


def reason(limit):
    with Node() as node:
        stranger = Stranger(node, policy=ReadOnly())
        [short], [cut] = (stranger.push(forge(id)) for id in ("n", "n" * limit))
        assert short.reason.endswith("is not allowed")
        assert len(cut.reason) == limit


def unreported_bytes(limit):
    with Node() as node:
        stranger = Stranger(node, policy=ReadOnly())
        event = forge("😀" * 256)
        [refused] = stranger.push(event)
        inside = limit // (100 + len(refused.ids) + len(refused.reason.encode()))

        def earn(refusals):
            for start in range(0, refusals, 1000):
                stranger.send(wire.Events([event] * min(1000, refusals - start)))

        earn(inside)
        [ack] = stranger.hear()
        assert len(ack.refused) == inside
        assert len(wire.encode_message(ack)) <= limits.MAX_MESSAGE_BYTES
        earn(inside + 1)
        assert type(stranger.session.error) is ProtocolError


def refused_ids(limit):
    for named, kept in ((limit - 2, 2), (limit - 1, 1)):  # The transaction itself counts as one.
        with Node() as node:
            stranger = Stranger(node)
            create(node, "n")
            stranger.hear()
            wide = wire.Refused(b"".join(n.to_bytes(32) for n in range(named)), "access", "no")
            stranger.send(wire.Ack(1, [wide, wire.Refused(bytes(32), "access", "no")]))
            refusals = stranger.session.refusals
            assert (refusals.count, len(refusals.kept)) == (2, kept)


def everything(number, known=()):
    return wire.Subscribe(number, "notes", encode_query(Query()), known)


def subscriptions(limit):
    def send(stranger, size):
        for number in range(size):
            stranger.send(everything(number))
        stranger.hear()

    straddle_session(Stage.LIGHT, send, limit)


def asked_ids(limit):
    for ask in (wire.Ask, partial(wire.GetEvents, ahead=0)):

        def send(stranger, size, ask=ask):
            stranger.say(ask(b"".join(n.to_bytes(32) for n in range(size))))

        straddle_session(Stage.LIGHT, send, limit)


def light_entities(limit):
    with Node() as node:
        create(node, "0")
        for size, failures in ((limit, 0), (limit + 1, 1)):
            known = [wire.Known(str(n), b"") for n in range(size)]
            [answer] = Stranger(node, Stage.LIGHT).say(everything(0, known))
            assert len(answer.failures) == failures


def allow_files(files):
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (files, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )


def call(server):
    return socket.create_connection(("127.0.0.1", urlsplit(server.url).port), DEADLINE)


def connections(limit):
    allow_files(3 * limit)
    with Node() as hub, Node() as node:
        server = hub.serve(heartbeat=DEADLINE)
        for _ in range(limit):
            node.connect(server.url, heartbeat=DEADLINE).wait_synced(DEADLINE)
        with call(server) as extra:
            assert extra.recv(1) == b""
        assert len(server.links) == limit


def handshakes(limit):
    allow_files(3 * limit)
    request = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with Node() as hub, ExitStack() as stack:
        server = hub.serve()
        silent = [stack.enter_context(call(server)) for _ in range(limit - 1)]
        with call(server) as last:
            last.sendall(request)
            assert last.recv(12) == b"HTTP/1.1 200"
        silent.append(stack.enter_context(call(server)))
        extra = stack.enter_context(call(server))
        extra.sendall(request)
        extra.settimeout(0.3)
        with pytest.raises(TimeoutError):
            extra.recv(12)
        silent[0].close()
        extra.settimeout(DEADLINE)
        assert extra.recv(12) == b"HTTP/1.1 200"


TRIALS = {
    "MAX_NAME_BYTES": (name_bytes, 200),
    "MAX_DEPTH": (depth, 200),
    "MAX_EVENT_BYTES": (event_bytes, 400),
    "MAX_EVENT_ITEMS": (event_items, 300),
    "MAX_TRANSACTION_EVENTS": (transaction_events, 2000),
    "MAX_TRANSACTION_BYTES": (transaction_bytes, 800),
    "MAX_TRANSACTION_ITEMS": (transaction_items, 500),
    "MAX_WAITING_WEIGHT": (waiting_weight, 400),
    "BATCH_WEIGHT": (batch_weight, 200),
    "MAX_FRAME_PAYLOAD": (frame_payload, 200),
    "MAX_MESSAGE_BYTES": (message_bytes, 500),
    "MAX_HELLO_BYTES": (hello_bytes, 200),
    "MAX_PENDING_ANSWERS": (pending_answers, 900),
    "MAX_TURN_PARTS": (turn_parts, 200),
    "MAX_REASON": (reason, 200),
    "MAX_UNREPORTED_BYTES": (unreported_bytes, 700),
    "MAX_SUBSCRIPTIONS": (subscriptions, 200),
    "MAX_ASKED_IDS": (asked_ids, 200),
    "MAX_LIGHT_ENTITIES": (light_entities, 500),
    "MAX_REFUSED_IDS": (refused_ids, 400),
    "MAX_CONNECTIONS": (connections, 1500),
    "MAX_HANDSHAKES": (handshakes, 400),
}
"""For each limit, its trial and the megabytes that both ends together may take."""

SLOW = {
    "MAX_TRANSACTION_EVENTS",
    "MAX_TRANSACTION_ITEMS",
    "MAX_WAITING_WEIGHT",
    "MAX_PENDING_ANSWERS",
    "MAX_UNREPORTED_BYTES",
    "MAX_LIGHT_ENTITIES",
    "MAX_REFUSED_IDS",
    "MAX_CONNECTIONS",
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[long] * (n in SLOW)) for n in TRIALS])
def test_a_limit_holds_exactly(name):
    trial, megabytes = TRIALS[name]
    capped(trial, getattr(limits, name), megabytes=megabytes, seconds=150 if name in SLOW else 30)
