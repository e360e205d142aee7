"""Building, dropping and checking the indexes of a PostgreSQL database, while others write.

An index is declared first, and from then on every write stores its own entries. The build adds
entries only where there are none, so it never undoes a write. Queries use an index once it is
ready; a build that was cut short is finished by declaring the index again.
"""

import json
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, Final

from ....proto.ids import describe
from ....proto.packing import pack, unpack_trusted
from ..indexes import audit, entry_of, unpack_index
from ..storage import Index, Loader
from .filters import keys_of
from .pool import Connection, Parameters, PostgresPool, fetch, run_script
from .reader import COLUMNS, PostgresReader, hash_of, open_snapshot, record_of
from .writes import begin

_ENTRIES_A_STEP: Final = 1000

# It waits for the writes in progress, which did not see the change. It holds up no reader.
_ALTER: Final = "BEGIN; LOCK indexes IN EXCLUSIVE MODE"
_DECLARE: Final = """
    INSERT INTO indexes (hash, collection, paths) VALUES ($1, $2, $3)
    ON CONFLICT (hash) DO UPDATE SET ready = indexes.ready RETURNING number"""
_DROP: Final = """
    WITH dropped AS (DELETE FROM indexes WHERE hash = $1 RETURNING number),
    emptied AS (DELETE FROM entries WHERE index = (SELECT number FROM dropped))
    SELECT number FROM dropped"""
_AUDIT: Final = f"""
    SELECT {COLUMNS}, (SELECT entry FROM entries WHERE root = entities.root AND index = $1), id
    FROM entities WHERE collection = $2"""
_STRAYS: Final = """
    SELECT count(*) FROM entries WHERE coalesce(
        (SELECT collection FROM indexes WHERE number = index)
        != (SELECT collection FROM entities WHERE root = entries.root), true)"""
_KEYS: Final = """
    SELECT collection, id, fields, keys::text, root FROM entities
    WHERE fields IS NOT NULL AND head != ''"""


def _alter(pool: PostgresPool, sql: str, *parameters: object) -> list[Any]:
    """Run and commit a statement that changes the declarations."""
    with pool.lend(partial(run_script, sql=_ALTER)) as (connection, _):
        rows = fetch(connection, sql, *parameters)
        run_script(connection, "COMMIT")
    return rows


def create(pool: PostgresPool, index: Index, load: Loader) -> None:
    name = (hash_of(index), index.collection.encode(), pack(index.paths))
    [(number,)] = _alter(pool, _DECLARE, *name)
    with open_snapshot(pool) as reader:
        entries = (
            (number, record.root, entry_of(index, load(reader, record)))
            for record in reader.scan(index.collection)
        )
        # By root, the order in which writers lock entries.
        while step := sorted(islice(entries, _ENTRIES_A_STEP)):
            with pool.lend(partial(_fill, number, step)) as (connection, _):
                run_script(connection, "COMMIT")
    pool.fetch("UPDATE indexes SET ready = true WHERE number = $1", number)


def _fill(number: int, rows: list[tuple[int, bytes, bytes | None]], connection: Connection) -> None:
    if number in dict(begin(connection)):  # It may have been dropped meanwhile.
        parameters = Parameters()
        sql = f"INSERT INTO entries SELECT * FROM unnest({parameters.columns(rows)})"
        fetch(connection, f"{sql} ON CONFLICT DO NOTHING", *parameters)


def drop(pool: PostgresPool, index: Index) -> bool:
    return bool(_alter(pool, _DROP, hash_of(index)))


def verify(reader: PostgresReader, load: Loader | None) -> Iterator[str]:
    """What is wrong with the index entries and the filter keys in a snapshot."""
    declared = reader.fetch("SELECT number, collection, paths FROM indexes WHERE ready")
    for number, name, paths in declared:
        stored = ((row[-2], record_of(row)) for row in reader.stream(_AUDIT, (number, name), "id"))
        yield from audit(reader, unpack_index(name, paths), stored, load)
    [(strays,)] = reader.fetch(_STRAYS)
    if strays:
        yield f"{strays} index entries belong to no index or entity"
    for collection, id, fields, keys, _ in reader.stream(_KEYS, (), "root"):
        if not _keys_agree(fields, keys):
            yield f"{describe((collection.decode(), id.decode()))}: its filter keys are wrong"


def _keys_agree(fields: bytes, keys: str) -> bool:
    try:
        return bool(json.loads(keys_of(unpack_trusted(fields))) == json.loads(keys))
    except Exception:  # Damaged bytes can fail in any way.
        return False
