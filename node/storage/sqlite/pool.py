"""The connections to one SQLite file: lending them to readers, and closing them all."""

import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from typing import Any, Final

import apsw

from ....proto.errors import AnabranchError, ClosedError, StorageError

FAILURES: Final = (apsw.Error, UnicodeDecodeError)  # Damaged text fails as it is fetched.
_IDLE_READERS: Final = 4


def failure(path: str, error: Exception) -> AnabranchError:
    if isinstance(error, apsw.ConnectionClosedError | apsw.CursorClosedError):
        return ClosedError("the node is closed")
    if isinstance(error, apsw.CantOpenError):
        try:  # SQLite does not say that the process has run out of descriptors.
            os.close(os.open(os.devnull, os.O_RDONLY))
        except OSError as cause:
            return StorageError(f"cannot open {path!r}: {cause.strerror}")
    return StorageError(f"{path!r}: {error}")


def fetch(connection: apsw.Connection, sql: str, bindings: Sequence[Sequence[Any]]) -> list[Any]:
    if len(bindings) == 1:
        return connection.execute(sql, bindings[0]).fetchall()
    with nullcontext() if connection.in_transaction else connection:
        rows = connection.executemany(sql, bindings).fetchall()
    return rows


class SqlitePool(ABC):
    writer: apsw.Connection
    """For use inside `transaction`."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.lock = threading.RLock()
        """Held while the writing connection is in use."""
        self._idle: list[apsw.Connection] = []
        self._borrowers: list[tuple[int, float]] = []
        """The thread and the starting time of each read in progress."""
        self._closed = False
        self._released = False

    @abstractmethod
    def transaction(self) -> AbstractContextManager[None]:
        """Begin a write transaction, unless this thread has one. The exit rolls back."""

    @abstractmethod
    def commit(self) -> None: ...

    @abstractmethod
    def check(self) -> None:
        """Raise `StorageError` if the files are not those that were opened. Waits for no writer."""

    @abstractmethod
    def version(self) -> object:
        """A value that changes when somebody else commits."""

    @abstractmethod
    def _lend(self) -> Iterator[apsw.Connection]:
        """Yield one reading connection, and then pass it to `_give_back`."""

    @abstractmethod
    def _release(self) -> None:
        """Let go of the files. No reading connection is left."""

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError("the node is closed")

    def fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        """The rows of a short query, run once for each of `bindings`, as of one moment."""
        with self.reader() as connection:
            return fetch(connection, sql, bindings)

    def stream(self, sql: str, bindings: Sequence[Any]) -> Generator[Any]:
        """The rows of a query that may be long."""
        with self.reader() as connection, closing(connection.execute(sql, bindings)) as rows:
            yield from rows

    @contextmanager
    def reader(self) -> Iterator[apsw.Connection]:
        borrower = threading.get_ident(), time.monotonic()
        self._borrowers.append(borrower)
        try:
            self._check_open()
            yield from self._lend()
        except FAILURES as error:
            raise failure(self.path, error) from error
        finally:
            self._borrowers.remove(borrower)
            if self._closed:
                self._finish()

    def _longest_read(self) -> float:
        """Seconds since the oldest open read began. One of this thread's cannot be waited for."""
        own, now = threading.get_ident(), time.monotonic()
        ages = (math.inf if thread == own else now - at for thread, at in self._borrowers.copy())
        return max(ages, default=0)

    def _take_idle(self) -> apsw.Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _give_back(self, connection: apsw.Connection) -> None:
        # One that an interruption left in its transaction would show that moment for ever.
        if connection.in_transaction or len(self._idle) >= _IDLE_READERS:
            connection.close(force=True)
        else:
            self._idle.append(connection)

    def _close_idle(self) -> None:
        while connection := self._take_idle():
            connection.close()

    def _finish(self) -> None:
        """Close what is idle. The files are released when the last reader has finished."""
        with self.lock:
            if not self._released:
                is_last = not self._borrowers
                self._close_idle()
                if is_last:
                    self._released = True
                    self._release()

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self._finish()

    def __del__(self) -> None:
        with suppress(Exception):  # Opening may have failed, or the interpreter be half gone.
            self.close()

    def after_fork_in_child(self) -> bool:
        """Close every connection, unless one was in use. Says whether it did."""
        self.lock, was_released = threading.RLock(), self._released
        self._closed = self._released = True
        if not self._borrowers:
            self._close_idle()
        return was_released or not self._borrowers
