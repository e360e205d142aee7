"""Mirrors, folders and lock files that this user may not write."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock

from anabranch import Node, StorageError
from anabranch.node.mirror import lock, stamp
from anabranch.node.mirror.scan import Content
from tests.helpers import create
from tests.node.mirror.tools import by_hand, ids_in

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")


@pytest.fixture
def path():
    """A mirror of one event, in a folder that every user can reach."""
    with tempfile.TemporaryDirectory() as folder, Node() as node:
        create(node, "a")
        by_hand(node, path := Path(folder, "m.jsonl")).close()
        yield path


@contextmanager
def with_modes(path, folder, file, lock_file):
    """Set the modes, and act as a user whom they bind. A `lock_file` of `None` removes it."""
    lock_path, is_root = Path(f"{path}.lock"), os.geteuid() == 0
    lock_path.touch()
    lock_path.unlink() if lock_file is None else lock_path.chmod(lock_file)
    path.chmod(file)
    path.parent.chmod(folder)
    if is_root:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)
        path.parent.chmod(0o700)


@pytest.mark.parametrize(
    "modes",
    [(0o555, 0o444, None), (0o555, 0o444, 0o444), (0o777, 0o444, 0o666), (0o777, 0o666, 0)],
    ids=["read-only folder", "read-only lock too", "read-only file", "unreadable lock"],
)
@pytest.mark.parametrize("damage", [b"", b"junk\n"])
def test_loading_needs_no_write_access_and_writing_says_so(path, modes, damage):
    path.write_bytes(before := path.read_bytes() + damage)
    with with_modes(path, *modes):
        with Node() as node, by_hand(node, path):
            assert node.get("notes", "a") is not None
        with Node() as node:
            mirror = by_hand(node, path)
            create(node, "b")
            for action in (mirror.flush, lambda: mirror.flush(full=True), mirror.close):
                with pytest.raises(StorageError, match=r"read-only|Permission denied"):
                    action()
    assert path.read_bytes() == before


def test_an_unchanged_read_only_mirror_is_not_hashed_again(path, monkeypatch):
    monkeypatch.setattr(stamp, "_COARSEST_TICK_NS", 0)
    with with_modes(path, 0o555, 0o444, None), Node() as node:
        mirror = by_hand(node, path)
        monkeypatch.setattr(Content, "add", None)
        mirror.flush()


@pytest.mark.parametrize("folder", [0o777, 0o1777])
def test_a_lock_file_of_another_user_still_excludes(path, monkeypatch, folder):
    monkeypatch.setattr(lock, "LOCK_SECONDS", 0.1)
    with Node() as node, ThreadPoolExecutor(1) as other:
        mirror, theirs = by_hand(node, path), FileLock(f"{path}.lock")
        create(node, "b")
        other.submit(theirs.acquire).result()
        with with_modes(path, folder, 0o666, 0o444):
            with pytest.raises(StorageError, match="another process has held"):
                mirror.flush()
            other.submit(theirs.release).result()
            mirror.flush()
    assert len(ids_in(path)) == 2


def test_a_lock_that_is_a_link_leaves_its_target_alone(open_node, path):
    (letter := path.with_name("letter")).write_text("Dear")
    os.utime(letter, (0, 0))
    (link := Path(f"{path}.lock")).unlink(missing_ok=True)
    link.symlink_to(letter)
    mirror = by_hand(node := open_node(), path)
    create(node, "b")
    with pytest.raises(StorageError, match="symbolic link"):
        mirror.close()
    assert node.get("notes", "a") is not None
    assert letter.read_text() == "Dear" and letter.stat().st_mtime == 0
