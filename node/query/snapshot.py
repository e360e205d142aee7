"""Reads that all see one moment, and hold up no writer."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ...proto.errors import ClosedError
from ...proto.ids import Key
from ..runtime.core import Closing, Core
from ..storage.storage import Reader, Record
from .reads import Reads
from .selection import select
from .selector import Row, Selector


class _OpenSnapshot:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._load = core.replica.states.with_fields
        self._lock = threading.RLock()
        self._stack = ExitStack()
        self._reader: Reader | None = None
        core.own(self, self._begin)

    def _begin(self) -> None:
        self._reader = self._stack.enter_context(self._core.replica.storage.snapshot())

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        with self._lock:
            if self._reader is None:
                raise ClosedError("the snapshot is closed")
            yield self._reader

    def record(self, key: Key) -> Record:
        with self.reading() as reader:
            return self._load(reader, reader.record(key))

    def rows(self, selector: Selector, position: Sequence[bytes] | None) -> list[Row]:
        with self.reading() as reader:
            return select(reader, self._load, selector, selector.query.limit, position)

    def close(self) -> None:
        with self._lock:
            self._reader = None
            self._core.disown(self)
            self._stack.close()


class Snapshot(Reads[_OpenSnapshot], Closing):
    """Made by `Node.snapshot`. Close it soon: the database keeps old versions for its sake."""

    def __init__(self, core: Core) -> None:
        super().__init__(_OpenSnapshot(core))

    def collections(self) -> list[str]:
        """Like `Node.collections`, as of the snapshot."""
        with self._source.reading() as reader:
            return reader.collections()

    def close(self) -> None:
        self._source.close()
