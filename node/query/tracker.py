"""Keeping windows equal to fresh queries while batches arrive late, twice or out of order.

All windows show one moment of the database, which only moves forward. A batch is believed only if
it is the very next piece of the change feed. Otherwise every entity that the feed names is read
again from one snapshot, so no window ever shows half a transaction.
"""

import threading
from collections.abc import Callable, Iterable
from typing import Final, TypeAlias

from ...proto.ids import Key
from ..engine.feed import Batch, Cursor
from ..engine.replica import Replica
from ..storage.storage import Record
from .dispatch import Dispatcher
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
        self._load = replica.states.with_fields
        self._dispatchers: dict[str, Dispatcher] = {}
        self._listeners: dict[Window, Listener] = {}
        self._loading: dict[Window, set[Key]] = {}
        """The windows whose first query is running, with what has changed since it began."""
        self._cursor: Cursor
        self._unread: set[Key] = set()
        """What must be read again. It outlasts a call only if that call failed."""
        self._interrupted = False
        """An update began and did not end, so the windows may be in any state."""
        self._touched: dict[Window, None] = {}
        self._stop_observing: Callable[[], None] | None = None

    def add(self, window: Window, listener: Listener) -> None:
        """Fill a window while writers carry on, and keep it up. If this fails, `remove` it."""
        with self.lock:
            if self._stop_observing is None:
                self._cursor = Cursor(self._replica.storage)
                self._stop_observing = self._replica.observers.add(self._observe)
            self._loading[window] = set()
        with self._replica.storage.snapshot() as reader:
            window.fill(reader, self._load)
        with self.lock:
            self._unread |= self._loading.pop(window)
            self._dispatchers.setdefault(window.selector.collection, Dispatcher()).add(window)
            self._catch_up()
            window.take_delta()
            self._listeners[window] = listener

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
        if self._unread or self._touched or self._interrupted:
            self._catch_up()

    def _observe(self, batch: Batch) -> None:
        with self.lock:
            if self._stop_observing is None:
                return
            was_interrupted, self._interrupted = self._interrupted, True
            applied = not was_interrupted and self._apply_batch(batch)
            self._interrupted = was_interrupted
            if not applied:
                self._catch_up()

    def _apply_batch(self, batch: Batch) -> bool:
        """Apply the batch's own records, if `_catch_up` would read the same ones."""
        if self._unread or self._loading or (end := self._cursor.position_after(batch)) is None:
            return False
        self._put(batch.records)
        if self._touched:
            if not all(window.trim() for window in self._touched):
                return False
            self._publish()
        self._cursor.position = end
        return True

    def _clear_windows(self) -> None:
        windows = [window for each in self._dispatchers.values() for window in each.windows]
        dispatchers = {collection: Dispatcher() for collection in self._dispatchers}
        for window in windows:
            window.clear()
            dispatchers[window.selector.collection].add(window)
            self._touched[window] = None
        self._dispatchers = dispatchers

    def _catch_up(self) -> None:
        """Read all that has changed from one snapshot, and tell the listeners."""
        was_interrupted = self._interrupted
        if was_interrupted:
            self._clear_windows()
        self._interrupted = True
        with self._cursor.changes() as (reader, written, position):
            self._unread |= written
            for changed in self._loading.values():
                changed |= self._unread
            keys = [(name, id) for name, id in self._unread if name in self._dispatchers]
            for at in range(0, len(keys), _RECORDS_AT_ONCE):
                records = reader.records(keys[at : at + _RECORDS_AT_ONCE]).values()
                self._put(self._load(reader, record) for record in records)
            for window in self._touched:
                window.fill(reader, self._load)
        self._cursor.position, self._unread = position, set()
        self._publish()
        for listener in self._listeners.values() if was_interrupted else ():
            listener({})  # A change may have been taken and never told.
        self._interrupted = False

    def _put(self, records: Iterable[Record]) -> None:
        for record in records:
            if dispatcher := self._dispatchers.get(record.collection):
                for window in dispatcher.concerned(record):
                    self._touched[window] = None
                    window.put(record)

    def _publish(self) -> None:
        while self._touched:
            window, _ = self._touched.popitem()
            if (delta := window.take_delta()) and (listener := self._listeners.get(window)):
                listener(delta)
