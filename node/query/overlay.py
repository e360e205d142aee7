"""Reading one moment of the database with unsaved changes laid over it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from ...proto.ids import Key
from ...proto.values import Value, same_value
from ..engine.states import States
from ..runtime.core import Core
from ..storage.storage import Reader, Record
from ..write.change import Change
from .journal import Journal
from .selection import select
from .selector import Row, Selector

Seen: TypeAlias = int | list[Value] | None
"""Stands for what a reader saw of one entity. It is compared with `same_value`."""

_OVERLAID = object()
"""The `row` of a record that differs from the stored one."""


def seen_in(record: Record) -> Seen:
    if not record.exists:
        return None
    return [record.revision, record.fields] if record.row is _OVERLAID else record.revision


class Unsaved(Protocol):
    def shown_over(self, record: Record, reader: Reader) -> Change | None:
        """The change as it would be on `record`, or `None` if it changes nothing."""


class OverlayReader:
    """`reader` is a snapshot. All the records that this returns have their fields."""

    def __init__(self, reader: Reader, states: States, unsaved: Mapping[Key, Unsaved]) -> None:
        self._reader = reader
        self._load = states.with_fields
        self._unsaved = unsaved
        self._kept: dict[Key, Record] = {}

    def record(self, key: Key) -> Record:
        return self._kept.get(key) or self._shown(self._reader.record(key))

    def records(self, keys: Iterable[Key]) -> list[Record]:
        """The records of `keys`, which are kept, because many queries will ask about them."""
        keys = list(keys)
        if missing := [key for key in keys if key not in self._kept]:
            for key, record in self._reader.records(missing).items():
                self._kept[key] = self._shown(record)
        return [self._kept[key] for key in keys]

    def _shown(self, record: Record) -> Record:
        record, unsaved = self._load(self._reader, record), self._unsaved.get(record.key)
        change = unsaved and unsaved.shown_over(record, self._reader)
        if not change or (
            change.exists == record.exists and same_value(change.fields, record.fields)
        ):
            return record
        return record._replace(life=change.life, fields=change.fields.copy(), row=_OVERLAID)

    def rows(self, selector: Selector, after: Sequence[bytes] | None) -> list[Row]:
        limit = selector.query.limit
        drafted = {(name, id) for name, id in self._unsaved if name == selector.collection}
        if not drafted:
            return select(self._reader, self._load, selector, limit, after)
        others = Selector(selector.collection, selector.query, lambda key: key not in drafted)
        rows = select(self._reader, self._load, others, limit, after)
        start = selector.rank_of_cursor(after)
        ours = map(selector.row, filter(selector.matches, self.records(drafted)))
        return sorted(rows + [row for row in ours if row.rank > start])[:limit]


class Overlay:
    """A node with unsaved changes over it, as a source of records. A draft supplies the changes."""

    def __init__(self, core: Core, unsaved: Mapping[Key, Unsaved]) -> None:
        self.core = core
        self.unsaved = unsaved
        self.journal = Journal()
        """Which of the unsaved changes have been edited."""
        self.memo: Any = None
        """The results that were derived from it. They may refer to it, so it must own them."""

    def take_back_lent(self, keys: Iterable[Key]) -> None:
        """Add to these unsaved changes what was changed in place in lent lists and dicts."""

    def record(self, key: Key) -> Record:
        self.core.check_open()
        self.take_back_lent([key])
        with self.core.replica.storage.snapshot() as reader:
            return OverlayReader(reader, self.core.replica.states, self.unsaved).record(key)

    def rows(self, selector: Selector, position: Sequence[bytes] | None) -> list[Row]:
        self.core.check_open()
        self.take_back_lent(self.unsaved)
        with self.core.replica.storage.snapshot() as reader:
            overlaid = OverlayReader(reader, self.core.replica.states, self.unsaved)
            return overlaid.rows(selector, position)
