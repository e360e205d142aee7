"""Building, keeping up and checking the indexes of an SQLite file, inside the caller's transaction.

Each write reads the declarations afresh, so it keeps up an index that another process declared.
"""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, Final

import apsw

from ....proto.ids import Key
from ..indexes import audit, entry_of, pack_paths, unpack_paths
from ..storage import Index, Loader, Reader, Write
from .reader import COLUMNS, INDEX_NUMBER, INDEXES, RECORDS, record_of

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


def _declared(cursor: apsw.Cursor) -> list[tuple[int, Index]]:
    rows: list[Any] = cursor.execute(INDEXES).fetchall()
    return [(number, Index(collection, unpack_paths(paths))) for number, collection, paths in rows]


def keep_up(cursor: apsw.Cursor, writes: Sequence[Write], numbers: Mapping[Key, int]) -> None:
    for number, index in _declared(cursor):
        if records := [w.after for w in writes if w.after.collection == index.collection]:
            rows = [(number, numbers[r.key], entry_of(index, r)) for r in records]
            if kept := [row for row in rows if row[2]]:
                cursor.executemany(_PUT, kept)
            if len(kept) < len(rows):
                cursor.executemany(_REMOVE, [row[:2] for row in rows if not row[2]])


def create(connection: apsw.Connection, reader: Reader, index: Index, load: Loader) -> None:
    connection.execute(
        "INSERT INTO indexes (collection, paths) VALUES (?, ?) ON CONFLICT DO NOTHING",
        (index.collection, pack_paths(index)),
    )
    if not connection.changes():  # Another process was quicker.
        return
    number = connection.last_insert_rowid()
    sql = f"{RECORDS} WHERE collection = ? AND life % 2 = 1"
    with closing(connection.execute(sql, (index.collection,))) as rows:
        entries = ((number, row[12], entry_of(index, load(reader, record_of(row)))) for row in rows)
        connection.executemany(_PUT, entries)


def drop(connection: apsw.Connection, index: Index) -> bool:
    name = (index.collection, pack_paths(index))
    connection.execute(f"DELETE FROM entries WHERE index_number = {INDEX_NUMBER}", name)
    connection.execute(f"DELETE FROM indexes WHERE number = {INDEX_NUMBER}", name)
    return connection.changes() > 0


def verify(connection: apsw.Connection, reader: Reader, load: Loader | None) -> list[str]:
    problems: list[str] = []
    for number, index in _declared(connection.cursor()):
        with closing(connection.execute(_AUDIT, (number, index.collection))) as rows:
            stored = ((row[-1], record_of(row)) for row in rows)
            try:
                problems += audit(reader, index, stored, load)
            except Exception as error:  # Damaged bytes can fail in any way.
                problems.append(f"an index of {index.collection!r} cannot be checked: {error!r}")
    [(strays,)] = connection.execute(_STRAYS).fetchall()
    if strays:
        problems.append(f"{strays} index entries belong to no index or entity")
    return problems
