"""The tables of an SQLite file, their format version, and the upgrade from version 1."""

from typing import Final

import apsw

from ....proto.errors import StorageError
from ..rows import FORMAT_VERSION, check_version

APPLICATION_ID: Final = int.from_bytes(b"Anab")

_METADATA: Final = "CREATE TABLE metadata (name TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT"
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
    fetched INTEGER NOT NULL,
    bytes_until_checkpoint INTEGER NOT NULL,
    fields BLOB,
    state BLOB,
    drops INTEGER NOT NULL DEFAULT 0,
    floor BLOB,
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

{_METADATA};
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
"""

# What version 1 kept in `commits`, `partial` and a watermark, in the terms of version 2.
_IS_LIGHT: Final = "EXISTS (SELECT 1 FROM watermarks WHERE name = 'light node')"
_COMMITS: Final = f"commits % {2**36}"
_DROPS: Final = f"commits / {2**36}"
_FLOOR: Final = "iif(partial, CAST(unhex(printf('%016x', generation)) || head AS BLOB), NULL)"
_ROLE: Final = f"SELECT 'role' AS name, CAST('light' AS BLOB) AS value WHERE {_IS_LIGHT}"

# Release 1 names the renamed columns in every read and write of an entity. So a process of that
# release which still has the file open fails from here on, and acknowledges nothing.
_UPGRADE: Final = f"""
ALTER TABLE entities ADD drops INTEGER NOT NULL DEFAULT 0;
ALTER TABLE entities ADD floor BLOB;
UPDATE entities SET commits = {_COMMITS}, drops = {_DROPS}, floor = {_FLOOR},
    partial = {_IS_LIGHT} AND NOT commits
WHERE {_IS_LIGHT} OR {_DROPS};
ALTER TABLE entities RENAME partial TO fetched;
ALTER TABLE entities RENAME credit TO bytes_until_checkpoint;
{_METADATA};
INSERT INTO metadata {_ROLE};
DELETE FROM watermarks WHERE name = 'light node';
PRAGMA user_version = {FORMAT_VERSION};
"""
_VIEWS: Final = f"""
PRAGMA query_only = OFF;
PRAGMA temp_store = MEMORY;
CREATE TEMP VIEW metadata AS {_ROLE};
CREATE TEMP VIEW entities AS SELECT number, collection, id, root, slot, head, generation, life,
    length, revision, {_COMMITS} AS commits, {_IS_LIGHT} AND NOT commits AS fetched,
    credit AS bytes_until_checkpoint, fields, state, {_DROPS} AS drops, {_FLOOR} AS floor
FROM main.entities;
PRAGMA query_only = ON;
"""
_NO_VIEWS: Final = """
PRAGMA query_only = OFF; DROP VIEW temp.metadata; DROP VIEW temp.entities; PRAGMA query_only = ON"""


def version_of(connection: apsw.Connection, path: str) -> int:
    """The format version, or 0 for an empty file. Raises for one that this release cannot read."""
    [(application, version, tables)] = connection.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchall()
    if not application and not tables:
        return 0
    if application != APPLICATION_ID:
        raise StorageError(f"{path!r} is an SQLite database, but not one of Anabranch")
    return check_version(repr(path), version)


def upgrade(connection: apsw.Connection, path: str) -> None:
    """Give an empty file the tables, or an older one the present format, in one transaction."""
    connection.execute("BEGIN IMMEDIATE")
    if (version := version_of(connection, path)) < FORMAT_VERSION:  # Another may have been quicker.
        connection.execute(_UPGRADE if version else _SCHEMA).fetchall()
    connection.execute("COMMIT")


def read_as_upgraded(connection: apsw.Connection, path: str) -> None:
    """Let a connection that cannot write see a version 1 file as version 2, until it is one."""
    has_views = bool(connection.execute("SELECT 1 FROM sqlite_temp_schema").fetchall())
    if has_views != (version_of(connection, path) == 1):
        connection.execute(_NO_VIEWS if has_views else _VIEWS).fetchall()
