"""Keeping a forked child from losing its commits.

The child inherits SQLite's belief that the process holds its parent's file locks, but no lock.
Until the inherited connections are closed, even a new one takes no lock, and writes to a WAL that
the parent may delete. So they are closed in the child at once, without touching the files.
"""

import os
from typing import Final
from weakref import WeakValueDictionary

from ....proto.errors import StorageError
from .handle import close_inherited
from .pool import SqlitePool

_open: Final[WeakValueDictionary[int, SqlitePool]] = WeakValueDictionary()
_paused: Final[list[SqlitePool]] = []
_unlockable: Final[set[str]] = set()


def check_lockable(path: str) -> None:
    if path in _unlockable:
        raise StorageError(
            f"this process was forked while its parent was reading {path!r}, so SQLite cannot "
            "lock the file here; start processes with the 'spawn' method"
        )


def watch(pool: SqlitePool) -> None:
    _open[id(pool)] = pool


def watched() -> list[SqlitePool]:
    return sorted(filter(None, (reference() for reference in _open.valuerefs())), key=id)


def _before() -> None:
    for pool in watched():
        pool.lock.acquire()  # The writing connection is idle from here on.
        _paused.append(pool)


def _in_parent() -> None:
    while _paused:
        _paused.pop().lock.release()


def _in_child() -> None:
    close_inherited()
    while _paused:
        pool = _paused.pop()
        if not pool.after_fork_in_child():
            _unlockable.add(pool.path)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
