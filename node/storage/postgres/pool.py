"""Connections to PostgreSQL: lending them, replacing dead ones, and translating their errors.

libpq looks for the writable server only while it connects, so the pool connects again when its
server has turned read-only. Until there is a writable one, reads go on where they are.

Work is repeated only while it cannot have been committed, or where doing it twice does no harm.
psycopg's own pool is not used: while the server is down it makes callers wait instead of failing,
and one fixed size lets snapshots, or writers that wait for a lock, starve the reads they depend on.
"""

import math
import os
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Final, TypeAlias, TypeVar
from weakref import WeakSet

import psycopg
from psycopg.adapt import AdaptersMap, Dumper
from psycopg.pq import Format, TransactionStatus
from psycopg.types.numeric import Int8BinaryDumper

from ....proto.errors import ClosedError, StorageError
from .url import describe_database, parse_url

T = TypeVar("T")
Connection: TypeAlias = psycopg.Connection[tuple[Any, ...]]

READERS: Final = 8
WRITERS: Final = 8
_SEARCH_SECONDS: Final = 1.0
"""The pause between the searches for a writable server that reads make."""

# Every statement is written for one plan: along an index, in its order. The planner is held to
# that, since a plan prepared while a table was small would go on scanning it once it is large.
_SETTINGS: Final = """
    SET search_path = anabranch;
    SET default_transaction_isolation = 'read committed';
    SET lock_timeout = '60s';
    SET idle_in_transaction_session_timeout = '30s';
    SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET enable_sort = off;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'"""


class Blobs(tuple[bytes | None, ...]):
    """A `bytea[]` parameter. Unlike a list, it has its type also when empty or all null."""


class Numbers(tuple[int, ...]):
    """A `bigint[]` parameter."""


_BYTEA, _BIGINT = psycopg.postgres.types["bytea"], psycopg.postgres.types["int8"]
_array_header: Final = struct.Struct(">5i").pack
_sized_number: Final = struct.Struct(">iq").pack


class _BlobsDumper(Dumper):
    format, oid = Format.BINARY, _BYTEA.array_oid

    def dump(self, obj: Blobs) -> bytes:
        items = [b"\xff" * 4 if blob is None else len(blob).to_bytes(4) + blob for blob in obj]
        return b"".join([_array_header(1, None in obj, _BYTEA.oid, len(obj), 1), *items])


class _NumbersDumper(Dumper):
    format, oid = Format.BINARY, _BIGINT.array_oid

    def dump(self, obj: Numbers) -> bytes:
        items = [_sized_number(8, number) for number in obj]
        return b"".join([_array_header(1, 0, _BIGINT.oid, len(obj), 1), *items])


_ADAPTERS: Final = AdaptersMap(psycopg.adapters)
_ADAPTERS.register_dumper(Blobs, _BlobsDumper)
_ADAPTERS.register_dumper(Numbers, _NumbersDumper)
_ADAPTERS.register_dumper(int, Int8BinaryDumper)


def fetch(connection: Connection, sql: str, *parameters: object) -> list[Any]:
    """Run one statement, and return its rows if it has any."""
    cursor = connection.execute(sql, parameters, prepare=True, binary=True)
    return [] if cursor.rownumber is None else cursor.fetchall()


def run_script(connection: Connection, sql: str) -> list[Any]:
    """Run several statements in one round trip, and return the rows of the last."""
    cursor = connection.execute(sql, prepare=False)
    while cursor.nextset():
        pass
    return [] if cursor.rownumber is None else cursor.fetchall()


def _is_read_only(connection: Connection) -> bool:
    """As of its last statement. Before version 14, a server does not report it."""
    return connection.pgconn.parameter_status(b"default_transaction_read_only") == b"on"


_connections: Final[WeakSet[Connection]] = WeakSet()


def _disconnect_in_child() -> None:
    """Replace a forked child's copies of the sockets. Closing would end the parent's sessions."""
    for connection in _connections:
        with suppress(psycopg.Error, OSError), open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), connection.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disconnect_in_child)


class Parameters(list[object]):
    """The parameters of a statement that is being put together."""

    def add(self, *values: object) -> str:
        """Returns the placeholders for `values`."""
        first = len(self) + 1
        self.extend(values)
        return ", ".join([f"${number}" for number in range(first, len(self) + 1)])

    def columns(self, rows: Sequence[Sequence[Any]]) -> str:
        """Adds an array for each column of `rows`, which are not empty."""
        columns = zip(*rows, strict=True)
        return self.add(*[(Numbers if isinstance(c[0], int) else Blobs)(c) for c in columns])


class PostgresPool:
    """Reads and writes each have their own bounded share. Snapshots are outside both."""

    def __init__(self, url: str) -> None:
        self._parameters = parse_url(url)
        self.name = describe_database(self._parameters)
        self.writers = threading.Semaphore(WRITERS)
        self._readers = threading.Semaphore(READERS)
        self._lock = threading.Lock()
        self._idle: list[Connection] = []
        self._current: WeakSet[Connection] = WeakSet()
        """The connections made since the pool last moved to another server."""
        self._next_search = 0.0
        self._closed = False
        self.on_connect: Callable[[Connection], None] = lambda connection: None

    def is_current(self, connection: Connection) -> bool:
        return connection in self._current

    def check_open(self) -> None:
        if self._closed:
            raise ClosedError("the node is closed")

    def failure(self, error: Exception) -> StorageError:
        return StorageError(f"{self.name}: {' '.join(str(error).split())}")

    def connect(self) -> Connection:
        """A new connection, which is the caller's to close."""
        self.check_open()
        try:
            connection = psycopg.connect(
                autocommit=True,
                context=_ADAPTERS,
                cursor_factory=psycopg.RawCursor,
                **self._parameters,
            )
        except (psycopg.Error, UnicodeError) as error:
            failure = self.failure(error)
        else:
            try:
                _connections.add(connection)
                run_script(connection, _SETTINGS)
                self.on_connect(connection)
                self._current.add(connection)
                return connection
            except psycopg.Error as error:
                connection.close()
                failure = self.failure(error)
        raise failure  # Without its cause, which carries the password as an attribute.

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        """Run a short statement that may safely run twice."""
        with self._readers, self.lend(lambda each: fetch(each, sql, *parameters)) as (_, rows):
            return rows

    @contextmanager
    def lend(self, begin: Callable[[Connection], T]) -> Iterator[tuple[Connection, T]]:
        """A connection on which `begin` has succeeded, and what that returned.

        `begin` may be repeated; the block never is. What the block does not commit is rolled back.
        """
        try:
            connection, result = self._begin(begin)
            try:
                yield connection, result
            finally:
                self._take_back(connection)
        except psycopg.Error as error:
            raise self.failure(error) from error

    def _begin(self, begin: Callable[[Connection], T]) -> tuple[Connection, T]:
        while True:
            with self._lock:
                idle = self._idle.pop() if self._idle else None
            connection = idle or self.connect()
            try:
                result = begin(connection)
                may_search = _is_read_only(connection) and time.monotonic() >= self._next_search
                if not (may_search and self._leave_server_of(connection)):
                    return connection, result
                connection.close()
            except psycopg.errors.ReadOnlySqlTransaction:
                self._take_back(connection)
                if not self._leave_server_of(connection):
                    raise
            except BaseException as error:
                was_dead = idle is not None and idle.broken and isinstance(error, psycopg.Error)
                self._take_back(connection)
                if was_dead:  # Whatever ended this one has most likely ended the others.
                    self._close_idle()
                elif not isinstance(error, psycopg.errors.DeadlockDetected):
                    raise

    def _leave_server_of(self, read_only: Connection) -> bool:
        """Retire every connection if a new one finds a writable server. Says whether one has."""
        if not self.is_current(read_only):
            return True
        self._next_search = math.inf  # Other reads need not wait for the same search.
        try:
            with self.connect() as probe:
                if run_script(probe, "SHOW transaction_read_only") != [("off",)]:
                    return False
        except (psycopg.Error, StorageError):
            return False
        finally:
            self._next_search = time.monotonic() + _SEARCH_SECONDS
        with self._lock:
            self._current = WeakSet()
        self._close_idle()
        return True

    def _take_back(self, connection: Connection) -> None:
        raw = connection.pgconn
        if raw.transaction_status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
            with suppress(psycopg.Error):
                raw.exec_(b"ROLLBACK")  # psycopg's own would forget the prepared statements.
        with self._lock:
            has_room = not self._closed and len(self._idle) < READERS + WRITERS
            is_idle = raw.transaction_status == TransactionStatus.IDLE
            if has_room and is_idle and self.is_current(connection):
                self._idle.append(connection)
                return
        connection.close()

    def _close_idle(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    def close(self) -> None:
        """Wait for the writes in progress. A connection that is lent closes when it comes back."""
        with self._lock:
            was_closed, self._closed = self._closed, True
        self._close_idle()
        if not was_closed:
            for _ in range(WRITERS):
                self.writers.acquire()
            self.writers.release(WRITERS)
