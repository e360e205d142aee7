"""Opening an SQLite file: its settings, its schema and its format version."""

import os
import time
from typing import Final

import apsw

from ...proto.errors import StorageError, VersionError

FORMAT_VERSION: Final = 1
APPLICATION_ID: Final = int.from_bytes(b"Anab")
BUSY_SECONDS: Final = 60

_SCHEMA: Final = f"""
CREATE TABLE entities (
    number INTEGER PRIMARY KEY,
    collection TEXT NOT NULL,
    id TEXT NOT NULL,
    root BLOB NOT NULL,
    slot INTEGER NOT NULL,
    head BLOB NOT NULL,
    generation INTEGER NOT NULL,
    life INTEGER NOT NULL,
    length INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    commits INTEGER NOT NULL,
    partial INTEGER NOT NULL,
    credit INTEGER NOT NULL,
    fields BLOB,
    state BLOB,
    UNIQUE (collection, id)
) STRICT;
CREATE INDEX entities_by_slot ON entities (slot);

CREATE TABLE checkpoints (
    entity INTEGER PRIMARY KEY,
    ordinal INTEGER NOT NULL,
    state BLOB NOT NULL
) STRICT;

CREATE TABLE events (
    position INTEGER PRIMARY KEY,
    entity INTEGER,
    ordinal INTEGER,
    id BLOB,
    data BLOB
) STRICT;
CREATE INDEX events_by_id ON events (substr(id, 1, 8));
CREATE INDEX events_by_entity ON events (entity, ordinal);

CREATE TABLE fingerprints (
    bucket INTEGER PRIMARY KEY,
    entities INTEGER NOT NULL,
    a INTEGER NOT NULL,
    b INTEGER NOT NULL,
    c INTEGER NOT NULL,
    d INTEGER NOT NULL
) STRICT;

CREATE TABLE indexes (
    number INTEGER PRIMARY KEY,
    collection TEXT NOT NULL,
    paths BLOB NOT NULL,
    UNIQUE (collection, paths)
) STRICT;

CREATE TABLE entries (
    index_number INTEGER NOT NULL,
    entity INTEGER NOT NULL,
    entry BLOB NOT NULL,
    PRIMARY KEY (index_number, entity)
) STRICT, WITHOUT ROWID;
CREATE INDEX entries_in_order ON entries (index_number, entry);

CREATE TABLE watermarks (
    name TEXT PRIMARY KEY,
    position INTEGER NOT NULL,
    note BLOB NOT NULL
) STRICT;

PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
"""


def check_path(path: str) -> None:
    """SQLite's own word for all of these is "unable to open database file"."""
    if not isinstance(path, str) or "\0" in path or path != path.encode(errors="replace").decode():
        raise StorageError(f"{path!r} is no path that SQLite can open: it must be UTF-8 text")
    if not os.path.isdir(folder := os.path.dirname(path)):
        raise StorageError(f"cannot open {path!r}: there is no folder {folder!r}")


def open_reader(path: str) -> apsw.Connection:
    connection = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE)
    connection.set_busy_timeout(BUSY_SECONDS * 1000)
    connection.pragma("query_only", True)
    return connection


def open_writer(path: str, durable: bool) -> apsw.Connection:
    """Open the file, creating it if need be. Somebody else's database is left untouched."""
    connection = apsw.Connection(path)
    try:
        connection.set_busy_timeout(BUSY_SECONDS * 1000)
        is_new = _is_new(connection, path)
        _use_wal(connection)
        connection.pragma("synchronous", "FULL" if durable else "NORMAL")
        connection.pragma("fullfsync", durable)  # On macOS, fsync alone stops at the disk's cache.
        connection.pragma("cache_size", -32 * 1024)
        if is_new:
            connection.execute("BEGIN IMMEDIATE")
            if _is_new(connection, path):  # Another process may have been quicker.
                connection.execute(_SCHEMA)
            connection.execute("COMMIT")
    except BaseException:
        connection.close()
        raise
    return connection


def _is_new(connection: apsw.Connection, path: str) -> bool:
    [(application, version, tables)] = connection.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchall()
    if not application and not tables:
        return True
    if application != APPLICATION_ID:
        raise StorageError(f"{path!r} is an SQLite database, but not one of Anabranch")
    if version != FORMAT_VERSION:
        raise VersionError(
            f"{path!r} has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade Anabranch"
        )
    return False


def _use_wal(connection: apsw.Connection) -> None:
    # Changing the journal mode ignores the busy timeout when two processes try it at once.
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.pragma("journal_mode", "WAL")
            return
        except apsw.BusyError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.005)
