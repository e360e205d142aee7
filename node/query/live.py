"""Live queries as an application sees them: current items, and changes by callback or iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Final, Generic, Self, TypeVar
from weakref import WeakSet

from ...proto.errors import ClosedError, ValidationError
from ..runtime.arguments import check_callback
from ..runtime.awaiting import in_thread, result_of
from ..runtime.core import AsyncClosing, Core
from ..storage.storage import Record
from .delivery import CallbackPool, Mailbox, Subscriber, is_visible
from .reads import Follow
from .selector import Selector
from .tracker import Tracker
from .window import Delta, Window

T = TypeVar("T")

_GRACE_SECONDS: Final = 2.0
"""How long closing waits for the callbacks of earlier changes."""


@dataclass(frozen=True, slots=True)
class Changes(Generic[T]):
    """What one batch did to a live query. Each list is in the query's order."""

    added: list[T]
    updated: list[T]
    removed: list[T]
    """As they were last shown."""


class LiveQueries:
    """What the live queries of a node share."""

    def __init__(self, core: Core) -> None:
        self.tracker = Tracker(core.replica)
        self.callbacks = CallbackPool()
        self.closers: set[Callable[[float], None]] = set()
        """For each open query: what closes it, given the seconds to wait for its callbacks."""
        core.own(self)

    def close(self) -> None:
        deadline = monotonic() + _GRACE_SECONDS
        with self.tracker.lock:
            closers = list(self.closers)
        for close in closers:
            close(max(deadline - monotonic(), 0))
        self.callbacks.close(deadline)


class Live(AsyncClosing, Generic[T]):
    """Made by `Node.live`. It is kept up until it or its node is closed."""

    def __init__(
        self, core: Core, selector: Selector, present: Callable[[Record], T], follow: Follow
    ) -> None:
        """`present` makes an item of a record. It never runs under a lock or on a writer."""
        self._shared = shared = core.feature(LiveQueries)
        self._tracker = shared.tracker
        self._present = present
        self._window = Window(selector)
        self._subscribers: list[Subscriber] = []
        self._mailboxes: WeakSet[Mailbox] = WeakSet()
        self._closed = False
        self._updates = 0
        self._items: tuple[int, list[T]] = (-1, [])
        self._presented: dict[bytes, tuple[Record, T]] = {}
        self._unsubscribe = follow(selector, None)
        try:
            self._tracker.add(self._window, self._post)
            with self._tracker.lock:
                core.check_open()
                shared.closers.add(self._close)
        except BaseException:
            self._stop()
            raise

    @property
    def items(self) -> list[T]:
        """The result as it is now, in a list of the caller's own. After `close`, the last one."""
        with self._tracker.lock:
            if not self._closed:
                self._tracker.repair()
            updates, items = self._items
            if updates == self._updates:
                return items.copy()
            updates, rows = self._updates, list(self._window)
        known, presented = self._presented, {}
        for rank, record in rows:
            pair = known.get(rank)
            presented[rank] = (
                pair if pair and pair[0] is record else (record, self._present(record))
            )
        items = [item for _, item in presented.values()]
        self._presented, self._items = presented, (updates, items)
        return items.copy()

    def subscribe(
        self, callback: Callable[[Changes[T]], object], *, initial: bool = False
    ) -> Callable[[], None]:
        """Call `callback` for each later batch, on another thread. Returns what stops that.

        With `initial`, the first call has the present items as added, even if there are none.
        """
        check_callback(callback, "a callback", "; in a task, use `async for`")
        subscriber = Subscriber(lambda delta: callback(self._changes(delta)))
        with self._tracker.lock:
            if self._closed:
                raise ClosedError("the live query is closed")
            self._subscribers.append(subscriber)
            if initial:
                self._shared.callbacks.post(subscriber, self._all_as_added())

        def unsubscribe() -> None:
            with self._tracker.lock:
                subscriber.end()
                if subscriber in self._subscribers:
                    self._subscribers.remove(subscriber)

        return unsubscribe

    def changes(self, *, initial: bool = False) -> "ChangeStream[T]":
        """The batches from this call until `close`, for `for` or `async for`."""
        mailbox = Mailbox()
        with self._tracker.lock:
            if initial:
                mailbox.post(self._all_as_added())
            if self._closed:
                mailbox.end()
            self._mailboxes.add(mailbox)
        return ChangeStream(mailbox, self._changes)

    def __aiter__(self) -> "ChangeStream[T]":
        return self.changes()

    def wait_delivered(self, timeout: float | None = None) -> bool:
        """Wait until no callback is pending or running; `False` if `timeout` seconds pass first."""
        if self._shared.callbacks.in_callback():
            raise ValidationError("a callback cannot wait for callbacks")
        return self._shared.callbacks.wait(self._subscribers.copy(), timeout)

    def close(self) -> None:
        """Stop following. Callbacks get up to two seconds to hear of earlier changes."""
        self._close(_GRACE_SECONDS)

    async def aclose(self) -> None:
        """`close`, without holding up the event loop."""
        self._stop()
        if self._subscribers:
            await in_thread(self.close)

    def _stop(self) -> None:
        self._unsubscribe()
        with self._tracker.lock:
            self._closed = True
            self._tracker.remove(self._window)
            self._shared.closers.discard(self._close)
            for mailbox in self._mailboxes:
                mailbox.end()

    def _close(self, timeout: float) -> None:
        self._stop()
        subscribers = self._subscribers.copy()
        if not self._shared.callbacks.in_callback():
            self._shared.callbacks.wait(subscribers, timeout)
        for subscriber in subscribers:
            subscriber.end()
        self._subscribers = []

    def _all_as_added(self) -> Delta:
        return {row.record.id: (None, row) for row in self._window}

    def _post(self, delta: Delta) -> None:
        self._updates += 1
        if not self._subscribers and not self._mailboxes:
            return
        if delta := {id: pair for id, pair in delta.items() if is_visible(*pair)}:
            for subscriber in self._subscribers:
                self._shared.callbacks.post(subscriber, delta)
            for mailbox in self._mailboxes:
                mailbox.post(delta)

    def _changes(self, delta: Delta) -> Changes[T]:
        pairs = delta.values()
        added = [after for before, after in pairs if after and not before]
        updated = [after for before, after in pairs if after and before]
        removed = [before for before, after in pairs if before and not after]
        lists = (added, updated, removed)
        return Changes(*[[self._present(row.record) for row in sorted(rows)] for rows in lists])


class ChangeStream(Generic[T]):
    """One consumer's iterator over changes. Cancelling a wait on it loses nothing."""

    def __init__(self, mailbox: Mailbox, convert: Callable[[Delta], Changes[T]]) -> None:
        self._mailbox = mailbox
        self._convert = convert

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Changes[T]:
        while True:
            self._mailbox.arrival().result()
            if changes := self._take(StopIteration):
                return changes

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Changes[T]:
        while True:
            await result_of(self._mailbox.arrival())
            if changes := self._take(StopAsyncIteration):
                return changes

    def _take(self, stop: type[Exception]) -> Changes[T] | None:
        ended = self._mailbox.ended  # Read first: mail may arrive just before the end.
        delta = self._mailbox.take()
        if delta is None and ended:
            raise stop
        return None if delta is None else self._convert(delta)
