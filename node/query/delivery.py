"""Handing changes to consumers that may be slow, without making any writer wait for them.

Each consumer gets its changes in order, a batch at a time. Once it is far behind, later batches are
folded into one, so its backlog never outgrows a fixed bound plus twice the result.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from time import monotonic
from typing import Final

from ...proto.errors import ClosedError
from ...proto.values import same_value
from .selector import Row
from .window import Delta

_BACKLOG_ROWS: Final = 4096
_MAX_THREADS: Final = 64
_IDLE_SECONDS: Final = 1.0

log = logging.getLogger("anabranch.query")


def is_visible(before: Row | None, after: Row | None) -> bool:
    """Whether a reader can tell the two apart by their fields."""
    if before is None or after is None:
        return before is not after
    return not same_value(before.record.fields, after.record.fields)


class Mailbox:
    """The changes that one consumer has not taken yet."""

    def __init__(self) -> None:
        self.ended = False
        self._lock = threading.Lock()
        self._deltas: deque[Delta] = deque()
        self._rows = 0
        self._overflow: Delta = {}
        self._arrival: Future[None] | None = None

    def post(self, delta: Delta) -> None:
        with self._lock:
            if self._rows < _BACKLOG_ROWS and not self._overflow:
                self._deltas.append(delta)
                self._rows += len(delta)
            else:
                for id, (before, after) in delta.items():
                    before = self._overflow.pop(id, (before, None))[0]
                    if is_visible(before, after):
                        self._overflow[id] = before, after
        self._wake()

    def take(self) -> Delta | None:
        with self._lock:
            if self._deltas:
                self._rows -= len(self._deltas[0])
                return self._deltas.popleft()
            delta, self._overflow = self._overflow, {}
            return delta or None

    def has_mail(self) -> bool:
        return bool(self._deltas or self._overflow)

    def arrival(self) -> Future[None]:
        """For the one consumer: a future that is done once there is mail, or an end."""
        future = self._arrival = Future[None]()
        if self.has_mail() or self.ended:
            self._wake()
        return future

    def end(self) -> None:
        self.ended = True
        self._wake()

    def _wake(self) -> None:
        with self._lock:
            future, self._arrival = self._arrival, None
        if future is not None:
            future.set_result(None)


class Subscriber(Mailbox):
    """The mailbox of a callback. At most one thread runs it at a time."""

    def __init__(self, callback: Callable[[Delta], object]) -> None:
        super().__init__()
        self.callback = callback
        self.scheduled = False


class CallbackPool:
    """The threads that run callbacks. They start when there is work, and end when there is none.

    It is no `ThreadPoolExecutor`, because the interpreter waits for that one's threads as it exits,
    and a callback that blocks would keep the program from ending.
    """

    def __init__(self) -> None:
        lock = threading.Lock()
        self._work = threading.Condition(lock)
        self._progress = threading.Condition(lock)
        self._ready: deque[Subscriber] = deque()
        self._threads: set[threading.Thread] = set()
        self._idle = 0
        self._closed = False

    def in_callback(self) -> bool:
        return threading.current_thread() in self._threads

    def post(self, subscriber: Subscriber, delta: Delta) -> None:
        subscriber.post(delta)
        with self._work:
            if self._closed:
                return
            if not subscriber.scheduled:
                subscriber.scheduled = True
                self._ready.append(subscriber)
                self._work.notify()
            self._spawn_worker()

    def _spawn_worker(self) -> None:
        """Start a thread if work waits and none is idle, so that a slow callback holds up none."""
        if self._ready and not self._idle and len(self._threads) < _MAX_THREADS:
            thread = threading.Thread(target=self._run, name="anabranch-callbacks", daemon=True)
            try:
                thread.start()
            except RuntimeError as error:  # The next change tries again.
                log.warning("cannot start a thread for callbacks: %s", error)
                return
            self._threads.add(thread)
            self._idle += 1

    def _run(self) -> None:
        while subscriber := self._next():
            delta = subscriber.take()
            if delta is not None and not subscriber.ended:
                try:
                    subscriber.callback(delta)
                except ClosedError:
                    log.debug("the callback of a live query met a closed node", exc_info=True)
                except BaseException:  # Even sys.exit() must not strand the other callbacks.
                    log.exception("the callback of a live query failed")
            with self._work:
                self._idle += 1
                if subscriber.has_mail() and not subscriber.ended:
                    self._ready.append(subscriber)
                else:
                    subscriber.scheduled = False
                    self._progress.notify_all()

    def _next(self) -> Subscriber | None:
        with self._work:
            self._work.wait_for(lambda: self._ready or self._closed, _IDLE_SECONDS)
            self._idle -= 1
            if not self._ready:
                self._threads.discard(threading.current_thread())
                return None
            subscriber = self._ready.popleft()
            self._spawn_worker()
            return subscriber

    def wait(self, subscribers: list[Subscriber], timeout: float | None) -> bool:
        """Wait until none of `subscribers` has a call pending or running."""
        with self._progress:
            return self._progress.wait_for(
                lambda: not any(subscriber.scheduled for subscriber in subscribers), timeout
            )

    def close(self, deadline: float) -> None:
        """End the threads, waiting for running callbacks until the `monotonic` deadline."""
        with self._work:
            self._closed = True
            self._work.notify_all()
            threads = self._threads - {threading.current_thread()}
        for thread in threads:
            thread.join(max(deadline - monotonic(), 0))
