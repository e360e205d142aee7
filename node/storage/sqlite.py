"""Storage in an SQLite file that several threads and processes may share.

One connection writes, always under `BEGIN IMMEDIATE`. Reads borrow it when it is idle, because its
page cache is warm, and otherwise take a connection of their own, so that none waits for a writer.
"""

import os
import threading
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import Any, Final

import apsw

from ...proto.errors import AnabranchError, ClosedError, StorageError
from ...proto.event import Event
from ...proto.ids import Key
from . import sqlite_fork, sqlite_indexes
from .rows import bucket_changes, serialise, slot_of, until_bytes, with_ordinals
from .sqlite_file import check_path, open_reader, open_writer
from .sqlite_reader import EVENTS, SqliteReader
from .storage import Index, Loader, Reader, Record, Stored, Watermark, Write

_POLL_SECONDS: Final = 0.02
_IDLE_READERS: Final = 4
_FAILURES: Final = (apsw.Error, UnicodeDecodeError)  # Damaged text fails as it is fetched.

_INSERT_ENTITY: Final = """
    INSERT INTO entities (
        head, generation, life, length, revision, commits, partial, credit, fields, state,
        collection, id, root, slot
    ) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"""
_UPDATE_ENTITY: Final = """
    UPDATE entities SET head = ?, generation = ?, life = ?, length = ?, revision = ?, commits = ?,
        partial = ?, credit = ?, fields = ?, state = ?
    WHERE number = ? AND length = ? AND head = ?"""
_ADD_FINGERPRINT: Final = """
    INSERT INTO fingerprints VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
    SET entities = entities + ?2, a = a + ?3, b = b + ?4, c = c + ?5, d = d + ?6"""
# SQLite gives a new row the greatest position plus one. The last row is therefore blanked and
# kept, so that no position is used twice.
_DROP_EVENT: Final = """
    DELETE FROM events WHERE substr(id, 1, 8) = substr(?1, 1, 8) AND +id = ?1
        AND position < (SELECT max(position) FROM events)"""
_BLANK_EVENT: Final = """
    UPDATE events SET entity = NULL, ordinal = NULL, id = NULL, data = NULL
    WHERE substr(id, 1, 8) = substr(?1, 1, 8) AND +id = ?1"""


def _failure(path: str, error: Exception) -> AnabranchError:
    if isinstance(error, apsw.ConnectionClosedError | apsw.CursorClosedError):
        return ClosedError("the node is closed")
    return StorageError(f"{path!r}: {error}")


def _fetch(connection: apsw.Connection, sql: str, bindings: Sequence[Sequence[Any]]) -> list[Any]:
    if len(bindings) == 1:
        return connection.execute(sql, bindings[0]).fetchall()
    with nullcontext() if connection.in_transaction else connection:
        rows = connection.executemany(sql, bindings).fetchall()
    return rows


class _Snapshot(SqliteReader):
    """Reads on a connection that stays inside one read transaction."""

    def __init__(self, path: str, connection: apsw.Connection) -> None:
        self._path = path
        self._open_connection: apsw.Connection | None = connection
        self._cursors: set[apsw.Cursor] = set()
        self._lock = threading.RLock()

    @property
    def _connection(self) -> apsw.Connection:
        if self._open_connection is None:
            raise ClosedError("the snapshot is closed")
        return self._open_connection

    def _fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        try:
            with self._lock:
                return _fetch(self._connection, sql, bindings)
        except _FAILURES as error:
            raise _failure(self._path, error) from error

    def _stream(self, sql: str, bindings: Sequence[Any]) -> Generator[Any]:
        try:
            with self._lock:
                cursor = self._connection.execute(sql, bindings)
                self._cursors.add(cursor)
            try:
                while True:
                    with self._lock:
                        row = next(cursor, None)
                    if row is None:
                        return
                    yield row
            finally:
                with self._lock:
                    self._cursors.discard(cursor)
                    cursor.close()
        except _FAILURES as error:
            raise _failure(self._path, error) from error

    def close(self) -> None:
        """End the transaction. A cursor left open would pin the connection to this moment."""
        with self._lock:
            connection, self._open_connection = self._connection, None
            for cursor in self._cursors.copy():
                cursor.close(force=True)
            if connection.in_transaction:  # An I/O error ends it, and must not be masked.
                connection.execute("ROLLBACK")


class SqliteStorage(SqliteReader):
    shared = True

    def __init__(self, path: str | os.PathLike[str], *, durable: bool = True) -> None:
        self.path = os.path.abspath(path)
        self._lock = threading.RLock()
        self._idle: list[apsw.Connection] = []
        self._borrowers: list[None] = []
        self._closed = False
        check_path(self.path)
        sqlite_fork.check_lockable(self.path)
        try:
            self._writer = open_writer(self.path, durable)
            self._data_version = self._writer.pragma("data_version")
        except _FAILURES as error:
            raise _failure(self.path, error) from error
        sqlite_fork.watch(self)

    def _fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        try:  # A Ctrl-C comes as a call returns, so the lock is taken inside the `try`.
            if self._lock.acquire(blocking=False):
                return _fetch(self._writer, sql, bindings)
        except _FAILURES as error:
            raise _failure(self.path, error) from error
        finally:
            try:  # noqa: SIM105 (a call of `suppress` could be interrupted too)
                self._lock.release()
            except RuntimeError:  # Another thread has it.
                pass
        with self._reader() as connection:
            return _fetch(connection, sql, bindings)

    def _stream(self, sql: str, bindings: Sequence[Any]) -> Generator[Any]:
        with self._reader() as connection, closing(connection.execute(sql, bindings)) as cursor:
            yield from cursor

    @contextmanager
    def _reader(self) -> Iterator[apsw.Connection]:
        if self._closed:
            raise ClosedError("the node is closed")
        self._borrowers.append(None)
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = open_reader(self.path)
            try:
                yield connection
            finally:
                # One that an interruption left in its transaction would show that moment for ever.
                if connection.in_transaction:
                    connection.close(force=True)
                else:
                    self._idle.append(connection)
                self._close_idle(keep=0 if self._closed else _IDLE_READERS)
        except _FAILURES as error:
            raise _failure(self.path, error) from error
        finally:
            self._borrowers.pop()

    def _close_idle(self, keep: int) -> None:
        while len(self._idle) > keep:
            try:
                self._idle.pop().close()
            except IndexError:  # Another thread took the last one.
                return

    @contextmanager
    def snapshot(self) -> Iterator[Reader]:
        with self._reader() as connection:
            # A read transaction begins with its first read, not with BEGIN.
            connection.execute("BEGIN; SELECT 1 FROM watermarks LIMIT 1").fetchall()
            with closing(_Snapshot(self.path, connection)) as snapshot:
                yield snapshot

    @contextmanager
    def hold(self, keys: Collection[Key] = ()) -> Iterator[None]:
        with self._lock:
            try:
                try:
                    if not self._writer.in_transaction:
                        self._writer.execute("BEGIN IMMEDIATE")
                    yield
                finally:
                    if self._writer.in_transaction:
                        self._writer.execute("ROLLBACK")
            except _FAILURES as error:
                raise _failure(self.path, error) from error

    def write(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record] = ()
    ) -> bool:
        with self.hold():
            for guard in guards:
                current = self.record(guard.key)
                if current.length != guard.length or current.head != guard.head:
                    return False
            cursor = self._writer.cursor()
            numbers = {}
            for write in writes:
                number = self._write_entity(cursor, write)
                if number is None:
                    return False
                numbers[write.after.key] = number
            sqlite_indexes.keep_up(cursor, writes, numbers)
            cursor.executemany(
                "INSERT INTO events (entity, ordinal, id, data) VALUES (?, ?, ?, ?)",
                [(numbers[key], at, e.id, e.data) for key, at, e in with_ordinals(writes, log)],
            )
            changes = bucket_changes(writes).items()
            cursor.executemany(_ADD_FINGERPRINT, [(bucket, *change) for bucket, change in changes])
            cursor.execute("COMMIT")
        return True

    def _write_entity(self, cursor: apsw.Cursor, write: Write) -> int | None:
        """Move one entity's row on, and return its number, or `None` if it had moved already."""
        before, after = write.before, write.after
        number, credit = before.row or (None, 0)
        columns = serialise(write, credit)
        values = (
            *(bytes(after.head), after.generation, after.life, after.length, after.revision),
            *(after.commits, after.partial, columns.credit, columns.fields, columns.state),
        )
        if number is None:
            cursor.execute(_INSERT_ENTITY, (*values, *after.key, after.root, slot_of(after.root)))
            number = self._writer.last_insert_rowid()
        else:
            cursor.execute(_UPDATE_ENTITY, (*values, number, before.length, bytes(before.head)))
        if not self._writer.changes():
            return None
        if columns.checkpoint is not None:
            row = (number, after.length, columns.checkpoint)
            cursor.execute("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)", row)
        elif credit and not columns.credit:
            cursor.execute("DELETE FROM checkpoints WHERE entity = ?", (number,))
        if write.dropped:
            cursor.executemany(_DROP_EVENT, list(zip(write.dropped)))
            cursor.executemany(_BLANK_EVENT, list(zip(write.dropped)))
        return number

    def log_end(self) -> int:
        return self._fetch("SELECT max(position) FROM events", ())[0][0] or 0

    def log(self, after: int, through: int, max_bytes: int) -> list[Stored]:
        sql = f"{EVENTS} WHERE position > ? AND position <= ? AND id NOT NULL ORDER BY position"
        if through - after == 1:
            return list(map(Stored._make, self._fetch(sql, (after, through))))
        with closing(self._stream(sql, (after, through))) as rows:
            return until_bytes(map(Stored._make, rows), max_bytes)

    def log_at(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        wanted = "position IN (SELECT value FROM json_each(?))"
        sql = f"{EVENTS} WHERE {wanted} AND id NOT NULL ORDER BY position"
        with closing(self._stream(sql, (str(list(positions)),))) as rows:
            return until_bytes(map(Stored._make, rows), max_bytes)

    def wait_for_others(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while True:
            # On the writing connection, data_version moves only for the commits of others.
            with self._lock:
                seen = self._data_version
                [(self._data_version,)] = self._fetch("PRAGMA data_version", ())
                if self._data_version != seen:
                    return True
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                return False
            time.sleep(min(remaining, _POLL_SECONDS))

    def watermarks(self) -> dict[str, Watermark]:
        rows = self._fetch("SELECT name, position, note FROM watermarks", ())
        return {name: Watermark(position, note) for name, position, note in rows}

    def set_watermark(self, name: str, watermark: Watermark, *, lower: bool = False) -> None:
        with self.hold():
            self._writer.execute(
                "INSERT INTO watermarks VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE"
                " SET position = ?2, note = ?3 WHERE ?4 OR position <= ?2",
                (name, *watermark, lower),
            )
            self._writer.execute("COMMIT")

    def create_index(self, index: Index, load: Loader) -> None:
        if index not in self.indexes():  # Declaring it again at every start takes no lock.
            with self.hold():
                sqlite_indexes.create(self._writer, self, index, load)
                self._writer.execute("COMMIT")

    def drop_index(self, index: Index) -> bool:
        with self.hold():
            dropped = sqlite_indexes.drop(self._writer, index)
            self._writer.execute("COMMIT")
        return dropped

    def verify(self, load: Loader | None = None) -> list[str]:
        problems = [text for (text,) in self._stream("PRAGMA integrity_check", ()) if text != "ok"]
        with self._reader() as connection:
            connection.execute("BEGIN")
            with closing(_Snapshot(self.path, connection)) as snapshot:
                return problems or sqlite_indexes.verify(connection, snapshot, load)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._close_idle(keep=0)
            self._writer.close()

    def _pause(self) -> None:
        self._lock.acquire()

    def _resume(self) -> None:
        self._lock.release()

    def _abandon(self) -> bool:
        self._lock, was_closed, self._closed = threading.RLock(), self._closed, True
        if self._borrowers or (not was_closed and self._writer.in_transaction):
            return False
        for connection in () if was_closed else (self._writer, *self._idle):
            connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
        self.close()
        return True
