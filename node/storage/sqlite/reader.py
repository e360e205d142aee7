"""The reads of the SQLite storage, on a pool or on one snapshot's connection."""

from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing
from typing import Any, Final

from ....proto.fingerprint import Fingerprint
from ....proto.ids import Clock, EventId, Key
from ....proto.ordering import least_string, value_key
from ....proto.packing import pack, unpack_trusted
from ..indexes import unpack_index
from ..rows import BUCKET_DIGITS, WRITTEN_COLUMNS, deserialise, prefix_range, totals_by_digit
from ..storage import UNNUMBERED, EventPlace, Head, Index, Record, Sieve, Stored

COLUMNS: Final = f"root, {WRITTEN_COLUMNS}, number, collection, id"
_FIELDS, _NOTES, _KEY, _ID = 10, slice(12, 14), slice(14, 16), 15  # Places among `COLUMNS`.
RECORDS: Final = f"SELECT {COLUMNS} FROM entities"
INDEX_NUMBER: Final = "(SELECT number FROM indexes WHERE collection = ? AND paths = ?)"
EVENTS: Final = "SELECT position, ordinal, id, data FROM events"
_BY_KEY: Final = "WHERE collection = ? AND id = ?"
_RECORD: Final = f"{RECORDS} {_BY_KEY}"
_NUMBER: Final = f"(SELECT number FROM entities {_BY_KEY})"
_STRETCH: Final = f"WHERE entity = {_NUMBER} AND ordinal > ? AND ordinal <= ? ORDER BY ordinal"


def record_of(row: tuple[Any, ...], fields: Any = None) -> Record:
    """A record from `COLUMNS`. Its `row` is its `bytes_until_checkpoint` and its `number`."""
    return deserialise(row[_KEY], row, row[_NOTES], fields)


class SqliteReader:
    def __init__(
        self, fetch: Callable[..., list[Any]], stream: Callable[..., Generator[Any]]
    ) -> None:
        """The arguments work as `SqlitePool.fetch` and `SqlitePool.stream` do."""
        self.fetch, self.stream = fetch, stream

    def record(self, key: Key) -> Record:
        rows = self.fetch(_RECORD, key)
        return record_of(rows[0]) if rows else Record.absent(key)

    def records(self, keys: Collection[Key]) -> dict[Key, Record]:
        found = {record.key: record for record in map(record_of, self.fetch(_RECORD, *keys))}
        return {key: found.get(key) or Record.absent(key) for key in keys}

    def scan(self, collection: str) -> Iterator[Record]:
        sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1 ORDER BY id"
        return map(record_of, self.stream(sql, (collection,)))

    def indexes(self) -> list[Index]:
        return sorted(self.numbered_indexes().values())

    def numbered_indexes(self) -> dict[int, Index]:
        rows = self.fetch("SELECT number, collection, paths FROM indexes", ())
        return {number: unpack_index(collection, paths) for number, collection, paths in rows}

    def walk(
        self, index: Index, low: bytes, high: bytes, reverse: bool, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        bindings: list[Any]
        if index.paths:
            sql = (
                f"SELECT {COLUMNS}, entry FROM entries CROSS JOIN entities ON number = entity"
                f" WHERE index_number = {INDEX_NUMBER} AND entry >= ? AND entry < ?"
            )
            bindings = [index.collection, pack(index.paths), low, high]
        else:
            sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1 AND id >= ? AND id < ?"
            # A blob sorts above all text.
            bounds = [b"" if id is None else id for id in map(least_string, (low, high))]
            bindings = [index.collection, *bounds]
        sql += " AND coalesce(instr(fields, ?), 1)" * len(sieve.needles)
        sql += f" ORDER BY {'entry' if index.paths else 'id'} {'DESC' if reverse else 'ASC'}"
        with closing(self.stream(sql, [*bindings, *sieve.needles])) as rows:
            for row in rows:
                fields = row[_FIELDS] and unpack_trusted(row[_FIELDS])
                if fields is None or sieve.accepts(row[_ID], fields):
                    yield row[-1] if index.paths else value_key(row[_ID]), record_of(row, fields)

    def collections(self) -> list[str]:
        sql = "SELECT collection FROM entities WHERE collection > ? AND life % 2 = 1"
        names = [""]
        while rows := self.fetch(f"{sql} ORDER BY collection LIMIT 1", names[-1:]):
            names.append(rows[0][0])
        return names[1:]

    def checkpoint(self, key: Key) -> tuple[int, bytes]:
        rows = self.fetch(f"SELECT ordinal, state FROM checkpoints WHERE entity = {_NUMBER}", key)
        return rows[0] if rows else (UNNUMBERED, b"")

    def events(self, ids: Collection[EventId]) -> list[Stored]:
        sql = f"{EVENTS} WHERE substr(id, 1, 8) = substr(?1, 1, 8) AND +id = ?1"
        return list(map(Stored._make, self.fetch(sql, *zip(ids))))

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        return list(map(Stored._make, self.fetch(f"{EVENTS} {_STRETCH}", (*key, after, through))))

    def places(self, key: Key, after: int, through: int) -> list[EventPlace]:
        sql = f"SELECT position, ordinal, id, length(data) FROM events {_STRETCH}"
        return list(map(EventPlace._make, self.fetch(sql, (*key, after, through))))

    def heads(self, prefix: str) -> Iterator[Head]:
        sql = (
            "SELECT root, collection, id, head FROM entities"
            " WHERE slot BETWEEN ? AND ? AND head != x'' ORDER BY slot, root"
        )
        bounds = prefix_range(prefix)
        is_long = len(prefix) < BUCKET_DIGITS
        rows = self.stream(sql, bounds) if is_long else self.fetch(sql, bounds)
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
        return list(map(Fingerprint._make, self.fetch(sql, *ranges)))
