"""What a derived function reads through. Nothing is returned without being recorded."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from ...proto.errors import ClosedError
from ...proto.ids import Key
from ..query.overlay import OverlayReader, seen_in
from ..query.reads import Reads
from ..query.selector import Row, Selector
from ..storage.storage import Record
from .memo import Call, Called, Entry, Fetched, Got, Read


class Outcome(NamedTuple):
    entry: Entry
    error: Exception | None = None
    repeatable: bool = True
    """Whether it follows from its reads alone."""


class Recorder:
    """The source of records for one run of a function."""

    def __init__(self, reader: OverlayReader, resolve: Callable[[Call], Outcome]) -> None:
        self._reader = reader
        self._resolve = resolve
        self.reads: dict[Hashable, Read] = {}
        self.collections: set[str] = set()
        self.repeatable = True
        self.is_open = True

    def __enter__(self) -> None:
        """Begin a read. It is no wrapping method, which would use up stack in nested calls."""
        if not self.is_open:
            raise ClosedError("the derived function has returned; do all its reading before that")

    def __exit__(self, failure: object, *_: object) -> None:
        self.repeatable &= failure is None

    def record(self, key: Key) -> Record:
        with self:
            record = self._reader.record(key)
        self.collections.add(record.collection)
        self.reads[key] = Got(key, seen_in(record))
        return record

    def rows(self, selector: Selector, position: Sequence[bytes] | None) -> list[Row]:
        with self:
            rows = self._reader.rows(selector, position)
        ceiling = None
        if len(rows) == selector.query.limit:
            ceiling = rows[-1].rank if rows else b""
        seen = {row.record.key: seen_in(row.record) for row in rows}
        self.collections.add(selector.collection)
        self.reads[selector] = Fetched(selector, position, seen, ceiling)
        return rows

    def derive(self, call: Call) -> Any:
        with self:
            entry, error, repeatable = self._resolve(call)
        self.repeatable &= repeatable
        self.collections |= entry.collections
        if error is None:
            self.reads[call.key] = Called(call, entry.result)
            return entry.result
        # A failure is not memoised, so a caller that catches it takes over what led to it.
        self.reads.update(entry.reads)
        raise error


class View(Reads[Recorder]):
    """The first argument of a derived function: one moment of a node or a draft.

    It belongs to that call and its thread, and ends when the function returns.
    """
