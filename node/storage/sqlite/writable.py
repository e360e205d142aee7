"""The connections to an SQLite file that this process may write.

One connection writes, always under `BEGIN IMMEDIATE`. Reads borrow it when it is idle, because its
page cache is warm, and otherwise take a connection of their own, so that none waits for a writer.
A commit returns only if the files had their names and contents both before and after it.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Final

import apsw

from ....proto.errors import StorageError
from .file import open_reader, open_writer
from .guard import Guard, changed, check_pairing
from .handle import Handle
from .pool import FAILURES, SqlitePool, failure, fetch
from .wait import BusyHandler
from .wal import Checkpointer

_SALVAGE_SECONDS: Final = 2


class WritablePool(SqlitePool):
    def __init__(self, path: str, link: str | None, durable: bool) -> None:
        self._change: str | None = None
        self._busy = BusyHandler()
        with ExitStack() as files, ExitStack() as locks:
            database = files.enter_context(closing(Handle(path, create=True)))
            check_pairing(database, writable=True)
            self.writer = files.enter_context(closing(open_writer(path, durable, self._busy)))
            self._guard = Guard(database, link, locks)
            self._checkpointer = Checkpointer(self.writer, self._busy, database)
            # Closing deletes the WAL by its name, so only `_release` allows it, after a check.
            self.writer.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
            files.push(locks.pop_all())
            self._files = files.pop_all()
        super().__init__(path)

    def _check_open(self) -> None:
        if self._change:
            raise changed(self._change)
        super()._check_open()

    def fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        try:  # A Ctrl-C comes as a call returns, so the lock is taken inside the `try`.
            if self.lock.acquire(blocking=False) and not self._closed:
                return fetch(self.writer, sql, bindings)
        except FAILURES as error:
            raise failure(self.path, error) from error
        finally:
            try:  # noqa: SIM105 (a call of `suppress` could be interrupted too)
                self.lock.release()
            except RuntimeError:  # Another thread has it.
                pass
        return super().fetch(sql, *bindings)

    def _lend(self) -> Iterator[apsw.Connection]:
        connection = self._take_idle()
        if connection is None:
            self.check()  # It is opened by name.
            connection = open_reader(self.path)
        try:
            yield connection
        finally:
            self._give_back(connection)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self.lock:
            self._check_open()
            try:
                try:
                    if not self.writer.in_transaction:
                        self._begin()
                    yield
                finally:
                    try:
                        if not self._released and self.writer.in_transaction:
                            self.writer.execute("ROLLBACK")
                        self._guard.wal.unlock()
                    except BaseException:  # A Ctrl-C may have come as `unlock` began.
                        self._guard.wal.unlock()
                        raise
            except FAILURES as error:
                self._check_open()
                self._check_files()
                raise failure(self.path, error) from error

    def _begin(self) -> None:
        # SQLite's write lock is lost if another thread copies the files meanwhile. This one is not.
        attempt = 0
        while not self._guard.wal.lock():
            if not self._busy(attempt):
                raise apsw.BusyError("database is locked")
            attempt += 1
        self.writer.execute("BEGIN IMMEDIATE")

    def commit(self) -> None:
        self._check_files()
        self.writer.execute("COMMIT")
        self._check_files()
        self._checkpointer.after_commit(self._guard.wal_bytes, self._longest_read)

    def check(self) -> None:
        try:
            has_lock = self.lock.acquire(blocking=False)
            self._check_open()
            if has_lock and not self.writer.in_transaction:
                self._check_files()
            elif change := self._guard.find_moved():  # The writer will see it too, and salvage.
                raise changed(change)
        finally:
            try:  # noqa: SIM105 (as in `fetch`)
                self.lock.release()
            except RuntimeError:
                pass

    def _check_files(self) -> None:
        """If the files have changed: salvage, close, and raise."""
        if change := self._guard.find_change():
            self._change, self._closed = change, True
            if self.writer.in_transaction:
                self.writer.execute("ROLLBACK")
            if self._borrowers:  # `_release` has to wait for them.
                self._salvage()
            self._finish()
            raise changed(change)

    def _salvage(self) -> None:
        seconds = 0 if self._borrowers else _SALVAGE_SECONDS
        self._guard.salvage(lambda: self._checkpointer.copy_all(seconds))

    def version(self) -> object:
        with self.lock:  # On the writing connection, it moves only for the commits of others.
            return self.fetch("PRAGMA data_version", ())

    def close(self) -> None:
        self._busy.cancelled = True
        with self.lock:
            if self._borrowers and not self._closed:
                with suppress(StorageError):
                    self._check_files()
            super().close()
            self._change = None

    def _release(self) -> None:
        with self._files, suppress(StorageError):
            if self.writer.in_transaction:
                self.writer.execute("ROLLBACK")
            if self._change or self._guard.find_change():
                self._salvage()
            else:
                self.writer.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0)

    def after_fork_in_child(self) -> bool:
        is_writing = not self._released and not self._borrowers and self.writer.in_transaction
        if not super().after_fork_in_child() or is_writing:
            return False
        self.writer.close()
        return True
