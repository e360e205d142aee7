"""What other programs do to the files of an open database."""

import gc
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from anabranch import ClosedError, Node, StorageError
from anabranch.node.storage.memory.storage import MemoryStorage
from anabranch.node.storage.sqlite import SqliteStorage
from anabranch.node.storage.storage import Watermark

from .files import add, ids_in, linux_only, names, process

pytestmark = linux_only


@pytest.fixture
def db(tmp_path):
    (tmp_path / "data").mkdir()
    with Node(tmp_path / "data/a.db") as node:
        add(node, "a")
    return tmp_path / "data/a.db"


@pytest.fixture
def incoming(tmp_path):
    (tmp_path / "other").mkdir()
    with Node(tmp_path / "other/a.db") as node:
        add(node, "x")
    return tmp_path / "other/a.db"


def assert_refuses(node):
    for _ in range(2):
        with pytest.raises(StorageError, match="while the database was open"):
            add(node, "refused")


def peek(db):
    with closing(sqlite3.connect(db)) as connection:
        connection.execute("SELECT count(*) FROM events").fetchall()


HARMLESS = {
    "sqlite3": lambda node, db: peek(db),
    "copy the folder": lambda node, db: shutil.copytree(db.parent, db.parent.with_name("copy")),
    "a second node": lambda node, db: (Node(db).close(), peek(db)),
    "backup": lambda node, db: node.backup(db.with_name("backup.db")),
    "touch": lambda node, db: os.utime(db, (0, 0)),
    "rename and back": lambda node, db: db.rename(db.with_name("b")).rename(db),
}


@pytest.mark.parametrize("action", HARMLESS)
def test_commits_reach_other_processes_after_a_harmless_action(action, db, open_node):
    node = open_node(db)
    add(node, "b")
    HARMLESS[action](node, db)
    with process(db.parent) as run:
        run("node = Node('a.db'); add('c'); node.close()")
        add(node, "d")
        run("node = Node('a.db'); answer = ids()", "['a', 'b', 'c', 'd']")


def test_a_copy_during_a_write_lets_no_other_writer_in(db):
    with closing(SqliteStorage(db)) as storage, process(db.parent) as run:
        run("node = Node('a.db')")
        run("from anabranch.node.storage.sqlite import wait; wait.BUSY_SECONDS = 0")
        with storage.hold():
            shutil.copytree(db.parent, db.parent.with_name("copy"))
            run("add('b')", "locked")
        run("add('b')")


def test_the_checkpoints_of_others_are_not_taken_for_an_overwrite(db, open_node):
    node = open_node(db, durability="normal")
    with process(db.parent) as run:
        run("node = Node('a.db', durability='normal')")
        for number in range(12):
            run(f"add('theirs{number}', size=900_000)")
            add(node, f"mine{number}", size=number % 3 * 900_000)
    assert len(node.fetch("c")) == 25


@pytest.mark.parametrize("declarer", ["itself", "another node"])
def test_a_commit_follows_indexes_declared_or_dropped_since_the_last(declarer, db, open_node):
    node = open_node(db)
    other = node if declarer == "itself" else open_node(db)
    add(node, "b")
    other.index("c", "v")
    add(node, "c")
    assert node.check().problems == ()
    other.drop_index("c", "v")
    add(node, "d")
    assert node.check().problems == ()


@pytest.mark.parametrize("notices_at", ["commit", "close", "collection"])
@pytest.mark.parametrize("moved", ["file", "folder"])
def test_a_renamed_database_has_every_commit(moved, notices_at, db, tmp_path):
    node = Node(db)
    add(node, "b")
    new = db.rename(tmp_path / "b.db") if moved == "file" else db.parent.rename(tmp_path / "b")
    if notices_at == "commit":
        assert_refuses(node)
    if notices_at != "collection":
        node.close()
    del node
    gc.collect()
    assert not list(tmp_path.glob("data/*"))
    assert ids_in(new if moved == "file" else new / "a.db") == ["a", "b"]


def test_a_node_that_is_open_at_exit_saves_a_renamed_database(db):
    with process(db.parent) as run:
        run("node = Node('a.db'); add('b'); os.rename('a.db', 'b.db')")
        run("sys.exit()", expect="")
    assert (ids_in(db.with_name("b.db")), names(db.parent)) == (["a", "b"], ["b.db"])


def test_a_snapshot_only_delays_saving_a_renamed_database(db, tmp_path, open_node):
    node = open_node(db)
    with node.snapshot() as snapshot:
        add(node, "b")
        db.rename(tmp_path / "b.db")
        assert_refuses(node)
        assert not db.with_name("a.db-wal").exists()
        assert len(snapshot.fetch("c")) == 1
    assert (ids_in(tmp_path / "b.db"), names(db.parent)) == (["a", "b"], [])


@pytest.mark.parametrize("suffix", ["-wal", "-shm"])
@pytest.mark.parametrize("how", ["deleted", "renamed", "replaced by an older copy"])
def test_losing_a_side_file_loses_no_commit(how, suffix, db, tmp_path):
    side = db.with_name(db.name + suffix)
    with process(db.parent) as run:
        run("node = Node('a.db'); add('b')")
        shutil.copy(side, tmp_path / "older")
        run("add('c')")
        if how == "deleted":
            side.unlink()
        elif how == "renamed":
            side.rename(tmp_path / "renamed")
        else:
            (tmp_path / "older").replace(side)
        run("add('refused')", "while the database was open")
    assert ids_in(db) == ["a", "b", "c"]


@pytest.mark.parametrize("suffix", ["-wal", "-shm"])
def test_a_side_file_is_missed_in_a_folder_that_was_long_unchanged(suffix, db, open_node):
    node = open_node(db)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("time.time_ns", lambda: 2**63)
        add(node, *"bcdefghijk")
    while db.parent.stat().st_ctime_ns >= os.stat(f"{db}-wal").st_mtime_ns:  # The same tick.
        os.utime(f"{db}-wal")
    os.unlink(f"{db}{suffix}")
    assert_refuses(node)
    assert len(ids_in(db)) == 11


def test_no_commit_goes_into_a_wal_that_was_emptied(db, open_node):
    node = open_node(db)
    add(node, "b")
    os.truncate(f"{db}-wal", 0)
    with pytest.raises(StorageError):
        add(node, "refused")
    node.close()
    assert ids_in(db) == ["a"]


@pytest.mark.parametrize("delete", [os.unlink, lambda db: shutil.rmtree(db.parent)])
def test_no_commit_goes_into_a_deleted_file(delete, db, open_node):
    node = open_node(db)
    add(node, "b")
    delete(db)
    assert_refuses(node)
    assert not list(db.parent.glob("*"))


def swap_folders(incoming, db):
    db.parent.rename(db.parent.with_name("old"))
    incoming.parent.rename(db.parent)


@pytest.mark.parametrize("commits", [True, False])
@pytest.mark.parametrize("replace", [os.replace, shutil.copyfile, swap_folders])
def test_an_incoming_file_is_left_as_it_came(replace, commits, db, incoming):
    content = incoming.read_bytes()
    with Node(db) as node, Node(db) as second:
        add(node, "b")
        add(second, "c")
        replace(incoming, db)
        if commits:
            assert_refuses(node)
            assert_refuses(second)
    if replace is shutil.copyfile:  # The commits could be saved nowhere, so the WAL is kept.
        [stray] = db.parent.glob("a.db-wal.*.stray")
        stray.unlink()
    assert (names(db.parent), db.read_bytes()) == (["a.db"], content)


@pytest.mark.parametrize("replace", [os.replace, swap_folders])
def test_an_incoming_file_can_be_used_before_the_old_node_notices(replace, db, incoming):
    with Node(db) as old, process(db.parent.parent) as run:
        add(old, "b")
        replace(incoming, db)
        run("node = Node('data/a.db'); add('y'); answer = ids()", "['x', 'y']")
        assert_refuses(old)
        old.close()
        run("add('z')")
    assert (ids_in(db), names(db.parent)) == (["x", "y", "z"], ["a.db"])


def test_a_file_replaced_by_its_own_copy_has_every_commit(db, tmp_path):
    with Node(db) as node:
        add(node, "b")
        os.replace(shutil.copy(db, tmp_path / "copy"), db)
        assert_refuses(node)
    assert ids_in(db) == ["a", "b"]


def test_a_new_name_is_refused_until_the_old_node_has_let_go(db):
    with process(db.parent) as run:
        run("node = Node('a.db'); add('b')")
        new = db.rename(db.with_name("b.db"))
        with pytest.raises(StorageError, match="another name"):
            Node(new)
        run("node.close()")
    assert ids_in(new) == ["a", "b"]


def test_a_new_name_opens_at_once_in_the_process_of_the_old_node(db, open_node):
    add(open_node(db), "b")
    assert ids_in(db.rename(db.with_name("b.db"))) == ["a", "b"]


def test_a_forked_child_leaves_its_parents_locks_alone(db):
    with process(db.parent) as run:
        run("node = Node('a.db'); add('b')")
        run("os.waitpid(os.fork() or (node.close(), os._exit(0)), 0)")
        run("shutil.copytree('.', '../copy')")
        assert ids_in(db) == ["a", "b"]
        run("add('c')")
    assert ids_in(db) == ["a", "b", "c"]


def test_a_storage_is_unhealthy_once_its_file_is_gone(db):
    with closing(SqliteStorage(db)) as storage:
        storage.check_health()
        with storage.hold():
            storage.check_health()
        db.unlink()
        for call in (storage.check_health, lambda: storage.set_watermark("a", Watermark(1))) * 2:
            with pytest.raises(StorageError, match="deleted"):
                call()
    with pytest.raises(ClosedError):
        storage.check_health()


def test_memory_is_healthy_until_it_is_closed():
    with closing(MemoryStorage()) as storage:
        storage.check_health()
    with pytest.raises(ClosedError):
        storage.check_health()


def test_a_path_is_resolved_as_the_system_does(db, tmp_path):
    (tmp_path / "data/inner").mkdir()
    (tmp_path / "link").symlink_to("data/inner")
    assert ids_in(tmp_path / "link/../a.db") == ["a"]
    with pytest.raises(StorageError, match="no folder"):
        Node(tmp_path / "missing/../a.db")
    assert names(tmp_path) == ["data", "link"]


def test_no_commit_goes_through_a_link_that_now_leads_elsewhere(db, incoming, tmp_path):
    (link := tmp_path / "current").symlink_to("data")
    with Node(link / "a.db") as node:
        add(node, "b")
        link.unlink()
        link.symlink_to("other")
        assert_refuses(node)
    assert (ids_in(db), ids_in(incoming)) == (["a", "b"], ["x"])
