"""Keeping windows equal to fresh queries while batches arrive late, twice or out of order.

All windows show one moment of the database, which only moves forward. A batch is believed only if
it is the very next piece of the log. Otherwise every entity that the log or the batch names is read
again from one snapshot, so no window ever shows half a transaction.
"""

import threading
from collections.abc import Callable, Iterable
from typing import Final, TypeAlias

from ...proto.event import load_event
from ...proto.ids import Key
from ..engine.feed import OTHER_PROCESS, Batch
from ..engine.log import log_between
from ..engine.replica import Replica
from ..storage.indexes import with_fields
from ..storage.storage import Record
from .dispatch import Dispatcher
from .selection import loader
from .window import Delta, Window

_RECORDS_AT_ONCE: Final = 4096

Listener: TypeAlias = Callable[[Delta], None]
"""Hears of a window's changes under the tracker's lock, so it must be quick and must not write."""


class Tracker:
    """The windows of one replica. It observes the replica only while it has any."""

    def __init__(self, replica: Replica) -> None:
        self.lock = threading.RLock()
        """Hold it to read a window."""
        self._replica = replica
        self._storage = replica.storage
        self._load = loader(replica.states)
        self._dispatchers: dict[str, Dispatcher] = {}
        self._listeners: dict[Window, Listener] = {}
        self._loading: dict[Window, set[Key]] = {}
        """The windows whose first query is running, with what has changed since it began."""
        self._position = 0
        self._owed: set[Key] = set()
        """What must be read again. It outlasts a call only if that call failed."""
        self._unsound = False
        """An update began and did not end, so the windows may be in any state."""
        self._touched: dict[Window, None] = {}
        self._stop_observing: Callable[[], None] | None = None

    def add(self, window: Window, listener: Listener) -> None:
        """Fill a new window and keep it up. Writers do not wait for its first query."""
        try:
            with self.lock:
                if self._stop_observing is None:
                    self._position = self._storage.log_end()
                    self._stop_observing = self._replica.observers.add(self._observe)
                self._loading[window] = set()
            with self._storage.snapshot() as reader:
                window.fill(reader, self._load)
            with self.lock:
                self._owed |= self._loading.pop(window)
                self._dispatchers.setdefault(window.selector.collection, Dispatcher()).add(window)
                self._catch_up()
                window.take_delta()
                self._listeners[window] = listener
        except BaseException:
            self.remove(window)
            raise

    def remove(self, window: Window) -> None:
        with self.lock:
            for table in (self._loading, self._listeners, self._touched):
                table.pop(window, None)
            dispatcher = self._dispatchers.get(window.selector.collection)
            if dispatcher is not None and window in dispatcher.windows:
                dispatcher.remove(window)
                if not dispatcher.windows:
                    del self._dispatchers[window.selector.collection]
            if self._stop_observing is not None and not self._dispatchers and not self._loading:
                self._stop_observing()
                self._stop_observing = None

    def repair(self) -> None:
        """Under the lock: finish an update that a failure or a Ctrl-C cut short, or raise."""
        if self._owed or self._touched or self._unsound:
            self._catch_up()

    def _observe(self, batch: Batch) -> None:
        with self.lock:
            if self._stop_observing is None:
                return
            was_unsound, self._unsound = self._unsound, True
            if not was_unsound and self._follow(batch):
                self._unsound = False
            else:
                self._owed.update(record.key for record in batch.records)
                self._unsound = was_unsound
                self._catch_up()

    def _follow(self, batch: Batch) -> bool:
        """Apply the batch's own records, if it is all that the log has gained.

        Those records are then what a snapshot would return, so `_catch_up` would do the same.
        """
        if self._owed or self._loading or not batch.events or batch.source is OTHER_PROCESS:
            return False
        end = self._storage.log_end()
        if end - self._position != len(batch.events):
            return False
        last = self._storage.log(end - 1, end, 0)
        if not last or last[0].id != batch.events[-1].id:
            return False
        self._put(batch.records)
        if self._touched:
            if not all(window.settle() for window in self._touched):
                return False
            self._publish()
        self._position = end
        return True

    def _start_over(self) -> None:
        windows = [window for each in self._dispatchers.values() for window in each.windows]
        dispatchers = {collection: Dispatcher() for collection in self._dispatchers}
        for window in windows:
            window.clear()
            dispatchers[window.selector.collection].add(window)
            self._touched[window] = None
        self._dispatchers = dispatchers

    def _catch_up(self) -> None:
        was_unsound = self._unsound
        if was_unsound:
            self._start_over()
        self._unsound = True
        start = self._storage.log_end()
        with self._storage.snapshot() as reader:
            # The snapshot lies somewhere between the two ends, so the stretch between them is
            # read now, and again next time.
            self._owe_log(self._storage.log_end())
            for changed in self._loading.values():
                changed |= self._owed
            keys = [key for key in self._owed if key[0] in self._dispatchers]
            for at in range(0, len(keys), _RECORDS_AT_ONCE):
                records = reader.records(keys[at : at + _RECORDS_AT_ONCE]).values()
                self._put(with_fields(reader, record, self._load) for record in records)
            for window in self._touched:
                window.fill(reader, self._load)
        self._position, self._owed = start, set()
        self._publish()
        for listener in self._listeners.values() if was_unsound else ():
            listener({})  # A change may have been taken and never told.
        self._unsound = False

    def _owe_log(self, end: int) -> None:
        newer = log_between(self._storage, self._position, end)
        self._owed.update(load_event(stored.id, stored.data).key for stored in newer)

    def _put(self, records: Iterable[Record]) -> None:
        for record in records:
            if dispatcher := self._dispatchers.get(record.key[0]):
                for window in dispatcher.concerned(record):
                    self._touched[window] = None
                    window.put(record)

    def _publish(self) -> None:
        while self._touched:
            window, _ = self._touched.popitem()
            if (delta := window.take_delta()) and (listener := self._listeners.get(window)):
                listener(delta)
