"""Reading a database needs no write access, and leaves no trace."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from anabranch import Node

from .files import add, ids_in, linux_only, names, process

pytestmark = linux_only


@pytest.fixture
def db():
    with tempfile.TemporaryDirectory() as folder:  # Other users cannot enter pytest's.
        with Node(path := Path(folder, "a #?%.db")) as node:
            add(node, "a")
        yield path


@contextmanager
def reader_of(db, folder_mode=0o555, preload=None):
    """A process that opens the database without write access, which its owner then has again."""
    with process(db.parent) as run:
        run("with Node() as node: add('a'); ids()")  # Later it may be unable to import.
        if preload:
            os.chmod(preload, 0o777)
            first = os.path.join(preload, "first")
            run(f"with Node() as node: node.backup({first!r}); node.mirror({first!r} + '.jsonl')")
        run("if os.geteuid() == 0: os.setuid(65534)")
        for path in db.parent.iterdir():
            path.chmod(0o444)
        db.parent.chmod(folder_mode)
        run(f"node = Node({str(db)!r})")
        for path in (db.parent, *db.parent.iterdir()):
            path.chmod(0o755)
        yield run


def test_a_read_only_database_can_be_backed_up_and_mirrored(db):
    with tempfile.TemporaryDirectory() as out, reader_of(db, preload=out) as run:
        run(f"node.backup({out!r} + '/copy.db'); node.mirror({out!r} + '/m.jsonl').close()")
        with Node() as fresh, Node(Path(out, "copy.db")) as copy:
            fresh.mirror(Path(out, "m.jsonl")).close()
            assert len(fresh.collections()) == 1 and fresh.digest() == copy.digest()


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.mark.parametrize("folder_mode", [0o555, 0o777])
@pytest.mark.parametrize("left", [(), ("-wal",), ("-wal", "-shm")])
def test_a_reader_sees_every_commit_and_changes_nothing(left, folder_mode, db):
    with process(db.parent) as run:
        run(f"node = Node({db.name!r}); add('b')" + ("" if left else "; node.close()"))
    if left == ("-wal",):
        os.unlink(f"{db}-shm")
    before = contents(db.parent)
    with reader_of(db, folder_mode) as run:
        run("answer = ids(), node.check().ok", "(['a', 'b'], True)")
        run("add('c')", "is read-only")
        run("node._core.replica.storage.check_health(); node.close()")
    assert contents(db.parent) == before


def test_a_reader_follows_writers_that_come_and_go(db):
    with reader_of(db) as run:
        run("storage = node._core.replica.storage; answer = storage.wait_for_others(0)", "False")
        with Node(db) as node:
            add(node, "b")
        assert names(db.parent) == [db.name]
        run("answer = storage.wait_for_others(0), ids()", "(True, ['a', 'b'])")
        with Node(db) as node:
            for id in "cd":
                add(node, id)
                run("answer = storage.wait_for_others(0), ids()[-1]", f"(True, '{id}')")


def test_a_snapshot_outlasts_a_writer_that_arrives_meanwhile(db):
    with reader_of(db) as run:
        run("held = node.snapshot(); snapshot = held.__enter__()")
        with Node(db, durability="normal") as node:
            add(node, *"bcdefghijk", size=1_000_000)
            run("answer = ids(snapshot), len(ids())", "(['a'], 11)")
            run("held.__exit__(None, None, None)")
            add(node, "l", "m")
            assert os.path.getsize(f"{db}-wal") < 1_000_000


def test_a_read_raises_if_another_program_writes_under_it(db):
    with reader_of(db) as run:
        run("held = node.snapshot(); snapshot = held.__enter__()")
        with closing(sqlite3.connect(db)) as other:
            other.executescript("CREATE TABLE t (a); PRAGMA wal_checkpoint")
        run("ids(snapshot)", "read again")
        run("answer = ids()", "['a']")


def test_a_read_only_database_can_be_copied(db, tmp_path):
    with tempfile.TemporaryDirectory() as folder, reader_of(db) as run:
        os.chmod(folder, 0o777)
        run(f"node._core.replica.storage.copy_to('{folder}/copy.db')")
        assert ids_in(shutil.copy(f"{folder}/copy.db", tmp_path)) == ["a"]
