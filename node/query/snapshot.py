"""Reads that all see one moment, and hold up no writer."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack

from ...proto.errors import ClosedError
from ...proto.ids import Key
from ..engine.entity import Entity
from ..runtime.closing import Closing
from ..runtime.core import Core
from ..storage.indexes import with_fields
from ..storage.storage import Reader, Record
from .reads import Reads
from .selection import loader, select
from .selector import Row, Selector


class Snapshot(Reads, Closing):
    """Made by `Node.snapshot`. Close it soon: the database keeps old versions for its sake."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._load = loader(core.replica.states)
        self._lock = threading.RLock()
        self._stack = ExitStack()
        self._open_reader: Reader | None = None
        core.own(self, self._begin)

    def _begin(self) -> None:
        self._open_reader = self._stack.enter_context(self._core.replica.storage.snapshot())

    @property
    def _reader(self) -> Reader:
        if self._open_reader is None:
            raise ClosedError("the snapshot is closed")
        return self._open_reader

    def _record(self, key: Key) -> Record:
        with self._lock:
            return with_fields(self._reader, self._reader.record(key), self._load)

    def _rows(
        self, selector: Selector, position: Sequence[bytes] | None, after: Entity | str | None
    ) -> list[Row]:
        with self._lock:
            return select(self._reader, self._load, selector, selector.query.limit, position)

    def collections(self) -> list[str]:
        """Like `Node.collections`, as of the snapshot."""
        with self._lock:
            return self._reader.collections()

    def close(self) -> None:
        with self._lock:
            self._open_reader = None
            self._core.disown(self)
            self._stack.close()
