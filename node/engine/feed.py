"""The change feed: which entities have been written, by this process or by another.

The feed is in storage, so it is durable and has one order for every process. It names each entity
that a write touched, also when the write only dropped events. Whatever follows changes keeps a
`Cursor` on it. An observer is only told when to look.
"""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Final, NamedTuple, TypeAlias

from ...proto.errors import AnabranchError, ClosedError, StorageError
from ...proto.event import Event
from ...proto.ids import Key
from ..storage.storage import Reader, Record, Storage, Stored
from .log import log_between

_WAIT_SECONDS: Final = 0.1
_RETRY_SECONDS: Final = 0.5

log = logging.getLogger("anabranch.node")


class Batch(NamedTuple):
    """What one write of this process stored. Batches of several threads may come out of order."""

    records: Sequence[Record]
    events: Sequence[Event]
    source: object
    """Whatever was given to `Replica.write`."""


LOCAL: Final = "local"
"""The source of a commit, a discard or an eviction."""
UNKNOWN: Final = Batch((), (), "unknown")
"""Another process has written, or an interrupted write may have. Only a cursor can tell what."""

Observer: TypeAlias = Callable[[Batch], None]


class Cursor:
    """A place in the feed, which starts at its end. It is not thread-safe."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self.position = storage.log_end()

    @contextmanager
    def changes(self) -> Iterator[tuple[Reader, set[Key], int]]:
        """A snapshot, all that was written up to it, and where to move once that is dealt with."""
        # The snapshot includes all up to this position. What it has beyond is named again later.
        position = self._storage.log_end()
        with self._storage.snapshot() as reader:
            yield reader, self._storage.changes(self.position), position

    def pass_keys(self, take: Callable[[set[Key] | None], None], most: int) -> None:
        """Move to the end once `take` has the entities passed; `None` for over `most` positions."""
        if (end := self._storage.log_end()) > self.position:
            take(None if end - self.position > most else self._storage.changes(self.position))
            self.position = end

    def take_events(self) -> Iterator[Stored]:
        """Move to the end, and yield the events passed."""
        end = self._storage.log_end()
        yield from log_between(self._storage, self.position, end)
        self.position = end

    def position_after(self, batch: Batch) -> int | None:
        """The end of the feed, if `batch` is all that lies between the cursor and there.

        The batch's records are then what `changes` would lead to.
        """
        if not batch.events:
            return None
        end = self._storage.log_end()
        if end - self.position != len(batch.events):
            return None
        last = self._storage.log(end - 1, end, 0)
        return end if last and last[0].id == batch.events[-1].id else None


class Observers:
    """The observers of one node. They run on the thread that stored the batch, outside locks."""

    def __init__(self, storage: Storage) -> None:
        self.all: tuple[Observer, ...] = ()
        self._storage = storage
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._watcher: threading.Thread | None = None

    def add(self, observer: Observer) -> Callable[[], None]:
        """Call `observer` after every later write. Returns the function that stops that."""
        with self._lock:
            if self._closed.is_set():
                raise ClosedError("the node is closed")
            if self._watcher is None and self._storage.shared:
                watcher = threading.Thread(
                    target=self._watch,
                    args=(self._storage.log_end(),),
                    name="anabranch-watcher",
                    daemon=True,
                )
                try:
                    watcher.start()
                except RuntimeError as error:
                    raise StorageError(f"cannot watch for other processes: {error}") from None
                self._watcher = watcher
            self.all = (*self.all, observer)

        def remove() -> None:
            with self._lock:
                self.all = tuple(other for other in self.all if other is not observer)

        return remove

    def notify(self, batch: Batch) -> None:
        for observer in self.all:
            try:
                observer(batch)
            except ClosedError:
                pass
            except Exception:  # The batch is stored; its writer must not hear otherwise.
                log.exception("an observer failed")

    def _watch(self, seen: int) -> None:
        """Notify the observers when another process has written."""
        behind = False
        while not self._closed.is_set():
            try:
                behind = behind or self._storage.wait_for_others(_WAIT_SECONDS)
                if behind and (end := self._storage.log_end()) != seen:
                    self.notify(UNKNOWN)
                    seen = end
                behind = False
            except AnabranchError as error:
                behind = True
                log.warning("cannot look for the changes of other processes: %s", error)
                self._closed.wait(_RETRY_SECONDS)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self.all = ()
        if self._watcher and self._watcher is not threading.current_thread():
            self._watcher.join()
