"""One moment of the database, with a draft's changes laid over it if there is one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from ...proto.ids import Key
from ...proto.values import Value, same_value
from ..drafts.change import DraftEdit
from ..engine.states import States
from ..storage.indexes import with_fields
from ..storage.storage import Reader, Record
from .selection import loader, select
from .selector import Row, Selector

Mark: TypeAlias = int | list[Value] | None
"""Stands for what a reader saw of one entity. Marks are compared with `same_value`."""

_OVERLAID = object()
"""The `row` of a record that differs from the stored one."""


def mark_of(record: Record) -> Mark:
    if not record.exists:
        return None
    return [record.revision, record.fields] if record.row is _OVERLAID else record.revision


class Moment:
    """`reader` is a snapshot. All the records that a moment returns have their fields."""

    def __init__(self, reader: Reader, states: States, edits: Mapping[Key, DraftEdit]) -> None:
        self._reader = reader
        self._states = states
        self._load = loader(states)
        self._edits = edits
        self._kept: dict[Key, Record] = {}

    def record(self, key: Key) -> Record:
        return self._kept.get(key) or self._shown(self._reader.record(key))

    def records(self, keys: Iterable[Key]) -> list[Record]:
        """For entities that many queries will ask about. They are read once."""
        keys = list(keys)
        if missing := [key for key in keys if key not in self._kept]:
            for key, record in self._reader.records(missing).items():
                self._kept[key] = self._shown(record)
        return [self._kept[key] for key in keys]

    def _shown(self, record: Record) -> Record:
        record = with_fields(self._reader, record, self._load)
        edit = self._edits.get(record.key)
        if edit is None or not edit._has_a_say():
            return record
        if edit._read.head != record.head:
            edit = edit._onto(record, self._states.of(self._reader, record)) or edit
        if edit._life % 2 == record.life % 2 and same_value(edit._fields, record.fields):
            return record
        return record._replace(life=edit._life, fields=edit._fields.copy(), row=_OVERLAID)

    def select(self, selector: Selector, after: Sequence[bytes] | None) -> list[Row]:
        limit = selector.query.limit
        drafted = {key for key in self._edits if key[0] == selector.collection}
        if not drafted:
            return select(self._reader, self._load, selector, limit, after)
        others = Selector(selector.collection, selector.query, lambda key: key not in drafted)
        rows = select(self._reader, self._load, others, limit, after)
        floor = selector.rank(after) if after else b""
        ours = map(selector.row, filter(selector.matches, self.records(drafted)))
        rows += [row for row in ours if row.rank > floor]
        return sorted(rows, key=lambda row: row.rank)[:limit]
