"""Building, keeping up and checking the indexes of an SQLite file, in the caller's transaction."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Final

import apsw

from ....proto.ids import Key
from ....proto.packing import pack
from ..indexes import audit, entry_of
from ..storage import Index, Loader, Reader, Write
from .reader import COLUMNS, INDEX_NUMBER, RECORDS, SqliteReader, record_of

_PUT: Final = """
    INSERT INTO entries VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE
    SET entry = ?3 WHERE entry != ?3"""
_REMOVE: Final = "DELETE FROM entries WHERE index_number = ? AND entity = ?"
_AUDIT: Final = f"""
    SELECT {COLUMNS}, entry FROM entities
    LEFT JOIN entries ON index_number = ? AND entity = number WHERE collection = ?"""
_STRAYS: Final = """
    SELECT count(*) FROM entries WHERE NOT EXISTS (
        SELECT 1 FROM indexes, entities WHERE indexes.number = index_number
            AND entities.number = entity AND entities.collection = indexes.collection)"""


def keep_up(
    cursor: apsw.Cursor,
    declared: Mapping[int, Index],
    writes: Sequence[Write],
    numbers: Mapping[Key, int],
) -> None:
    for number, index in declared.items():
        records = [w.after for w in writes if w.after.collection == index.collection]
        rows = [(number, numbers[r.key], entry_of(index, r)) for r in records]
        if kept := [row for row in rows if row[2]]:
            cursor.executemany(_PUT, kept)
        if len(kept) < len(rows):
            cursor.executemany(_REMOVE, [row[:2] for row in rows if not row[2]])


def create(connection: apsw.Connection, reader: Reader, index: Index, load: Loader) -> None:
    connection.execute(
        "INSERT INTO indexes (collection, paths) VALUES (?, ?) ON CONFLICT DO NOTHING",
        (index.collection, pack(index.paths)),
    )
    if not connection.changes():  # Another process was quicker.
        return
    number = connection.last_insert_rowid()
    sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1"
    with closing(connection.execute(sql, (index.collection,))) as rows:
        records = map(record_of, rows)
        entries = ((number, r.row[1], entry_of(index, load(reader, r))) for r in records)
        connection.executemany(_PUT, entries)


def drop(connection: apsw.Connection, index: Index) -> bool:
    name = (index.collection, pack(index.paths))
    connection.execute(f"DELETE FROM entries WHERE index_number = {INDEX_NUMBER}", name)
    connection.execute(f"DELETE FROM indexes WHERE number = {INDEX_NUMBER}", name)
    return connection.changes() > 0


def verify(snapshot: SqliteReader, load: Loader | None) -> Iterator[str]:
    for number, index in snapshot.numbered_indexes().items():
        rows = snapshot.stream(_AUDIT, (number, index.collection))
        yield from audit(snapshot, index, ((row[-1], record_of(row)) for row in rows), load)
    [(strays,)] = snapshot.fetch(_STRAYS, ())
    if strays:
        yield f"{strays} index entries belong to no index or entity"
