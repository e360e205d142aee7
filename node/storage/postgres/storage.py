"""Storage in a PostgreSQL database that any number of processes share.

`write` returns `True` only after the server has confirmed the commit. Whatever fails before the
commit is sent may be tried again; a commit that goes unanswered is a `StorageError`.
"""

import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import Any, Final, NamedTuple

import psycopg
from blake3 import blake3

from ....proto.errors import StorageError
from ....proto.event import Event
from ....proto.ids import Key
from ..storage import Index, Loader, Record, Storage, Stored, Watermark, Write
from . import indexes
from .log import Log
from .pool import Connection, PostgresPool, run_script
from .reader import PostgresReader, open_snapshot
from .schema import prepare
from .writes import Declared, WriteRows, begin, lock

_SET_WATERMARK: Final = """
    INSERT INTO watermarks AS old VALUES ($1, $2, $3, $4)
    ON CONFLICT (hash) DO UPDATE SET position = $3, note = $4 WHERE $5 OR old.position <= $3"""
_SET_METADATA: Final = (
    "INSERT INTO metadata VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2"
)
_CHANGES: Final = """
    SELECT collection, id FROM (
        SELECT DISTINCT root
        FROM (SELECT batch FROM batches WHERE last > $1 UNION ALL SELECT batch FROM pending) newer,
        LATERAL (SELECT root FROM events WHERE batch = newer.batch OFFSET 0) written
    ) roots, LATERAL (SELECT collection, id FROM entities WHERE root = roots.root OFFSET 0) named"""
_UNLOGGED: Final = """
    SELECT count(*) FROM events WHERE NOT coalesce(place <= coalesce(
        (SELECT last - base FROM batches WHERE batch = events.batch),
        (SELECT size FROM pending WHERE batch = events.batch)), false)"""


class _Hold(NamedTuple):
    """A transaction that has locked `keys`. Closing `resources` ends it."""

    keys: frozenset[Key]
    connection: Connection
    declared: Declared
    resources: ExitStack


class _PerThread(threading.local):
    hold: _Hold | None = None


class PostgresStorage(PostgresReader, Storage):
    shared = True

    def __init__(self, url: str) -> None:
        self._pool = pool = PostgresPool(url)
        self._log = Log(pool)
        self._thread = _PerThread()
        with pool.lend(lambda connection: prepare(connection, pool.name)):
            pass

    def __repr__(self) -> str:
        return f"<{self._pool.name}>"

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        return self._pool.fetch(sql, *parameters)

    def snapshot(self) -> AbstractContextManager[PostgresReader]:
        return open_snapshot(self._pool)

    @contextmanager
    def hold(self, keys: Collection[Key]) -> Iterator[None]:
        def take(connection: Connection) -> Declared:
            declared = begin(connection)
            lock(connection, keys)
            return declared

        self._end_hold()
        with ExitStack() as resources:
            resources.enter_context(self._pool.writers)
            connection, declared = resources.enter_context(self._pool.lend(take))
            resources.callback(setattr, self._thread, "hold", None)
            self._thread.hold = _Hold(frozenset(keys), connection, declared, resources)
            yield

    def _end_hold(self) -> None:
        if hold := self._thread.hold:
            hold.resources.close()

    def write(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record] = ()
    ) -> bool:
        rows = WriteRows(writes, log, guards)
        if hold := self._thread.hold:
            with hold.resources:
                try:
                    if not rows.keys <= hold.keys:
                        # Further locks come out of order, so waiting for one could deadlock.
                        run_script(hold.connection, "SET LOCAL lock_timeout = '10ms'")
                    batches = rows.apply(hold.connection, hold.declared)
                except psycopg.Error:
                    pass  # Give the hold up, and write as anyone else does.
                else:
                    return self._commit(hold.connection, batches)
        with (
            self._pool.writers,
            self._pool.lend(lambda each: rows.apply(each, begin(each))) as (connection, batches),
        ):
            return self._commit(connection, batches)

    def _commit(self, connection: Connection, batches: list[int] | None) -> bool:
        if batches is None:
            return False
        try:
            run_script(connection, "COMMIT")
        except psycopg.Error as error:
            raise StorageError(
                f"{self._pool.failure(error)}; the write may or may not have been stored"
            ) from error
        self._log.wrote(batches)
        return True

    def check_health(self) -> None:
        self.fetch("DELETE FROM pending WHERE false")
        self._log.end()

    def log_end(self) -> int:
        return self._log.end()

    def log_at(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        return self._log.read(positions, max_bytes)

    def changes(self, after: int) -> set[Key]:
        return {(name.decode(), id.decode()) for name, id in self.fetch(_CHANGES, after)}

    def metadata(self) -> dict[str, bytes]:
        rows = self.fetch("SELECT name, value FROM metadata")
        return {name.decode(): value for name, value in rows}

    def set_metadata(self, name: str, value: bytes) -> None:
        self.fetch(_SET_METADATA, name.encode(), value)

    def wait_for_others(self, timeout: float) -> bool:
        return self._log.wait_for_others(timeout)

    def watermarks(self) -> dict[str, Watermark]:
        rows = self.fetch("SELECT name, position, note FROM watermarks")
        return {
            name.decode(errors="surrogatepass"): Watermark(position, note)
            for name, position, note in rows
        }

    def set_watermark(self, name: str, watermark: Watermark, *, lower: bool = False) -> None:
        encoded = name.encode(errors="surrogatepass")
        self.fetch(_SET_WATERMARK, blake3(encoded).digest(), encoded, *watermark, lower)

    def create_index(self, index: Index, load: Loader) -> None:
        if index not in self.indexes():  # Declaring it again at every start takes no lock.
            indexes.create(self._pool, index, load)

    def drop_index(self, index: Index) -> bool:
        return indexes.drop(self._pool, index)

    def verify(self, load: Loader | None = None) -> list[str]:
        with self.snapshot() as reader:
            [(unlogged,)] = reader.fetch(_UNLOGGED)
            problems = [f"{unlogged} events have no place in the log"] if unlogged else []
            return [*problems, *indexes.verify(reader, load)]

    def close(self) -> None:
        self._end_hold()
        with closing(self._log):
            self._pool.close()
