"""`FlushManager`: one trio task that decides when a mirror is flushed.

Every call is passed to the loop's thread, and only that thread touches the state, so there is
nothing to lock. A mark that arrives during a flush is scheduled after it, and therefore causes
another. Importing this module imports trio.
"""

import math
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Final, TypeAlias

import trio

from ...proto.errors import ClosedError
from ..runtime.loop import LoopHandle

_FIRST_RETRY: Final = 1.0
_LONGEST_RETRY: Final = 60.0

Reply: TypeAlias = Future[Exception | None]


class FlushManager:
    """Any thread may call its methods, and none of them blocks."""

    def __init__(
        self,
        loop: LoopHandle,
        save: Callable[[bool], Awaitable[None]],
        look: Callable[[], Awaitable[bool]],
        report: Callable[[Exception | None], None],
        *,
        debounce: float,
        max_delay: float,
        poll: float,
    ) -> None:
        """`save(full)` flushes. `look()` runs every `poll` seconds and says if a flush is needed.

        `report` hears of every failure, and is given `None` when the trouble is over.
        """
        self._loop = loop
        self._save = save
        self._look = look
        self._report = report
        self._debounce = debounce
        self._max_delay = max_delay
        self._poll = poll
        self._called = trio.Event()
        self._replies: list[Reply] = []
        self._full = self._is_ending = self._has_ended = False
        self._due = self._latest = math.inf
        """When to flush. Each mark moves `_due`, but not past `_latest`."""
        self._retry = 0.0
        """The pause after the last failure, or zero after a success."""
        # The same object each time, so that a burst of marks wakes the loop once.
        self._marks = {full: partial(self._receive, full) for full in (False, True)}
        self.done = loop.spawn(self._run).done

    def mark_dirty(self, *, full: bool = False) -> None:
        self._loop.soon(self._marks[full])

    def flush_now(self, *, full: bool = False) -> Reply:
        """The reply is the error of a flush that began after this call, or `None`."""
        return self._ask(full, last=False)

    def shut_down(self) -> Reply:
        """Flush once more and end. Every later call, of any method, does nothing."""
        return self._ask(False, last=True)

    def _ask(self, full: bool, last: bool) -> Reply:
        reply: Reply = Future()
        self._loop.soon(partial(self._receive, full, reply, last))
        if self.done.done():  # The loop may have ended too, and then nobody would answer.
            _answer([reply], None)
        return reply

    def _receive(self, full: bool, reply: Reply | None = None, last: bool = False) -> None:
        self._full |= full
        self._is_ending |= last
        self._called.set()
        if reply:
            self._replies.append(reply)
        if self._has_ended:
            _answer(self._replies, None)

    async def _run(self) -> None:
        pause, replies = self._poll, []
        next_look = trio.current_time() + pause
        try:
            while True:
                with trio.move_on_at(min(self._due, next_look)):
                    await self._called.wait()
                if self._called.is_set():
                    self._called = trio.Event()
                    self._reschedule()
                replies, self._replies, is_last = self._replies, [], self._is_ending
                if replies or trio.current_time() >= self._due:
                    _answer(replies, await self._flush())
                if is_last:
                    _answer(self._replies, None)
                    return
                if trio.current_time() >= next_look:
                    pause = await self._look_around(pause)
                    next_look = trio.current_time() + pause
        finally:
            self._has_ended = True
            cancelled = ClosedError("the node was closed before the mirror was flushed")
            _answer(replies + self._replies, cancelled)

    def _reschedule(self) -> None:
        if not self._retry:  # Writes neither hasten a retry nor put it off.
            now = trio.current_time()
            self._latest = min(self._latest, now + self._max_delay)
            self._due = min(self._latest, now + self._debounce)

    async def _flush(self) -> Exception | None:
        full, self._full = self._full, False
        try:
            await self._save(full)
        except Exception as error:
            self._full |= full
            self._retry = _longer(self._retry)
            self._due = trio.current_time() + self._retry
            self._report(error)
            return error
        self._due, self._latest, self._retry = math.inf, math.inf, 0.0
        self._report(None)
        return None

    async def _look_around(self, pause: float) -> float:
        """Check the file for outside changes, and return the pause before the next check."""
        try:
            if await self._look() and self._due == math.inf:
                self._reschedule()
        except Exception as error:
            self._report(error)
            return max(_longer(pause), self._poll)
        if not self._retry:
            self._report(None)
        return self._poll


def _longer(pause: float) -> float:
    return min(max(2 * pause, _FIRST_RETRY), _LONGEST_RETRY)


def _answer(replies: list[Reply], error: Exception | None) -> None:
    for reply in replies:
        with suppress(InvalidStateError):
            reply.set_result(error)
