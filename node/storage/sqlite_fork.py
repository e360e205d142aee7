"""Keeping a forked child from losing its commits.

The child inherits SQLite's belief that the process holds its parent's file locks, but no lock.
Until the inherited connections are closed, even a new one takes no lock, and writes to a WAL that
the parent may delete. So they are closed in the child at once, without touching the files.
"""

import os
from typing import Final, Protocol
from weakref import WeakSet

from ...proto.errors import StorageError


class Forkable(Protocol):
    path: str

    def _pause(self) -> None:
        """Wait until the writing connection is idle, and keep it so."""

    def _resume(self) -> None: ...

    def _abandon(self) -> bool:
        """In the child: close every connection, unless one was in use. Says whether it did."""


_open: Final[WeakSet[Forkable]] = WeakSet()
_paused: Final[list[Forkable]] = []
_unlockable: Final[set[str]] = set()


def check_lockable(path: str) -> None:
    if _unlockable and os.path.realpath(path) in _unlockable:
        raise StorageError(
            f"this process was forked while its parent was reading {path!r}, so SQLite cannot "
            "lock the file here; start processes with the 'spawn' method"
        )


def watch(storage: Forkable) -> None:
    _open.add(storage)


def _before() -> None:
    for storage in sorted(_open, key=id):
        storage._pause()
        _paused.append(storage)


def _in_parent() -> None:
    while _paused:
        _paused.pop()._resume()


def _in_child() -> None:
    while _paused:
        storage = _paused.pop()
        if not storage._abandon():
            _unlockable.add(os.path.realpath(storage.path))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
