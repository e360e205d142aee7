"""The connections to an SQLite file that this process may only read. They create no file.

While there is a WAL and a WAL index, SQLite registers a reader there as usual. Otherwise the reader
is unregistered: it takes the files as they lie, under a lock that makes a node that arrives put off
its checkpoints. Should another program write to the database file meanwhile, the read raises.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Final, NoReturn

import apsw

from ....proto.errors import StorageError
from .file import open_reader
from .guard import SHARED_LOCK, UNREGISTERED_READER, changed, check_pairing, moved, share
from .handle import Handle, identity_of, stat
from .pool import SqlitePool
from .schema import read_as_upgraded, version_of
from .wait import wait_until, without

_RECOVERY_SECONDS: Final = 5
_UNLOCKED_VFS: Final = "win32-none" if os.name == "nt" else "unix-none"


def _stamp(path: str) -> object:
    status = stat(path)
    return status and (status.st_ino, status.st_size, status.st_mtime_ns)


class ReadOnlyPool(SqlitePool):
    def __init__(self, path: str, unwritable: str) -> None:
        super().__init__(path)
        self._unwritable = unwritable
        # Every byte is escaped. `pathlib` would add milliseconds of imports to each first open.
        self._uri = "file:%" + path.encode().hex("%")
        self._opened_at: object = None
        self._database = Handle(path)
        try:
            check_pairing(self._database, writable=False)
            with self.reader() as connection:
                if not version_of(connection, path):
                    self.transaction()
        except BaseException:
            self.close()
            raise

    def transaction(self) -> NoReturn:
        self._check_open()
        raise StorageError(
            f"{self.path!r} is read-only: this process had no write access to "
            f"{self._unwritable!r} when it opened the database"
        )

    commit = transaction

    def check(self) -> None:
        self._check_open()
        if not self._database.has_name():
            raise changed(moved(self.path))

    def version(self) -> object:
        files = _stamp(self.path), _stamp(f"{self.path}-wal")
        return files, self.fetch("SELECT max(position) FROM events", ())

    def _lend(self) -> Iterator[apsw.Connection]:
        self.check()
        with closing(Handle(self.path)) as locks, ExitStack() as stack:
            share(locks, SHARED_LOCK)  # From here on, a WAL that appears also stays.
            share(locks, UNREGISTERED_READER)
            wal, shm = stat(f"{self.path}-wal"), stat(f"{self.path}-shm")
            stamp = _stamp(self.path)
            if registered := bool(wal and shm):
                locks.unshare(UNREGISTERED_READER)
                options = "readonly_shm=1"
                state: object = (identity_of(wal), identity_of(shm))
            else:
                options = "vfs=" + _UNLOCKED_VFS if wal and wal.st_size else "immutable=1"
                state = (stamp, _stamp(f"{self.path}-wal"))

            def check_unchanged(*statement: object) -> bool:
                if not registered and _stamp(self.path) != stamp:
                    raise StorageError(f"{self.path!r} was written during this read; read again")
                return True

            with self.lock:
                if state != self._opened_at:
                    self._opened_at = state
                    self._close_idle()
                idle = self._take_idle()
            connection = idle or open_reader(f"{self._uri}?mode=ro&{options}")
            stack.callback(self._give_back_if_current, connection, state)
            if not idle and options.startswith("vfs"):  # It keeps the WAL index in memory.
                connection.pragma("locking_mode", "EXCLUSIVE")
            connection.exec_trace = check_unchanged
            if registered:  # A writer that has just arrived may have yet to build the WAL index.
                read = without(apsw.ReadOnlyError, lambda: connection.pragma("data_version"))
                wait_until(read, _RECOVERY_SECONDS)
            read_as_upgraded(connection, self.path)
            yield connection
            check_unchanged()

    def _give_back_if_current(self, connection: apsw.Connection, state: object) -> None:
        with self.lock:
            if state == self._opened_at:
                self._give_back(connection)
            else:
                connection.close(force=True)

    def _release(self) -> None:
        self._database.close()
