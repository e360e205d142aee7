"""One write as one statement: compare and set every head, then store what goes with them.

Every transaction locks its entities in the order of their roots, so writers cannot deadlock, and
writers of different entities touch no common row. Nothing here commits.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, Final, TypeAlias

from ....proto.event import Event, root_id
from ....proto.ids import Key
from ..indexes import entry_of, unpack_index
from ..rows import WRITTEN_COLUMNS, bucket_changes, serialise, with_ordinals
from ..storage import Index, Record, Write
from .filters import keys_of
from .pool import Blobs, Connection, Numbers, Parameters, fetch, run_script
from .reader import COLUMNS

Declared: TypeAlias = list[tuple[int, Index]]

# Writers share this lock. It only keeps the declarations from changing under them.
_BEGIN: Final = """
    BEGIN; LOCK indexes IN ROW SHARE MODE; SELECT number, collection, paths FROM indexes"""
# A row that conflicts is locked even though it is not updated.
_LOCK: Final = """
    INSERT INTO entities (root, collection, id) SELECT * FROM unnest({})
    ON CONFLICT (root) DO UPDATE SET length = 0 WHERE false"""
# An upsert's condition sees only columns, so `expected` carries the old length and head to it.
# It stays set if the row was inserted, which is right only for an entity expected to be absent.
# The batch is numbered here, after its parents have committed, which makes that order causal.
_MOVE_HEADS: Final = f"""
    moved AS (
        INSERT INTO entities AS old ({COLUMNS}, keys, expected)
        SELECT {COLUMNS}, encode(keys, 'escape')::jsonb, expected
        FROM unnest({{}}) new ({COLUMNS}, keys, expected)
        ON CONFLICT (root) DO UPDATE SET ({WRITTEN_COLUMNS}, keys, expected)
            = (excluded.{WRITTEN_COLUMNS.replace(", ", ", excluded.")}, excluded.keys, NULL)
        WHERE int8send(old.length) || old.head = excluded.expected
        RETURNING expected
    ), won AS (
        SELECT nextval('batch_numbers') AS batch FROM moved
        WHERE expected IS NULL OR expected = int8send(0) HAVING count(*) = cardinality($1)
    )"""
_ADD_PENDING: Final = "INSERT INTO pending SELECT batch, {} FROM won RETURNING batch"
_ADD_EVENTS: Final = "INSERT INTO events SELECT * FROM won, unnest({})"
_DROP_EVENTS: Final = "DELETE FROM events WHERE id = ANY({}) AND EXISTS (SELECT FROM won)"
_DROP_MARKS: Final = (
    "DELETE FROM events WHERE root = ANY({}) AND ordinal = 0 AND EXISTS (SELECT FROM won)"
)
_PUT_CHECKPOINTS: Final = """
    INSERT INTO checkpoints SELECT new.* FROM won, unnest({}) new
    ON CONFLICT (root) DO UPDATE SET ordinal = excluded.ordinal, state = excluded.state"""
_DROP_CHECKPOINTS: Final = (
    "DELETE FROM checkpoints WHERE root = ANY({}) AND EXISTS (SELECT FROM won)"
)
_PUT_ENTRIES: Final = """
    INSERT INTO entries AS old SELECT new.* FROM won, unnest({}) new
    ON CONFLICT (root, index) DO UPDATE SET entry = excluded.entry
    WHERE old.entry IS DISTINCT FROM excluded.entry"""


def begin(connection: Connection) -> Declared:
    """Start a writing transaction, and return the indexes that it has to keep up."""
    rows = run_script(connection, _BEGIN)
    return [(number, unpack_index(name, paths)) for number, name, paths in rows]


def lock(connection: Connection, keys: Collection[Key]) -> None:
    """Keep other writers off these entities, present or absent, until the transaction ends."""
    if keys:
        parameters = Parameters()
        rows = sorted({(root_id(key), *map(str.encode, key)) for key in keys})
        fetch(connection, _LOCK.format(parameters.columns(rows)), *parameters)


def _expected(record: Record) -> bytes:
    """The length and the head, as the statements compare them."""
    return record.length.to_bytes(8) + bytes(record.head)


class WriteRows:
    """The rows of one call of `Storage.write`, made before any lock is taken."""

    def __init__(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record]
    ) -> None:
        self._writes = sorted(writes, key=lambda write: write.after.root)
        self._guards = list(guards)
        self.keys = {write.after.key for write in writes} | {guard.key for guard in self._guards}
        self._entities: list[tuple[Any, ...]] = []
        checkpoints, inlined = [], []
        for write in self._writes:
            before, after = write.before, write.after
            values, checkpoint = serialise(write, before.row or 0)
            *_, packed_fields, _, _ = values
            keys = packed_fields and keys_of(after.fields or {})
            name = after.collection.encode(), after.id.encode()
            self._entities.append((after.root, *values, *name, keys, _expected(before)))
            if checkpoint:
                checkpoints.append((after.root, after.length, checkpoint))
            elif checkpoint is not None:
                inlined.append((after.root,))
        roots = {write.after.key: write.after.root for write in writes}
        events = [
            (place, ordinal, roots[key], event.id, event.data)
            for place, (key, ordinal, event) in enumerate(with_ordinals(writes, log), 1)
        ]
        marked = [write.after.root for write in self._writes if not write.events]
        events += [(at, 0, root, b"", b"") for at, root in enumerate(marked, len(events) + 1)]
        self._steps: dict[str, Sequence[Sequence[Any]]] = {
            _ADD_EVENTS: events,
            _DROP_EVENTS: [(id,) for write in writes for id in write.dropped],
            _DROP_MARKS: list(zip(marked)),
            _PUT_CHECKPOINTS: checkpoints,
            _DROP_CHECKPOINTS: inlined,
        }
        changes = bucket_changes(writes)
        sums = map(Numbers, zip(*changes.values(), strict=True))
        self._pending = (len(events), Numbers(changes), *sums)

    def apply(self, connection: Connection, declared: Declared) -> list[int] | None:
        """The number of the new batch, if there is one. `None` means a lost race: roll back."""
        if self._guards and not self._guards_hold(connection):
            return None
        if not self._writes:
            return []
        # A deleted entity's entry is null, not missing, so a build in progress cannot revive it.
        entries = [
            (number, write.after.root, entry_of(index, write.after))
            for number, index in sorted(declared)
            for write in self._writes
            if write.after.collection == index.collection
        ]
        parameters = Parameters()
        sql = f"WITH {_MOVE_HEADS.format(parameters.columns(self._entities))}"
        for number, (step, rows) in enumerate({**self._steps, _PUT_ENTRIES: entries}.items()):
            if rows:
                sql += f", step{number} AS ({step.format(parameters.columns(rows))})"
        sql += _ADD_PENDING.format(parameters.add(*self._pending))
        return [batch for (batch,) in fetch(connection, sql, *parameters)] or None

    def _guards_hold(self, connection: Connection) -> bool:
        lock(connection, self.keys)  # The written ones too, to keep to the one order.
        sql = "SELECT root, int8send(length) || head FROM entities WHERE root = ANY($1)"
        stored = dict(fetch(connection, sql, Blobs(guard.root for guard in self._guards)))
        return all(stored[guard.root] == _expected(guard) for guard in self._guards)
