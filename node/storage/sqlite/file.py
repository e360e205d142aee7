"""Opening an SQLite file: its settings, its schema and its format version."""

import os
from typing import Final

import apsw

from ....proto.errors import StorageError, VersionError
from .wait import BUSY_SECONDS, BusyHandler, retry

FORMAT_VERSION: Final = 1
APPLICATION_ID: Final = int.from_bytes(b"Anab")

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


def resolve(location: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file that the system means, and the path as given if that has a symbolic link in it."""
    given = os.fspath(location)
    try:
        path = os.path.realpath(given)
        path.encode()
    except (AttributeError, ValueError):
        raise StorageError(
            f"{given!r} is no path that SQLite can open: it must be UTF-8 text"
        ) from None
    except OSError as error:  # The working folder is gone.
        raise StorageError(f"cannot open {given!r}: {error.strerror}") from error
    for folder in (os.path.dirname(path), os.path.dirname(given) or os.curdir):
        if not os.path.isdir(folder):
            raise StorageError(f"cannot open {path!r}: there is no folder {folder!r}")
    if path == os.path.abspath(given):
        return path, None
    return path, given if os.path.isabs(given) else os.path.join(os.getcwd(), given)


def open_reader(path: str) -> apsw.Connection:
    """Open a path or a `file:` URI. Closing the connection leaves the files as they are."""
    connection = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_URI)
    connection.set_busy_handler(BusyHandler())
    connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
    connection.pragma("query_only", True)
    return connection


def open_writer(path: str, durable: bool, busy: BusyHandler) -> apsw.Connection:
    """Open the file, and give an empty one the schema. Another program's is left untouched."""
    connection = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE)
    try:
        connection.set_busy_handler(busy)
        needs_schema = is_new(connection, path)
        # On macOS, fsync alone stops at the disk's cache.
        connection.pragma("fullfsync", durable)
        connection.pragma("checkpoint_fullfsync", True)
        if not retry(lambda: _use_wal(connection), BUSY_SECONDS):
            raise apsw.BusyError("database is locked")
        connection.pragma("synchronous", "FULL" if durable else "NORMAL")
        connection.pragma("cache_size", -32 * 1024)
        if needs_schema:
            connection.execute("BEGIN IMMEDIATE")
            if is_new(connection, path):  # Another process may have been quicker.
                connection.execute(_SCHEMA)
            connection.execute("COMMIT")
        connection.pragma("data_version")  # The first read creates the WAL and its index.
    except BaseException:
        connection.close()
        raise
    return connection


def is_new(connection: apsw.Connection, path: str) -> bool:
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


def _use_wal(connection: apsw.Connection) -> bool:
    try:
        connection.pragma("journal_mode", "WAL")
    except apsw.BusyError:  # The busy handler is not asked when two processes try this at once.
        return False
    return True
