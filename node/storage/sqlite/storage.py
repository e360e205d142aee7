"""Storage in an SQLite file that several threads and processes may share."""

import os
import threading
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Any, Final

import apsw

from ....proto.errors import AnabranchError, ClosedError
from ....proto.event import Event
from ....proto.ids import Key
from ..rows import WRITTEN_COLUMNS, bucket_changes, serialise, slot_of, until_bytes, with_ordinals
from ..storage import Index, Loader, Record, Stored, Watermark, Write
from . import fork, indexes
from .file import find_unwritable, resolve_database
from .pool import FAILURES, SqlitePool, failure, fetch
from .read_only import ReadOnlyPool
from .reader import EVENTS, SqliteReader
from .writable import WritablePool

_POLL_SECONDS: Final = 0.02

_INSERT_ENTITY: Final = f"""
    INSERT INTO entities ({WRITTEN_COLUMNS}, collection, id, root, slot)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"""
_UPDATE_ENTITY: Final = f"""
    UPDATE entities SET ({WRITTEN_COLUMNS}) = (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    WHERE number = ? AND length = ? AND head = ?"""
_ADD_FINGERPRINT: Final = """
    INSERT INTO fingerprints VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
    SET entities = entities + ?2, a = a + ?3, b = b + ?4, c = c + ?5, d = d + ?6"""
_DROP_EVENT: Final = "DELETE FROM events WHERE substr(id, 1, 8) = substr(?1, 1, 8) AND +id = ?1"
# A write without events leaves a row with only its entity, in place of any earlier such row.
_MARK_CHANGE: Final = """
    INSERT INTO events (entity) VALUES (?);
    DELETE FROM events WHERE entity = ? AND ordinal IS NULL AND position < last_insert_rowid()"""
_SET_WATERMARK: Final = """
    INSERT INTO watermarks VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE
    SET position = ?2, note = ?3 WHERE ?4 OR position <= ?2"""
_CHANGES: Final = """
    SELECT collection, id FROM entities
    WHERE number IN (SELECT entity FROM events NOT INDEXED WHERE position > ?)"""


class _ReadTransaction:
    """Queries on a connection that stays inside one transaction, from any thread."""

    def __init__(self, path: str, connection: apsw.Connection) -> None:
        self._path, self._connection = path, connection
        self._cursors: set[apsw.Cursor] = set()
        self._lock = threading.RLock()
        self._closed = False
        # A read transaction begins with its first read, not with BEGIN.
        connection.execute("BEGIN; SELECT 1 FROM watermarks LIMIT 1").fetchall()

    def _open_connection(self) -> apsw.Connection:
        if self._closed:
            raise ClosedError("the snapshot is closed")
        return self._connection

    def fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        try:
            with self._lock:
                return fetch(self._open_connection(), sql, bindings)
        except FAILURES as error:
            raise failure(self._path, error) from error

    def stream(self, sql: str, bindings: Sequence[Any]) -> Generator[Any]:
        try:
            with self._lock:
                cursor = self._open_connection().execute(sql, bindings)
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
        except FAILURES as error:
            raise failure(self._path, error) from error

    def close(self) -> None:
        """End the transaction. A cursor left open would pin the connection to this moment."""
        with self._lock:
            self._closed = True
            for cursor in self._cursors.copy():
                cursor.close(force=True)
            if self._connection.in_transaction:  # An I/O error ends it, and must not be masked.
                self._connection.execute("ROLLBACK")


class SqliteStorage(SqliteReader):
    shared = True

    def __init__(self, path: str | os.PathLike[str], *, durable: bool = True) -> None:
        self.path, link = resolve_database(path)
        fork.check_lockable(self.path)
        for pool in fork.watched():  # One of them may have lost a file to this path.
            with suppress(AnabranchError):
                pool.check()
        try:
            if unwritable := find_unwritable(self.path):
                self._pool: SqlitePool = ReadOnlyPool(self.path, unwritable)
            else:
                self._pool = WritablePool(self.path, link, durable)
        except FAILURES as error:
            raise failure(self.path, error) from error
        super().__init__(self._pool.fetch, self._pool.stream)
        fork.watch(self._pool)
        self._version = self._pool.version()
        self._declared: dict[int, Index] = {}
        self._declared_at: int | None = None
        """The file's data version after the last `write`. Any other commit changes the version."""

    @contextmanager
    def _committing(self) -> Iterator[apsw.Connection]:
        with self._pool.transaction():
            yield self._pool.writer
            self._pool.commit()

    @contextmanager
    def snapshot(self) -> Iterator[SqliteReader]:
        with self._pool.reader() as lent, closing(_ReadTransaction(self.path, lent)) as transaction:
            yield SqliteReader(transaction.fetch, transaction.stream)

    def hold(self, keys: Collection[Key] = ()) -> AbstractContextManager[None]:
        return self._pool.transaction()

    def write(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record] = ()
    ) -> bool:
        with self._pool.transaction():
            for guard in guards:
                current = self.record(guard.key)
                if current.length != guard.length or current.head != guard.head:
                    return False
            writer = self._pool.writer
            cursor = writer.cursor()
            numbers = {}
            for write in writes:
                number = _write_entity(writer, cursor, write)
                if number is None:
                    return False
                numbers[write.after.key] = number
            if writer.data_version() != self._declared_at:
                self._declared = self.numbered_indexes()
            indexes.keep_up(cursor, self._declared, writes, numbers)
            cursor.executemany(
                "INSERT INTO events (entity, ordinal, id, data) VALUES (?, ?, ?, ?)",
                [(numbers[key], at, e.id, e.data) for key, at, e in with_ordinals(writes, log)],
            )
            # SQLite gives a new row the greatest position plus one. Rows are deleted only after
            # later ones have been added, so that no position is used twice.
            for write in writes:
                if not write.events:
                    cursor.execute(_MARK_CHANGE, (numbers[write.after.key],) * 2)
                if write.dropped:
                    cursor.executemany(_DROP_EVENT, list(zip(write.dropped)))
            changes = bucket_changes(writes).items()
            cursor.executemany(_ADD_FINGERPRINT, [(bucket, *change) for bucket, change in changes])
            self._pool.commit()
            self._declared_at = writer.data_version()
        return True

    def log_end(self) -> int:
        return self.fetch("SELECT max(position) FROM events", ())[0][0] or 0

    def log(self, after: int, through: int, max_bytes: int) -> list[Stored]:
        sql = f"{EVENTS} WHERE position > ? AND position <= ? AND id NOT NULL ORDER BY position"
        if through - after == 1:
            return list(map(Stored._make, self.fetch(sql, (after, through))))
        with closing(self.stream(sql, (after, through))) as rows:
            return until_bytes(map(Stored._make, rows), max_bytes)

    def log_at(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        wanted = "position IN (SELECT value FROM json_each(?))"
        sql = f"{EVENTS} WHERE {wanted} AND id NOT NULL ORDER BY position"
        with closing(self.stream(sql, (str(list(positions)),))) as rows:
            return until_bytes(map(Stored._make, rows), max_bytes)

    def changes(self, after: int) -> set[Key]:
        return set(self.fetch(_CHANGES, (after,)))

    def metadata(self) -> dict[str, bytes]:
        return dict(self.fetch("SELECT name, value FROM metadata", ()))

    def set_metadata(self, name: str, value: bytes) -> None:
        with self._committing() as writer:
            writer.execute("INSERT OR REPLACE INTO metadata VALUES (?, ?)", (name, value))

    def wait_for_others(self, timeout: float) -> bool:
        self._pool.check()
        deadline, seen = time.monotonic() + timeout, self._version
        while (version := self._pool.version()) == seen and time.monotonic() < deadline:
            time.sleep(min(timeout, _POLL_SECONDS))
        self._version = version
        return version != seen

    def watermarks(self) -> dict[str, Watermark]:
        rows = self.fetch("SELECT name, position, note FROM watermarks", ())
        return {name: Watermark(position, note) for name, position, note in rows}

    def set_watermark(self, name: str, watermark: Watermark, *, lower: bool = False) -> None:
        if isinstance(self._pool, WritablePool):
            with self._committing() as writer:
                writer.execute(_SET_WATERMARK, (name, *watermark, lower))

    def create_index(self, index: Index, load: Loader) -> None:
        if index not in self.indexes():  # Declaring it again at every start takes no lock.
            with self._committing() as writer:
                indexes.create(writer, self, index, load)

    def drop_index(self, index: Index) -> bool:
        with self._committing() as writer:
            return indexes.drop(writer, index)

    def verify(self, load: Loader | None = None) -> list[str]:
        problems = [text for (text,) in self.stream("PRAGMA integrity_check", ()) if text != "ok"]
        if problems:  # Even beginning a snapshot may fail.
            return problems
        with self.snapshot() as snapshot:
            return list(indexes.verify(snapshot, load))

    def copy_to(self, path: str) -> None:
        """Copy the pages of one moment into an empty file. No writer waits for this."""
        with (
            self._pool.reader() as source,
            closing(apsw.Connection(path)) as copy,
            copy.backup("main", source, "main") as pages,
        ):
            pages.step(-1)

    def check_health(self) -> None:
        self._pool.check()
        self.log_end()

    def close(self) -> None:
        self._pool.close()


def _write_entity(writer: apsw.Connection, cursor: apsw.Cursor, write: Write) -> int | None:
    """Store one entity's row and return its number, or `None` if `write.before` is out of date."""
    before, after = write.before, write.after
    allowance, number = before.row or (0, None)
    values, checkpoint = serialise(write, allowance)
    if number is None:
        cursor.execute(_INSERT_ENTITY, (*values, *after.key, after.root, slot_of(after.root)))
        number = writer.last_insert_rowid()
    else:
        cursor.execute(_UPDATE_ENTITY, (*values, number, before.length, bytes(before.head)))
    if not writer.changes():
        return None
    if checkpoint:
        row = (number, after.length, checkpoint)
        cursor.execute("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)", row)
    elif checkpoint is not None:
        cursor.execute("DELETE FROM checkpoints WHERE entity = ?", (number,))
    return number
