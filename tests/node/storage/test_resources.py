"""The size of the WAL, waits for locks, descriptors and the settings behind durability."""

import gc
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import apsw
import pytest

from anabranch import AnabranchError, Node
from anabranch.node.storage.opening import open_storage
from anabranch.node.storage.sqlite import SqliteStorage
from anabranch.node.storage.sqlite import wait as sqlite_wait
from anabranch.node.storage.sqlite import wal as sqlite_wal
from anabranch.node.storage.storage import Watermark
from anabranch.proto.limits import MIB
from tests.helpers import DEADLINE
from tests.node.test_interruptions import interrupt

from .files import add, ids_in, linux_only, names, process


@pytest.fixture
def db(tmp_path):
    Node(tmp_path / "a.db").close()
    return tmp_path / "a.db"


def write_megabytes(storage, count):
    """Returns the greatest size of the WAL."""
    sizes = []
    for _ in range(count):
        storage.set_watermark("a", Watermark(0, os.urandom(MIB)))
        sizes.append(os.path.getsize(f"{storage.path}-wal"))
    return max(sizes)


def test_the_wal_stays_bounded_under_readers_that_leave_no_gap(db):
    stop, reading = threading.Event(), threading.Event()

    def read():
        current = storage.snapshot()
        current.__enter__()
        reading.set()
        while not stop.wait(0.005):
            previous, current = current, storage.snapshot()
            current.__enter__()
            previous.__exit__(None, None, None)
        current.__exit__(None, None, None)

    with closing(SqliteStorage(db, durable=False)) as storage, ThreadPoolExecutor(1) as pool:
        reader = pool.submit(read)
        try:
            assert reading.wait(DEADLINE)
            assert write_megabytes(storage, 50) < 24 * MIB
        finally:
            stop.set()
        reader.result()


def test_no_writer_waits_for_a_long_snapshot_and_the_wal_shrinks_after_it(db, monkeypatch):
    with closing(SqliteStorage(db, durable=False)) as storage:
        with storage.snapshot(), monkeypatch.context() as patch:
            patch.setattr(sqlite_wal, "wait_until", lambda *_: pytest.fail("the writer waited"))
            assert write_megabytes(storage, 20) > 20 * MIB
        write_megabytes(storage, 1)
        assert write_megabytes(storage, 2) <= 8 * MIB


def test_a_long_snapshot_of_another_node_is_waited_for_once_for_each_doubling(db, monkeypatch):
    waits = []
    monkeypatch.setattr(sqlite_wal, "wait_until", lambda succeeds, _: waits.append(1) or succeeds())
    with closing(SqliteStorage(db, durable=False)) as storage, Node(db) as node, node.snapshot():
        write_megabytes(storage, 24)
    assert len(waits) == 2


LOCKS = {
    "writing": "BEGIN IMMEDIATE",
    "opening": "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE",
    "changing to WAL": "PRAGMA journal_mode = DELETE; BEGIN; SELECT * FROM events",
}


@pytest.mark.parametrize("during", LOCKS)
def test_ctrl_c_ends_a_wait_for_a_lock(during, db, monkeypatch):
    monkeypatch.setattr(sqlite_wait, "pause", lambda *_: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with closing(apsw.Connection(str(db))) as other:
            other.execute(LOCKS[during]).fetchall()
            with pytest.raises(KeyboardInterrupt), Node(db) as node:
                add(node, "a")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert ids_in(db) == []


def test_closing_ends_another_threads_wait_for_a_lock(db, monkeypatch):
    waiting, pause = threading.Event(), sqlite_wait.pause
    monkeypatch.setattr(sqlite_wait, "pause", lambda *args: waiting.set() or pause(*args))
    monkeypatch.setattr(sqlite_wait, "BUSY_SECONDS", 10**6)
    storage = SqliteStorage(db)
    with ThreadPoolExecutor(2) as pool, closing(SqliteStorage(db)) as other, other.hold():
        write = pool.submit(storage.set_watermark, "a", Watermark(1))
        assert waiting.wait(DEADLINE)
        storage.check_health()
        pool.submit(storage.close).result(DEADLINE)
        assert isinstance(write.exception(), AnabranchError)


def test_an_interrupted_commit_keeps_no_lock(db, open_node, monkeypatch):
    monkeypatch.setattr(sqlite_wait, "BUSY_SECONDS", 0)
    node, other = open_node(db, durability="normal"), open_node(db, durability="normal")
    gc.collect()  # A finaliser would swallow an interruption.
    files, at = ("sqlite/writable.py", "sqlite/guard.py", "sqlite/handle.py"), 1
    while interrupt(lambda: node.transact(lambda tx: tx.create("c")), files, at):
        at += 1
        add(other, f"other{at}")
    assert at > 10


@linux_only
def test_running_out_of_descriptors_is_a_storage_error_that_passes(db):
    with process(db.parent) as run:
        run("node = Node('a.db'); add('a'); Node('b.db').close()")
        run("import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))")
        run("taken = [os.dup(0) for _ in range(41 - len(os.listdir('/proc/self/fd')))]")
        run("add('b'); node.snapshot().__enter__()", "Too many open files")
        for _ in range(5):
            run("Node('b.db')", "StorageError")
            run("os.close(taken.pop())")
        run("[os.close(each) for each in taken]; Node('b.db').close(); answer = ids()", "'b']")


@linux_only
def test_nodes_that_come_and_go_leave_no_descriptor_or_file(db):
    def descriptors():
        links = (os.path.realpath(entry) for entry in os.scandir("/proc/self/fd"))
        return sum(link.startswith(str(db)) for link in links)

    with Node(db):
        counts = [Node(db).close() or descriptors() for _ in range(10)]
    assert counts[-1] == counts[1]
    assert (descriptors(), names(db.parent)) == (0, ["a.db"])


@pytest.mark.parametrize(("durability", "synchronous"), [("full", 2), ("normal", 1)])
def test_the_durability_settings_are_those_of_the_manual(durability, synchronous, db):
    expected = {
        "journal_mode": "wal",
        "synchronous": synchronous,
        "fullfsync": durability == "full",
        "checkpoint_fullfsync": True,
    }
    with closing(open_storage(db, durability)) as storage:
        assert {name: storage._pool.writer.pragma(name) for name in expected} == expected
