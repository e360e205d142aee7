import os
import sqlite3
import threading
from contextlib import closing

import pytest

from anabranch import StorageError, ValidationError
from tests.helpers import assert_converged, create, eventually
from tests.node.mirror.tools import full_disk, write_history


def test_a_backup_is_one_file_that_opens_as_the_same_node(new_node, open_node, tmp_path):
    write_history(node := new_node())
    node.index("notes", "title")
    (folder := tmp_path / "backups").mkdir()
    node.backup(folder / "copy.db")
    assert os.listdir(folder) == ["copy.db"]
    assert_converged(node, copy := open_node(folder / "copy.db"))
    assert copy.indexes("notes") == [("title",)]


def test_a_backup_during_writes_holds_whole_transactions(new_node, open_node, tmp_path):
    node, stop = new_node(), threading.Event()

    def write():
        for _ in range(2000):
            with node.begin() as tx:
                tx.create("left")
                tx.create("right")
            if stop.is_set():
                return

    (writer := threading.Thread(target=write)).start()
    try:
        eventually(node.collections)
        node.backup(tmp_path / "copy.db")
    finally:
        stop.set()
        writer.join()
    copy = open_node(tmp_path / "copy.db")
    assert len(copy.fetch("left")) == len(copy.fetch("right")) > 0
    assert copy.check().problems == ()


def test_a_backup_overwrites_nothing(open_node, tmp_path):
    create(node := open_node(tmp_path / "a.db"), "a")
    (tmp_path / "link.db").symlink_to(tmp_path / "a.db")
    (tmp_path / "other").write_text("mine")
    for name in ("a.db", "a.db-wal", "link.db", "other"):
        with pytest.raises(ValidationError, match=r"the database itself|overwrites nothing"):
            node.backup(tmp_path / name)
    assert (tmp_path / "other").read_text() == "mine" and node.check().problems == ()


def test_reading_a_backup_needs_no_other_file(new_node, tmp_path):
    create(node := new_node(), "a")
    (folder := tmp_path / "backups").mkdir()
    node.backup(folder / "copy.db")
    with closing(sqlite3.connect(f"{(folder / 'copy.db').as_uri()}?mode=ro", uri=True)) as copy:
        assert copy.execute("SELECT count(*) FROM events").fetchall() == [(1,)]
        assert os.listdir(folder) == ["copy.db"]


def test_the_backup_of_a_read_only_database_is_as_private_but_writable(open_node, tmp_path):
    create(node := open_node(tmp_path / "a.db"), "a")
    (tmp_path / "a.db").chmod(0o400)
    node.backup(tmp_path / "copy.db")
    assert (tmp_path / "copy.db").stat().st_mode & 0o777 == 0o600


def test_a_failed_backup_leaves_no_file(new_node, tmp_path, monkeypatch):
    create(node := new_node(), "a")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        node.backup(tmp_path / "copy.db")
    assert not list(tmp_path.glob("copy*"))
