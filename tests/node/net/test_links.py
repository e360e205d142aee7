"""Links and servers, over real sockets."""

import asyncio
import http.client
import random
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
import trio
from websockets.sync.client import connect
from websockets.sync.server import serve

from anabranch import ClosedError, Node, SyncError, SyncTimeoutError, ValidationError
from anabranch.proto import messages
from anabranch.proto.frames import to_frames
from tests.helpers import DEADLINE, assert_converged, contents, create, eventually, update
from tests.node.spies import spy_on
from tests.node.sync.wires import Proxy


def port_of(server):
    return urlsplit(server.url).port


def test_changes_are_pushed_and_relayed_both_ways_along_a_line(new_node):
    nodes = [new_node() for _ in range(4)]
    for left, right in pairwise(nodes):
        right.connect(left.serve().url).wait_synced(DEADLINE)
    create(nodes[0], "down")
    create(nodes[-1], "up")
    eventually(lambda: all(len(contents(node)) == 2 for node in nodes))
    assert_converged(*nodes)


def test_wait_synced_covers_what_either_side_committed_just_before(new_node):
    hub, client = new_node(), new_node()
    link = client.connect(hub.serve().url)
    for number in range(30):
        create(hub, f"h{number}")
        create(client, f"c{number}")
        link.wait_synced(DEADLINE)
        assert hub.digest() == client.digest()


def test_a_serving_process_pushes_what_another_process_commits(open_node, tmp_path):
    hub, client = open_node(tmp_path / "hub.db"), open_node()
    client.connect(hub.serve(heartbeat=600).url, heartbeat=600).wait_synced(DEADLINE)
    script = (
        "import sys, anabranch\n"
        "with anabranch.Node(sys.argv[1]) as node, node.begin() as tx:\n"
        "    tx.create('notes', {'x': 1}, id='n')"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "hub.db"], check=True)
    assert eventually(lambda: client.get("notes", "n")) == {"x": 1}


def test_a_hub_restored_from_a_backup_gets_the_write_again(open_node, tmp_path):
    client = open_node(tmp_path / "client.db")
    with Node(tmp_path / "hub.db") as hub:
        client.apply(create(hub, "n", {"x": 1}))
    shutil.copy(tmp_path / "hub.db", tmp_path / "backup.db")
    with Node(tmp_path / "hub.db") as hub:
        server = hub.serve()
        link = client.connect(server.url)
        link.wait_stored(update(client, "n", {"x": 2}), DEADLINE)
        assert hub.get("notes", "n") == {"x": 2}
    restored = open_node(shutil.copy(tmp_path / "backup.db", tmp_path / "hub.db"))
    assert restored.get("notes", "n") == {"x": 1}
    restored.serve(port=port_of(server))
    eventually(lambda: restored.get("notes", "n") == {"x": 2})


def test_a_commit_made_while_the_peer_was_down_arrives_after_both_restart(open_node, tmp_path):
    with Node(tmp_path / "client.db") as client:
        with Node(tmp_path / "hub.db") as hub:
            server = hub.serve()
            link = client.connect(server.url)
            link.wait_synced(DEADLINE)
        eventually(lambda: link.status.state == "disconnected")
        create(client, "n", {"x": 1})
        assert link.status.pending == 1
    link = open_node(tmp_path / "client.db").connect(server.url)
    assert link.status.pending == 1
    hub = open_node(tmp_path / "hub.db")
    hub.serve(port=port_of(server))
    assert eventually(lambda: hub.get("notes", "n")) == {"x": 1}
    eventually(lambda: (link.status.state, link.status.pending) == ("synced", 0))


def test_a_link_reconnects_beside_a_socket_that_lost_its_replies(open_node):
    hub, client = open_node(), open_node()
    server = hub.serve(heartbeat=600)
    with Proxy(server.url) as proxy:
        link = client.connect(proxy.url, heartbeat=0.2)
        link.wait_synced(DEADLINE)
        proxy.swallow(only_replies=True)
        link.wait_stored(create(client, "n", {"x": 1}), DEADLINE)
        assert proxy.connections > 1
        create(hub, "m")
        sent = link.wait_synced(DEADLINE).events_sent
        assert link.wait_synced(DEADLINE).events_sent == sent
    assert_converged(hub, client)


def test_a_backlog_and_a_transaction_larger_than_a_frame_sync(new_node):
    hub, client, rng = new_node(), new_node(), random.Random(8)
    for number in range(300):
        create(hub, f"h{number}", {"blob": rng.randbytes(10_000)})
    with client.begin() as tx:
        for size in (15_000_000, 3_000_000, 1):
            tx.create("notes", {"blob": rng.randbytes(size)})
    client.connect(hub.serve().url).wait_synced(DEADLINE)
    assert_converged(hub, client)


def test_a_connection_that_swallows_everything_is_reported_and_replaced(open_node):
    hub, client = open_node(), open_node()
    server = hub.serve(heartbeat=0.2)
    with Proxy(server.url) as proxy:
        link = client.connect(proxy.url, heartbeat=0.2)
        link.wait_synced(DEADLINE)
        proxy.swallow()
        create(client, "n")
        eventually(lambda: "silent" in (link.status.last_error or ""))
        eventually(lambda: hub.get("notes", "n") and len(server.links) == 1)


def test_a_peer_that_is_busy_storing_is_not_taken_for_dead(open_node, tmp_path):
    hub, client = open_node(tmp_path / "hub.db"), open_node()
    link = client.connect(hub.serve(heartbeat=0.05).url, heartbeat=2)
    link.wait_synced(DEADLINE)
    storage, stalled, heard = spy_on(hub), threading.Event(), threading.Event()
    storage.before_write.append(lambda: stalled.set() or heard.wait(DEADLINE))
    events = create(client, "n")
    assert stalled.wait(DEADLINE)
    before = link.status.bytes_received
    eventually(lambda: link.status.bytes_received > before + 20)
    heard.set()
    link.wait_stored(events, DEADLINE)


@contextmanager
def greeted(url):
    """A bare socket that has asked for everything, and that reads only when it is told to."""
    everything = messages.Reconcile(False, False, [], [messages.Listing("", [])])
    with connect(url, proxy=None, max_queue=1, close_timeout=0) as peer:
        for message in (messages.Hello("anabranch", (1,)), everything):
            peer.recv(DEADLINE)  # The hub's Hello, and then its opening turn.
            peer.send(*to_frames(messages.encode_message(message)))
        yield peer


def test_peers_that_break_or_stop_reading_hold_nobody_up(open_node):
    hub, client, rng = open_node(), open_node(), random.Random(10)
    create(hub, "first")
    server = hub.serve(heartbeat=600)
    link = client.connect(server.url)
    with greeted(server.url), greeted(server.url) as breaking:
        eventually(lambda: [status.events_sent for status in server.links] == [1] * 3)
        for number in range(400):
            create(hub, str(number), {"blob": rng.randbytes(50_000)})
            if number == 5:
                breaking.socket.shutdown(socket.SHUT_RDWR)
        link.wait_synced(DEADLINE)
        assert client.digest() == hub.digest()
        eventually(lambda: len(server.links) == 2)
        stalled = max(server.links, key=lambda status: status.pending)
        assert stalled.pending == 401
        assert stalled.bytes_sent < 1_500_000


@pytest.mark.parametrize("trouble", ["unread frames", "a full socket"])
def test_a_link_that_ends_with_either_direction_backed_up_dials_again(open_node, trouble):
    client, calls, over = open_node(), [], threading.Event()
    create(client, "n", {"blob": random.Random(0).randbytes(15_000_000)})
    opening = messages.Reconcile(True, False, [messages.Range("", 0, b"")])
    script = [messages.Hello("anabranch", (1,)), opening]
    if trouble == "unread frames":
        script = [messages.Goodbye("failure", "no")] + [messages.Pong()] * 50

    def misbehave(peer):
        calls.append(peer)
        frames = [frame for m in script for frame in to_frames(messages.encode_message(m))]
        peer.socket.sendall(b"".join(bytes((0x82, len(frame))) + frame for frame in frames))
        over.wait(DEADLINE)

    with serve(misbehave, "127.0.0.1", 0, max_queue=1, close_timeout=0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            client.connect(f"ws://127.0.0.1:{server.socket.getsockname()[1]}", heartbeat=0.2)
            eventually(lambda: len(calls) > 1)
        finally:
            over.set()
            client.close()


def test_connections_past_the_limit_are_turned_away_until_there_is_room(open_node):
    url = open_node().serve(max_connections=1).url
    first = open_node().connect(url)
    first.wait_synced(DEADLINE)
    second = open_node().connect(url)
    eventually(lambda: second.status.last_error)
    first.close()
    assert second.wait_synced(DEADLINE).state == "synced"


def test_a_caller_that_never_greets_is_dropped(open_node):
    server = open_node().serve(heartbeat=0.05)
    with connect(server.url, proxy=None) as mute:
        assert b"silent" in list(mute)[-1]


@pytest.mark.parametrize("junk", ["text", b"\0junk", bytes(300_000)], ids=len)
def test_junk_ends_one_connection_and_not_the_server(open_node, junk):
    url = open_node().serve().url
    with connect(url, proxy=None) as peer:
        peer.send(junk)
        eventually(lambda: peer.state.name == "CLOSED")
    open_node().connect(url).wait_synced(DEADLINE)


def test_a_timeout_names_the_cause_and_closing_ends_a_wait(open_node):
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        link = open_node().connect(f"ws://127.0.0.1:{unlistening.getsockname()[1]}")
        eventually(lambda: link.status.last_error)
        with pytest.raises(SyncTimeoutError, match="refused"):
            link.wait_synced(0)
        threading.Timer(0.05, link.close).start()
        with pytest.raises(ClosedError):
            link.wait_synced()
    assert link.status.state == "closed"


@pytest.mark.parametrize("url", ["", "http://a", "ws://", "ws://a:b", "ws://u:secret@a", 5, "a:1"])
def test_a_bad_url_is_refused_at_once(open_node, url):
    with pytest.raises(ValidationError) as raised:
        open_node().connect(url)
    assert "secret" not in str(raised.value)


def test_a_port_that_is_taken_is_an_error_at_once(open_node):
    with pytest.raises(SyncError, match="in use"):
        open_node().serve(port=port_of(open_node().serve()))


def test_closing_a_node_ends_its_threads_and_frees_its_port(tmp_path):
    before = set(threading.enumerate())
    with Node(tmp_path / "a.db") as hub, Node() as client:
        server = hub.serve()
        client.connect(server.url).wait_synced(DEADLINE)
    assert [t for t in set(threading.enumerate()) - before if "anabranch" in t.name] == []
    socket.create_server(("127.0.0.1", port_of(server))).close()


def test_the_health_endpoint_follows_the_database(open_node):
    hub = open_node()
    port = port_of(hub.serve())

    def health():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=DEADLINE)
        connection.request("GET", "/healthz")
        with connection.getresponse() as response:
            return response.status

    assert health() == 200
    hub._core.replica.storage.close()
    assert health() == 503


def test_counters_and_status_account_for_the_traffic(open_node):
    hub, client = open_node(), open_node()
    create(hub, "n", {"x": 1})
    create(client, "n", {"x": 2})
    status = client.connect(hub.serve().url).wait_synced(DEADLINE)
    assert (status.events_sent, status.events_received, status.pending) == (1, 1, 0)
    assert client.counters["DivergedSince"] == 1
    assert client.counters["bytes_received"] == status.bytes_received > 0


@pytest.mark.parametrize(
    "run", [trio.run, lambda main: asyncio.run(main())], ids=["trio", "asyncio"]
)
def test_serving_connecting_and_waiting_can_be_awaited(new_node, run):
    hub, client = new_node(), new_node()

    async def main():
        async with await hub.serve_async(token="t") as server:
            link = await client.connect_async(server.url, token="t")
            create(hub, "theirs")
            await link.wait_stored_async(create(client, "ours"), DEADLINE)
            await link.wait_synced_async(DEADLINE)
        with pytest.raises(SyncTimeoutError):
            await link.wait_synced_async(0.01)
        await link.aclose()

    run(main)
    assert_converged(hub, client)


def test_links_run_in_the_callers_nursery_and_end_with_it(new_node):
    hub, client = new_node(), new_node()
    create(hub, "n")

    async def main():
        async with trio.open_nursery() as nursery:
            server = await hub.serve_async(nursery=nursery)
            link = await client.connect_async(server.url, nursery=nursery)
            await link.wait_synced_async(DEADLINE)
            with pytest.raises(SyncError, match="await"):
                link.wait_synced()
            nursery.cancel_scope.cancel()
        return link

    assert trio.run(main).status.state == "closed"
    assert hub._core._thread is None
    assert_converged(hub, client)
