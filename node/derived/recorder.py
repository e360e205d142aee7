"""What a derived function reads through. Nothing is returned without being recorded."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from ...proto.errors import ClosedError
from ...proto.ids import Key
from ..query.overlay import OverlayReader, version_of
from ..query.reads import Reads
from ..query.selector import Row, Selector
from ..storage.storage import Record
from .memo import Call, Called, Entry, Fetched, Got, Read

T = TypeVar("T")


class View(Reads):
    """The first argument of a derived function: one moment of a node or a draft.

    It belongs to that call and its thread, and ends when the function returns.
    """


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

    def record(self, key: Key) -> Record:
        record = self._attempt(self._reader.record, key)
        self.collections.add(record.collection)
        self._note(Got(key, version_of(record)))
        return record

    def rows(self, selector: Selector, position: Sequence[bytes] | None) -> list[Row]:
        rows = self._attempt(self._reader.rows, selector, position)
        ceiling = None
        if len(rows) == selector.query.limit:
            ceiling = rows[-1].rank if rows else b""
        versions = {row.record.key: version_of(row.record) for row in rows}
        self.collections.add(selector.collection)
        self._note(Fetched(selector, position, versions, ceiling))
        return rows

    def derive(self, call: Call) -> Any:
        entry, error, repeatable = self._attempt(self._resolve, call)
        self.repeatable &= repeatable
        self.collections |= entry.collections
        if error is None:
            self._note(Called(call, entry.result))
            return entry.result
        # A failure is not memoised, so a caller that catches it takes over what led to it.
        for read in entry.reads:
            self._note(read)
        raise error

    def _attempt(self, read: Callable[..., T], *arguments: object) -> T:
        if not self.is_open:
            raise ClosedError("the derived function has returned; do all its reading before that")
        try:
            return read(*arguments)
        except BaseException:
            self.repeatable = False
            raise

    def _note(self, read: Read) -> None:
        match read:
            case Got(key):
                self.reads[key] = read
            case Called(call):
                self.reads[call.key] = read
            case Fetched(selector):
                self.reads[selector] = read
