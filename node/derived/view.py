"""What a derived function reads through. Nothing is returned without being recorded."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from ...proto.errors import ClosedError
from ...proto.ids import Key
from ..engine.entity import Entity
from ..query.overlay import mark_of
from ..query.reads import Reads
from ..query.selector import Row, Selector
from ..storage.storage import Record
from .memo import Call, Called, Fetched, Got, Read

if TYPE_CHECKING:
    from .evaluation import Evaluation


class View(Reads):
    """The first argument of a derived function: one moment of a node or a draft.

    It belongs to that call and its thread, and ends when the function returns.
    """

    def __init__(self, evaluation: "Evaluation") -> None:
        self._evaluation = evaluation
        self._reads: dict[Hashable, Read] = {}
        self._collections: set[str] = set()
        self._lasting = True
        self._open = True

    def _check_open(self) -> None:
        if not self._open:
            raise ClosedError("the derived function has returned; do all its reading before that")

    def _record(self, key: Key) -> Record:
        self._check_open()
        try:
            record = self._evaluation.moment.record(key)
        except BaseException:
            self._lasting = False
            raise
        self._collections.add(key[0])
        self._note(Got(key, mark_of(record)))
        return record

    def _rows(
        self, selector: Selector, position: Sequence[bytes] | None, after: Entity | str | None
    ) -> list[Row]:
        self._check_open()
        try:
            rows = self._evaluation.moment.select(selector, position)
        except BaseException:
            self._lasting = False
            raise
        ceiling = None
        if len(rows) == selector.query.limit:
            ceiling = rows[-1].rank if rows else b""
        marks = {row.record.key: mark_of(row.record) for row in rows}
        self._collections.add(selector.collection)
        self._note(Fetched(selector, position, marks, ceiling))
        return rows

    def _derive(self, call: Call) -> Any:
        self._check_open()
        lasted, self._lasting = self._lasting, False  # It stays so if `resolve` itself fails.
        entry, error, lasting = self._evaluation.resolve(call)
        self._lasting = lasted and lasting
        self._collections |= entry.collections
        if error is None:
            self._note(Called(call, entry.result))
            return entry.result
        # A failure is not memoised, so a caller that catches it takes over what led to it.
        for read in entry.reads:
            self._note(read)
        raise error

    def _note(self, read: Read) -> None:
        match read:
            case Got(key):
                self._reads[key] = read
            case Called(call):
                self._reads[call.key] = read
            case Fetched(selector):
                self._reads[selector] = read
