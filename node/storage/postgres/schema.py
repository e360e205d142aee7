"""The tables of the PostgreSQL storage, their format version, and the upgrade from version 1.

Names are kept as UTF-8 in `bytea`, which holds NUL and sorts by code point in every locale.
"""

from typing import Final

from ....proto.errors import StorageError
from ..rows import FORMAT_VERSION, check_version
from .pool import Connection, run_script

CHANNEL: Final = "anabranch"
_CREATION_LOCK: Final = int.from_bytes(b"AnabMake")
NUMBERING_LOCK: Final = int.from_bytes(b"AnabNumb")

_METADATA: Final = "CREATE TABLE metadata (name bytea PRIMARY KEY, value bytea NOT NULL)"
_SCHEMA: Final = f"""
CREATE TABLE format (version integer NOT NULL);
INSERT INTO format VALUES ({FORMAT_VERSION});

-- A row of defaults reads as an absent entity. It is there to be locked.
CREATE TABLE entities (
    root bytea PRIMARY KEY,
    collection bytea NOT NULL,
    id bytea NOT NULL,
    head bytea NOT NULL DEFAULT '',
    generation bigint NOT NULL DEFAULT 0,
    life bigint NOT NULL DEFAULT 0,
    length bigint NOT NULL DEFAULT 0,
    revision bigint NOT NULL DEFAULT 0,
    commits bigint NOT NULL DEFAULT 0,
    fetched smallint NOT NULL DEFAULT 0,
    bytes_until_checkpoint bigint NOT NULL DEFAULT 0,
    fields bytea DEFAULT decode('80', 'hex'),
    state bytea,
    keys jsonb,
    expected bytea,
    drops bigint NOT NULL DEFAULT 0,
    floor bytea
) WITH (fillfactor = 80);
CREATE INDEX entities_by_name ON entities (collection, id);

CREATE TABLE checkpoints (root bytea PRIMARY KEY, ordinal bigint NOT NULL, state bytea NOT NULL);

-- A batch is one write. The position of an event is its batch's base plus its place.
-- An entity that was written without events has a row with the ordinal 0, and no id or data.
CREATE SEQUENCE batch_numbers;
CREATE TABLE events (
    batch bigint,
    place bigint,
    ordinal bigint NOT NULL,
    root bytea NOT NULL,
    id bytea NOT NULL,
    data bytea NOT NULL,
    PRIMARY KEY (batch, place)
);
CREATE INDEX events_by_id ON events (id);
CREATE INDEX events_by_entity ON events (root, ordinal);

CREATE TABLE batches (batch bigint PRIMARY KEY, base bigint NOT NULL, last bigint NOT NULL UNIQUE);

-- The batches that have no base yet, with what they add to the fingerprints.
CREATE TABLE pending (
    batch bigint PRIMARY KEY,
    size bigint NOT NULL,
    buckets bigint[] NOT NULL,
    entities bigint[] NOT NULL,
    a bigint[] NOT NULL,
    b bigint[] NOT NULL,
    c bigint[] NOT NULL,
    d bigint[] NOT NULL
) WITH (vacuum_truncate = false);

CREATE TABLE fingerprints (
    bucket bigint PRIMARY KEY,
    entities bigint NOT NULL,
    a bigint NOT NULL,
    b bigint NOT NULL,
    c bigint NOT NULL,
    d bigint NOT NULL
) WITH (fillfactor = 50);

-- Paths and watermark names can be too long for a B-tree, so their hashes are the keys.
CREATE TABLE indexes (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    hash bytea NOT NULL UNIQUE,
    collection bytea NOT NULL,
    paths bytea NOT NULL,
    ready boolean NOT NULL DEFAULT false
);

CREATE TABLE entries (index bigint, root bytea, entry bytea, PRIMARY KEY (root, index));
-- Being partial, it cannot be mistaken for the way to one entity's entry.
CREATE INDEX entries_in_order ON entries (index, entry) WHERE entry IS NOT NULL;

CREATE TABLE watermarks (
    hash bytea PRIMARY KEY,
    name bytea NOT NULL,
    position bigint NOT NULL,
    note bytea NOT NULL
);

{_METADATA};

-- Each statement in here sees all that was committed before that statement began.
-- `others` is whether a batch past `known` is not among `own`.
CREATE FUNCTION log_end(known bigint, own bigint[], OUT latest bigint, OUT others boolean)
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM pending) THEN
        PERFORM pg_advisory_xact_lock({NUMBERING_LOCK});
        WITH taken AS (DELETE FROM pending RETURNING *),
        folded AS (
            INSERT INTO fingerprints AS f
            SELECT bucket, sum(u.entities), sum(u.a), sum(u.b), sum(u.c), sum(u.d)
            FROM taken, unnest(buckets, entities, a, b, c, d) u (bucket, entities, a, b, c, d)
            GROUP BY bucket
            ON CONFLICT (bucket) DO UPDATE SET entities = f.entities + excluded.entities,
                a = f.a + excluded.a, b = f.b + excluded.b,
                c = f.c + excluded.c, d = f.d + excluded.d
        )
        INSERT INTO batches SELECT batch, last - size, last FROM (
            SELECT batch, size,
                (SELECT coalesce(max(last), 0) FROM batches) + sum(size) OVER (ORDER BY batch)
                AS last
            FROM taken WHERE size > 0
        ) numbered;
        IF FOUND THEN
            PERFORM pg_notify('{CHANNEL}', max(last)::text) FROM batches;
        END IF;
    END IF;
    SELECT coalesce(max(last), 0) INTO latest FROM batches;
    others := EXISTS (SELECT FROM batches WHERE last > known AND batch != ALL (own));
END $$"""

# Release 1 names the renamed columns in every read and write of an entity. So a process of that
# release which is still connected fails from here on, and acknowledges nothing.
_IS_LIGHT: Final = "EXISTS (SELECT FROM watermarks WHERE name = 'light node')"
_UPGRADE: Final = f"""
ALTER TABLE entities ADD drops bigint NOT NULL DEFAULT 0, ADD floor bytea;
UPDATE entities SET commits = commits % {2**36}, drops = commits / {2**36},
    floor = CASE WHEN partial != 0 THEN int8send(generation) || head END,
    partial = ({_IS_LIGHT} AND commits = 0)::int
WHERE {_IS_LIGHT} OR commits >= {2**36};
ALTER TABLE entities RENAME partial TO fetched;
ALTER TABLE entities RENAME credit TO bytes_until_checkpoint;
{_METADATA};
INSERT INTO metadata SELECT 'role', 'light' WHERE {_IS_LIGHT};
DELETE FROM watermarks WHERE name = 'light node';
UPDATE format SET version = {FORMAT_VERSION}"""

_RELATIONS: Final = """
    SELECT relname FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid
    WHERE nspname = 'anabranch'"""


def prepare(connection: Connection, name: str) -> None:
    """Create or upgrade the schema. Somebody else's tables are left untouched."""
    script = f"BEGIN; SELECT pg_advisory_xact_lock({_CREATION_LOCK}); {_RELATIONS}"
    relations = {relation for (relation,) in run_script(connection, script)}
    if not relations:  # An administrator may have made it, for a role that has no right to.
        run_script(connection, "CREATE SCHEMA anabranch")
    if relations <= {None}:
        run_script(connection, _SCHEMA)
    elif "format" not in relations:
        raise StorageError(f'{name} has a schema "anabranch" with tables of something else')
    [(version,)] = run_script(connection, "SELECT max(version) FROM anabranch.format")
    if check_version(name, version) == 1:
        run_script(connection, _UPGRADE)
    run_script(connection, "COMMIT")
