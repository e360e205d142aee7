"""Telling the rest of the node what has been stored, by this process or by another."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Final, NamedTuple, TypeAlias

from ...proto.errors import AnabranchError, ClosedError, StorageError
from ...proto.event import Event, load_event
from ...proto.limits import MIB
from ..storage.storage import Record, Storage
from .log import read_log

_WAIT_SECONDS: Final = 0.1
_RETRY_SECONDS: Final = 0.5

log = logging.getLogger("anabranch.node")


class Batch(NamedTuple):
    """What one storage transaction changed.

    Batches of different threads may arrive out of order, and where processes share a database, a
    change may be reported twice. `Record.length` and `Record.revision` tell which is the later.
    """

    records: Sequence[Record]
    events: Sequence[Event]
    source: object
    """Whatever was given to `Replica.receive`, `LOCAL` for a commit, or `OTHER_PROCESS`."""


LOCAL: Final = "local"
OTHER_PROCESS: Final = "other process"
UNCERTAIN: Final = Batch((), (), OTHER_PROCESS)
"""A write was interrupted, and may have been stored. The log tells."""

Observer: TypeAlias = Callable[[Batch], None]


class Observers:
    """The observers of one node. They run on the thread that stored the batch, outside locks."""

    def __init__(self, storage: Storage) -> None:
        self.all: tuple[Observer, ...] = ()
        self._storage = storage
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._watcher: threading.Thread | None = None

    def add(self, observer: Observer) -> Callable[[], None]:
        """Call `observer` for every later batch. Returns the function that stops that."""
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
        """Report what other processes append to the log."""
        behind = False
        while not self._closed.is_set():
            try:
                end = self._storage.log_end()
                if behind or self._storage.wait_for_others(_WAIT_SECONDS):
                    behind = True
                    end = self._storage.log_end()
                    while seen < end and not self._closed.is_set():
                        seen = self._report(seen, end)
                seen, behind = end, False
            except AnabranchError as error:
                behind = True
                log.warning("cannot look for the changes of other processes: %s", error)
                self._closed.wait(_RETRY_SECONDS)

    def _report(self, seen: int, end: int) -> int:
        page = read_log(self._storage, seen, end, MIB)
        if not page:
            return end
        events = [load_event(stored.id, stored.data) for stored in page]
        records = self._storage.records({event.key for event in events})
        self.notify(Batch(list(records.values()), events, OTHER_PROCESS))
        return page[-1].position

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self.all = ()
        if self._watcher and self._watcher is not threading.current_thread():
            self._watcher.join()
