"""Keeping the WAL small.

SQLite starts the WAL afresh only in a gap with no reader, which busy readers never leave. So past
a limit the writer waits briefly for the readers of older commits. If one outlasts that, it is a
long snapshot, and the writer goes on until the WAL has doubled. It does not wait at all for a read
of its own node that is already that long.
"""

from collections.abc import Callable
from typing import Final

import apsw

from ....proto.limits import MIB
from .guard import UNREGISTERED_READER
from .handle import Handle
from .wait import BusyHandler, wait_until, without

_LIMIT_BYTES: Final = 8 * MIB
_CHECKPOINT_PAGES: Final = 1000
_BYTES_PER_SECOND_OF_WAITING: Final = 16 * MIB
_MAX_WAIT_SECONDS: Final = 2


class Checkpointer:
    def __init__(self, writer: apsw.Connection, busy: BusyHandler, database: Handle) -> None:
        self._writer, self._busy, self._database = writer, busy, database
        self._limit = _LIMIT_BYTES
        self._enabled = False
        writer.pragma("journal_size_limit", _LIMIT_BYTES)
        writer.wal_autocheckpoint(0)
        self._enable()

    def _enable(self) -> None:
        """Start checkpointing, unless a reader that SQLite cannot see began before the WAL did."""
        if self._database.find_lock(UNREGISTERED_READER) is None:
            self._writer.wal_autocheckpoint(_CHECKPOINT_PAGES)
            self._enabled = True

    def after_commit(self, wal_bytes: int, longest_read: Callable[[], float]) -> None:
        if not self._enabled:
            self._enable()
        elif wal_bytes <= _LIMIT_BYTES:
            self._limit = _LIMIT_BYTES
        elif wal_bytes > self._limit:
            seconds = min(wal_bytes / _BYTES_PER_SECOND_OF_WAITING, _MAX_WAIT_SECONDS)
            if longest_read() < seconds:
                emptied = self._checkpoint(apsw.SQLITE_CHECKPOINT_TRUNCATE, seconds)
                self._limit = _LIMIT_BYTES if emptied else 2 * wal_bytes

    def copy_all(self, seconds: float) -> bool:
        """Copy every commit into the database file. Says whether that could be done."""
        return self._checkpoint(apsw.SQLITE_CHECKPOINT_FULL, seconds)

    def _checkpoint(self, mode: int, seconds: float) -> bool:
        succeeds = without(apsw.BusyError, lambda: self._writer.wal_checkpoint("main", mode))
        try:
            # With a handler, SQLite waits for one reader's slot, which new readers keep taking.
            self._writer.set_busy_handler(None)
            return wait_until(succeeds, seconds)
        except apsw.Error:  # The disk may be full. The commits are still in the WAL.
            return False
        finally:
            self._writer.set_busy_handler(self._busy)
