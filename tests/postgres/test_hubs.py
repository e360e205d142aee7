"""Hub processes on one database, as a load balancer and its clients see them."""

import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from anabranch import Counter, Node, Text
from tests.helpers import DEADLINE, assert_converged, contents, create, eventually

from .hubs import Hub

HUBS, CLIENTS, SHARED = 3, 30, ["a", "b", "c", "d"]


def test_a_hub_reports_its_health_and_stops_cleanly(server, url, open_node, tmp_path):
    log = tmp_path / "hub.log"
    with Hub(url, log, "-vv") as hub:
        client = open_node()
        link = client.connect(hub.url)
        link.wait_stored(create(client, "before"), DEADLINE)
        assert hub.health() == 200
        server.stop()
        try:
            assert hub.health() == 503
            events = create(client, "during")
            eventually(lambda: link.status.last_error)
            assert link.status.state != "synced"
        finally:
            server.start()
        assert hub.health() == 200
        link.wait_stored(events, DEADLINE)
        hub.process.send_signal(signal.SIGTERM)
        assert hub.process.wait(DEADLINE) == 0
    assert_converged(client, open_node(url))
    assert server.password not in log.read_text() + str(link.status.last_error)
    assert "Traceback" not in log.read_text()


def test_three_hubs_and_thirty_clients_outlast_kills_and_restarts(server, url, open_node, tmp_path):
    log, stop = tmp_path / "hubs.log", threading.Event()
    acknowledged = [[] for _ in range(CLIENTS)]
    clients = [open_node() for _ in range(CLIENTS)]

    def write(number):
        rng, node, done = random.Random(number), clients[number], acknowledged[number]
        while not stop.is_set():
            with node.begin() as tx:
                for id in rng.sample(SHARED, 2):
                    note = tx.edit("notes", id)
                    note.increment("count")
                    note["last"] = number
                note.text("body").insert(0, f"<{number}.{len(done)}>")
            links[number].wait_stored(tx, 3 * DEADLINE)
            done.append(tx.events)
            stop.wait(rng.uniform(0, 1))

    def progress(hub_numbers):
        """Wait until each of these hubs has acknowledged some more."""
        for at in hub_numbers:
            goal = sum(map(len, acknowledged[at::HUBS])) + 5
            eventually(lambda at=at, goal=goal: sum(map(len, acknowledged[at::HUBS])) >= goal)

    for id in SHARED:
        events = create(clients[0], id, {"count": Counter(0), "body": Text("")})
        for client in clients[1:]:
            client.apply(events)

    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(CLIENTS))
        hubs = [stack.push(Hub(url, log)) for _ in range(HUBS)]
        list(threads.map(Hub.start, hubs))
        links = [
            stack.enter_context(node.connect(hubs[at % HUBS].url))
            for at, node in enumerate(clients)
        ]
        stack.callback(stop.set)
        writers = [threads.submit(write, number) for number in range(CLIENTS)]
        progress([0, 1, 2])

        hubs[0].kill()
        progress([1, 2])
        hubs[0].start()
        progress([0])

        server.stop(crash=True)
        server.start()
        progress([0, 1, 2])

        # With no hub left, no client can make good a write that was acknowledged but not stored.
        server.stop(crash=True)
        for hub in hubs:
            hub.kill()
        server.start()
        promised = {e.id for done in acknowledged for events in done.copy() for e in events}
        with Node(url) as database:
            assert {e.id for e in database._core.replica.storage.events(promised)} == promised
        for hub in hubs:
            hub.start()
        progress([0, 1, 2])

        stop.set()
        for writer in writers:
            writer.result(3 * DEADLINE)
        database = open_node(url)
        digest = database.digest()
        eventually(lambda: all(client.digest() == digest for client in clients))

    assert_converged(database, clients[0])
    assert all(contents(client) == contents(clients[0]) for client in clients)
    notes = database.fetch("notes")
    assert sum(note["count"] for note in notes) == 2 * sum(map(len, acknowledged))
    marks = "".join(note["body"] for note in notes)[1:-1].split("><")
    expected = [f"{at}.{n}" for at, done in enumerate(acknowledged) for n in range(len(done))]
    assert sorted(marks) == sorted(expected)
    assert "Traceback" not in log.read_text() and server.password not in log.read_text()
