"""A database that crashes, restarts, goes back in time, or does not answer a commit."""

import socket
import threading
from contextlib import contextmanager, suppress
from select import select

import pytest

from anabranch import StorageError
from tests.helpers import create, eventually

from .server import sql


@contextmanager
def relay(port):
    """Passes bytes on to `port`. After `cut(word)`, the answer to the next request with that word
    is withheld, and the connection is closed."""
    words, ends = [], threading.Event()

    def carry(client):
        with client, socket.create_connection(("127.0.0.1", port)) as server, suppress(OSError):
            other, doomed = {client: server, server: client}, False
            while not ends.is_set():
                for side in select(list(other), [], [], 0.1)[0]:
                    data = side.recv(1 << 16)
                    if not data or (doomed and side is server):
                        return
                    if side is client and words and words[0] in data:
                        doomed = words.pop()
                    other[side].sendall(data)

    def accept():
        while not ends.is_set():
            if select([listener], [], [], 0.1)[0]:
                threading.Thread(target=carry, args=listener.accept()[:1], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=accept, daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1], words.append
        finally:
            ends.set()
            thread.join()


def test_only_a_write_that_cannot_have_been_committed_is_tried_again(server, url, open_node):
    with relay(server.port) as (port, cut):
        node = open_node(url.replace(f":{server.port}/", f":{port}/"))
        cut(b"batch_numbers")
        create(node, "retried")
        live = node.live("notes")
        cut(b"COMMIT")
        with pytest.raises(StorageError, match="may or may not have been stored"):
            create(node, "unconfirmed")
        eventually(lambda: [note.id for note in live.items] == ["retried", "unconfirmed"])
        assert node.check().events == 2
        node.close()


@pytest.mark.parametrize("crash", [False, True])
def test_a_node_fails_while_the_database_is_down_and_then_goes_on(server, url, open_node, crash):
    busy, idle = open_node(url), open_node(url)
    storage = busy._core.replica.storage
    for id in "abc":
        create(busy, id)
    log = storage.log(0, storage.log_end(), 1 << 20)
    live, snapshot = busy.live("notes"), busy.snapshot()
    server.stop(crash=crash)
    try:
        for call in (lambda: create(busy, "lost"), busy.digest, snapshot.collections):
            with pytest.raises(StorageError) as caught:
                call()
            assert server.password not in str(caught.value)
    finally:
        server.start()
    create(idle, "d")  # Its pooled connection is dead, and it has not noticed.
    eventually(lambda: len(live.items) == 4)
    assert storage.log(0, storage.log_end(), 1 << 20)[:-1] == log
    assert busy.check().problems == ()


def test_a_hold_that_loses_its_connection_still_writes(url, open_node):
    node = open_node(url)
    with node._core.replica.storage.hold([("notes", "n")]):
        sql(
            url,
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity"
            " WHERE datname = current_database() AND pid != pg_backend_pid()",
        )
        create(node, "n")
    assert node.check().events == 1


def test_a_database_that_went_back_in_time_is_refused_until_it_is_opened_again(url, open_node):
    node = open_node(url)
    events = create(node, "n")
    storage = node._core.replica.storage
    storage.log_end()
    sql(url, "TRUNCATE entities, events, batches, fingerprints")
    with pytest.raises(StorageError, match="restore"):
        storage.log_end()
    again = open_node(url)
    again.apply(events)
    assert again._core.replica.storage.log_end() == 1
    with pytest.raises(StorageError, match="restore"):
        storage.log_end()
