"""The reads of the PostgreSQL storage, on whichever connection a subclass provides.

Long results are read in pages, each starting past the last key of the one before, so no cursor is
ever left open on the server.
"""

import threading
from abc import abstractmethod
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any, Final

import psycopg
from blake3 import blake3

from ....proto.errors import ClosedError
from ....proto.event import root_id
from ....proto.fingerprint import Fingerprint
from ....proto.ids import Clock, EventId, Key
from ....proto.ordering import least_string, value_key
from ....proto.packing import pack
from ..indexes import unpack_index
from ..rows import BUCKET_DIGITS, WRITTEN_COLUMNS, deserialise, prefix_range, totals_by_digit
from ..storage import UNNUMBERED, EventPlace, Head, Index, Reader, Record, Sieve, Stored
from .filters import condition_of
from .pool import Blobs, Connection, Parameters, PostgresPool, fetch, run_script

COLUMNS: Final = f"root, {WRITTEN_COLUMNS}, collection, id"
ABOVE_ALL: Final = b"\xff" * 33
"""Greater than every root and every name."""

_FIRST_PAGE: Final = 64
_LARGEST_PAGE: Final = 4096
_RANGES_A_READ: Final = 256

_POSITION: Final = (
    f"coalesce((SELECT base FROM batches WHERE batch = events.batch) + place, {UNNUMBERED})"
)
_EVENTS: Final = f"SELECT {_POSITION}, ordinal, id, data FROM events"
_STRETCH: Final = "WHERE root = $1 AND ordinal > greatest($2, 0) AND ordinal <= $3 ORDER BY ordinal"
_COLLECTIONS: Final = """
    WITH RECURSIVE names (name) AS (
        SELECT ''::bytea
        UNION ALL
        SELECT (
            SELECT collection FROM entities WHERE collection > name AND life % 2 = 1
            ORDER BY collection LIMIT 1
        ) FROM names WHERE name IS NOT NULL
    ) SELECT name FROM names WHERE name > ''"""
# Numbering moves a batch's share from one table to the other atomically, so the sum is exact.
_TOTALS: Final = """
    SELECT (bucket - $1) * 16 / ($2 - $1 + 1),
        sum(entities)::bigint, sum(a)::bigint, sum(b)::bigint, sum(c)::bigint, sum(d)::bigint
    FROM (
        SELECT * FROM fingerprints
        UNION ALL
        SELECT u.* FROM pending, unnest(buckets, entities, a, b, c, d) u
    ) parts WHERE bucket BETWEEN $1 AND $2 GROUP BY 1"""
# The moment is fixed by the first query, not by BEGIN.
_BEGIN_SNAPSHOT: Final = """
    BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
    SET LOCAL idle_in_transaction_session_timeout = 0;
    SELECT 1"""


def record_of(row: Sequence[Any]) -> Record:
    """A record from `COLUMNS`. Its `row` is its `bytes_until_checkpoint`."""
    allowance, collection, id = row[12:15]
    return deserialise((collection.decode(), id.decode()), row, allowance)


def hash_of(index: Index) -> bytes:
    return blake3(pack([index.collection, index.paths])).digest()


def _select_entries(index: Index, sieve: Sieve) -> tuple[str, Parameters, str]:
    """The first arguments of `stream` for a walk."""
    parameters = Parameters([hash_of(index) if index.paths else index.collection.encode()])
    if index.paths:
        column = "entry"
        source = """
            (SELECT index, entry, root AS entity FROM entries) entries,
            LATERAL (SELECT * FROM entities WHERE root = entity OFFSET 0) entities
            WHERE index = (SELECT number FROM indexes WHERE hash = $1)"""
    else:
        column, source = "id", "entities WHERE collection = $1 AND life % 2 = 1"
    sql = f"SELECT {COLUMNS}, {column} FROM {source} AND {condition_of(sieve, parameters)}"
    return sql, parameters, column


def _column_bounds(index: Index, *entries: bytes) -> Sequence[bytes]:
    if index.paths:
        return entries
    return [ABOVE_ALL if id is None else id.encode() for id in map(least_string, entries)]


def _sifted(rows: Iterable[Any], index: Index, sieve: Sieve) -> Iterator[tuple[bytes, Record]]:
    for row in rows:
        record = record_of(row)
        if record.fields is None or sieve.accepts(record.id, record.fields):
            yield row[-1] if index.paths else value_key(record.id), record


class PostgresReader(Reader):
    @abstractmethod
    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        """The rows of one statement."""

    @abstractmethod
    def snapshot(self) -> AbstractContextManager["PostgresReader"]:
        """A reader whose statements all see one moment."""

    def stream(
        self,
        select: str,
        parameters: Sequence[object],
        column: str,
        low: bytes = b"",
        high: bytes = ABOVE_ALL,
        reverse: bool = False,
    ) -> Generator[Any]:
        """The rows of `select` with `low <= column < high`, in that order and of one moment.

        `select` ends in a WHERE clause, and `column` is unique and comes last in its rows.
        """
        at = len(parameters)
        sql = (
            f"{select} AND {column} >= ${at + 1} AND {column} < ${at + 2}"
            f" ORDER BY {column} {'DESC' if reverse else 'ASC'} LIMIT ${at + 3}"
        )
        size = _FIRST_PAGE
        rows = self.fetch(sql, *parameters, low, high, size)
        if len(rows) < size:
            yield from rows
            return
        with self.snapshot() as reader:
            if reader is not self:
                rows = reader.fetch(sql, *parameters, low, high, size)
            while len(rows) == size:
                yield from rows
                low, high = (low, rows[-1][-1]) if reverse else (rows[-1][-1] + b"\0", high)
                size = min(4 * size, _LARGEST_PAGE)
                rows = reader.fetch(sql, *parameters, low, high, size)
            yield from rows

    def records(self, keys: Collection[Key]) -> dict[Key, Record]:
        roots = {key: root_id(key) for key in keys}
        sql = f"SELECT {COLUMNS} FROM entities WHERE root = ANY($1)"
        rows = {row[0]: row for row in self.fetch(sql, Blobs(roots.values()))}
        return {
            key: record_of(rows[root]) if root in rows else Record.absent(key)
            for key, root in roots.items()
        }

    def scan(self, collection: str) -> Iterator[Record]:
        sql = f"SELECT {COLUMNS}, id FROM entities WHERE collection = $1 AND life % 2 = 1"
        return map(record_of, self.stream(sql, [collection.encode()], "id"))

    def indexes(self) -> list[Index]:
        rows = self.fetch("SELECT collection, paths FROM indexes WHERE ready")
        return sorted(unpack_index(collection, paths) for collection, paths in rows)

    def walk(
        self, index: Index, low: bytes, high: bytes, reverse: bool, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        sql, parameters, column = _select_entries(index, sieve)
        low, high = _column_bounds(index, low, high)
        with closing(self.stream(sql, parameters, column, low, high, reverse)) as rows:
            yield from _sifted(rows, index, sieve)

    def walk_ranges(
        self, index: Index, ranges: Sequence[tuple[bytes, bytes]], sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        """`walk` for each range, in no order. Short ranges share a statement."""
        select, parameters, column = _select_entries(index, sieve)
        at = len(parameters)
        sql = f"""
            SELECT nth, found.*
            FROM unnest(${at + 1}, ${at + 2}) WITH ORDINALITY ranges (low, high, nth),
            LATERAL ({select} AND {column} >= low AND {column} < high
                ORDER BY {column} LIMIT {_FIRST_PAGE}) found"""
        for start in range(0, len(ranges), _RANGES_A_READ):
            some = [_column_bounds(index, *each) for each in ranges[start : start + _RANGES_A_READ]]
            pages: dict[int, list[Any]] = {}
            for nth, *row in self.fetch(sql, *parameters, *map(Blobs, zip(*some, strict=True))):
                pages.setdefault(nth, []).append(row)
            for nth, rows in pages.items():
                yield from _sifted(rows, index, sieve)
                if len(rows) == _FIRST_PAGE:
                    rest = max([row[-1] for row in rows]) + b"\0", some[nth - 1][1]
                    yield from _sifted(self.stream(select, parameters, column, *rest), index, sieve)

    def collections(self) -> list[str]:
        return [name.decode() for (name,) in self.fetch(_COLLECTIONS)]

    def checkpoint(self, key: Key) -> tuple[int, bytes]:
        rows = self.fetch("SELECT ordinal, state FROM checkpoints WHERE root = $1", root_id(key))
        return rows[0] if rows else (UNNUMBERED, b"")

    def events(self, ids: Collection[EventId]) -> list[Stored]:
        sql = f"{_EVENTS} WHERE id = ANY($1) AND ordinal > 0"
        return list(map(Stored._make, self.fetch(sql, Blobs(ids))))

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        sql = f"{_EVENTS} {_STRETCH}"
        return list(map(Stored._make, self.fetch(sql, root_id(key), after, through)))

    def places(self, key: Key, after: int, through: int) -> list[EventPlace]:
        sql = f"SELECT {_POSITION}, ordinal, id, octet_length(data) FROM events {_STRETCH}"
        return list(map(EventPlace._make, self.fetch(sql, root_id(key), after, through)))

    def heads(self, prefix: str) -> Iterator[Head]:
        low, last = [bound.to_bytes(32) for bound in prefix_range(prefix, 64)]
        sql = "SELECT collection, id, head, root FROM entities WHERE head != ''"
        return (
            Head(root, (collection.decode(), id.decode()), Clock.from_bytes(head))
            for collection, id, head, root in self.stream(sql, (), "root", low, last + b"\0")
        )

    def fingerprints(self, prefix: str) -> list[Fingerprint]:
        if len(prefix) >= BUCKET_DIGITS:
            return totals_by_digit(prefix, self.heads(prefix))
        totals = [Fingerprint()] * 16
        for digit, *sums in self.fetch(_TOTALS, *prefix_range(prefix, BUCKET_DIGITS)):
            totals[digit] = Fingerprint(*sums)
        return totals


class _Snapshot(PostgresReader):
    """Reads on a connection that stays inside one transaction."""

    def __init__(self, pool: PostgresPool, connection: Connection) -> None:
        self._pool = pool
        self._connection: Connection | None = connection
        self._lock = threading.Lock()

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            self._pool.check_open()
            if self._connection is None:
                raise ClosedError("the snapshot is closed")
            try:
                return fetch(self._connection, sql, *parameters)
            except psycopg.Error as error:
                raise self._pool.failure(error) from error

    def snapshot(self) -> AbstractContextManager[PostgresReader]:
        return nullcontext(self)

    def close(self) -> None:
        with self._lock:
            self._connection = None


@contextmanager
def open_snapshot(pool: PostgresPool) -> Iterator[PostgresReader]:
    with (
        pool.lend(lambda each: run_script(each, _BEGIN_SNAPSHOT)) as (connection, _),
        closing(_Snapshot(pool, connection)) as snapshot,
    ):
        yield snapshot
