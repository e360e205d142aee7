"""The reads of the SQLite storage, on whichever connection a subclass provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, Final, NamedTuple

from ....proto.errors import AnabranchError, StorageError
from ....proto.fingerprint import Fingerprint
from ....proto.ids import Clock, EventId, Key, describe
from ....proto.ordering import least_string, value_key
from ....proto.packing import unpack_trusted
from ..indexes import pack_paths, unpack_paths
from ..rows import BUCKET_DIGITS, decode_floor, prefix_range, totals_by_digit
from ..storage import UNNUMBERED, EventPlace, Head, Index, Record, Sieve, Stored

COLUMNS: Final = (
    "collection, id, root, head, generation, life, length, revision, commits, drops,"
    " fields, state, number, bytes_until_checkpoint, floor, fetched"
)
RECORDS: Final = f"SELECT {COLUMNS} FROM entities"
INDEXES: Final = "SELECT number, collection, paths FROM indexes"
INDEX_NUMBER: Final = "(SELECT number FROM indexes WHERE collection = ? AND paths = ?)"
EVENTS: Final = "SELECT position, ordinal, id, data FROM events"
_BY_KEY: Final = "WHERE collection = ? AND id = ?"
_RECORD: Final = f"{RECORDS} {_BY_KEY}"
_NUMBER: Final = f"(SELECT number FROM entities {_BY_KEY})"
_STRETCH: Final = f"WHERE entity = {_NUMBER} AND ordinal > ? AND ordinal <= ? ORDER BY ordinal"


class Row(NamedTuple):
    """What this storage keeps in `Record.row`."""

    number: int
    bytes_until_checkpoint: int


def record_of(row: Sequence[Any], fields: Any = None) -> Record:
    """A record from `COLUMNS`, and from their `fields` if those are unpacked already."""
    try:
        return Record(
            (row[0], row[1]),
            row[2],
            Clock.from_bytes(row[3]),
            row[4],
            row[5],
            row[6],
            row[7],
            row[8],
            row[9],
            row[14] and decode_floor(row[14]),
            row[15] != 0,
            fields or (row[10] and unpack_trusted(row[10])),
            row[11],
            Row(row[12], row[13]),
        )
    except (AnabranchError, ValueError, TypeError) as error:
        name = describe((row[0], row[1]))
        raise StorageError(f"the record of {name} is damaged; run `anabranch check`") from error


class SqliteReader(ABC):
    @abstractmethod
    def _fetch(self, sql: str, *bindings: Sequence[Any]) -> list[Any]:
        """The rows of a short query, run once for each of `bindings`, as of one moment."""

    @abstractmethod
    def _stream(self, sql: str, bindings: Sequence[Any]) -> Generator[Any]:
        """The rows of a query that may be long."""

    def record(self, key: Key) -> Record:
        rows = self._fetch(_RECORD, key)
        return record_of(rows[0]) if rows else Record.absent(key)

    def records(self, keys: Collection[Key]) -> dict[Key, Record]:
        found = {record.key: record for record in map(record_of, self._fetch(_RECORD, *keys))}
        return {key: found.get(key) or Record.absent(key) for key in keys}

    def scan(self, collection: str) -> Iterator[Record]:
        sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1 ORDER BY id"
        return map(record_of, self._stream(sql, (collection,)))

    def indexes(self) -> list[Index]:
        rows = self._fetch(INDEXES, ())
        return sorted(Index(collection, unpack_paths(paths)) for _, collection, paths in rows)

    def walk(
        self, index: Index, low: bytes, high: bytes, reverse: bool, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        bindings: list[Any]
        if index.paths:
            sql = (
                f"SELECT {COLUMNS}, entry FROM entries CROSS JOIN entities ON number = entity"
                f" WHERE index_number = {INDEX_NUMBER} AND entry >= ? AND entry < ?"
            )
            bindings = [index.collection, pack_paths(index), low, high]
        else:
            sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1 AND id >= ? AND id < ?"
            # A blob sorts above all text.
            bounds = [b"" if id is None else id for id in map(least_string, (low, high))]
            bindings = [index.collection, *bounds]
        sql += " AND coalesce(instr(fields, ?), 1)" * len(sieve.needles)
        sql += f" ORDER BY {'entry' if index.paths else 'id'} {'DESC' if reverse else 'ASC'}"
        with closing(self._stream(sql, [*bindings, *sieve.needles])) as rows:
            for row in rows:
                fields = row[10] and unpack_trusted(row[10])
                if fields is None or sieve.accepts(row[1], fields):
                    yield row[-1] if index.paths else value_key(row[1]), record_of(row, fields)

    def collections(self) -> list[str]:
        sql = "SELECT collection FROM entities WHERE collection > ? AND life % 2 = 1"
        names = [""]
        while rows := self._fetch(f"{sql} ORDER BY collection LIMIT 1", names[-1:]):
            names.append(rows[0][0])
        return names[1:]

    def checkpoint(self, key: Key) -> tuple[int, bytes]:
        rows = self._fetch(f"SELECT ordinal, state FROM checkpoints WHERE entity = {_NUMBER}", key)
        return (rows[0][0], rows[0][1]) if rows else (UNNUMBERED, b"")

    def events(self, ids: Collection[EventId]) -> list[Stored]:
        sql = f"{EVENTS} WHERE substr(id, 1, 8) = substr(?1, 1, 8) AND +id = ?1"
        return list(map(Stored._make, self._fetch(sql, *zip(ids))))

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        return list(map(Stored._make, self._fetch(f"{EVENTS} {_STRETCH}", (*key, after, through))))

    def places(self, key: Key, after: int, through: int) -> list[EventPlace]:
        sql = f"SELECT position, ordinal, id, length(data) FROM events {_STRETCH}"
        return list(map(EventPlace._make, self._fetch(sql, (*key, after, through))))

    def heads(self, prefix: str) -> Iterator[Head]:
        sql = (
            "SELECT root, collection, id, head FROM entities"
            " WHERE slot BETWEEN ? AND ? AND head != x'' ORDER BY slot, root"
        )
        bounds = prefix_range(prefix)
        is_long = len(prefix) < BUCKET_DIGITS
        rows = self._stream(sql, bounds) if is_long else self._fetch(sql, bounds)
        return (
            Head(root, (collection, entity), Clock.from_bytes(head))
            for root, collection, entity, head in rows
            if root.hex().startswith(prefix)
        )

    def fingerprints(self, prefix: str) -> list[Fingerprint]:
        if len(prefix) >= BUCKET_DIGITS:
            return totals_by_digit(prefix, self.heads(prefix))
        sql = (
            "SELECT coalesce(sum(entities), 0), coalesce(sum(a), 0), coalesce(sum(b), 0),"
            " coalesce(sum(c), 0), coalesce(sum(d), 0) FROM fingerprints"
            " WHERE bucket BETWEEN ? AND ?"
        )
        ranges = [prefix_range(f"{prefix}{digit:x}", BUCKET_DIGITS) for digit in range(16)]
        return list(map(Fingerprint._make, self._fetch(sql, *ranges)))
