"""`FlushManager`: one trio task that decides when a mirror is flushed.

All flush state is local to that task, and the rest of the program reaches it only through a
channel, so there is nothing to lock. A mark that arrives during a flush waits in the channel, and
therefore causes another. Importing this module imports trio.
"""

import math
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final, TypeAlias

import trio

from ...proto.errors import ClosedError
from ..runtime.loop import LoopHandle

_FIRST_RETRY: Final = 1.0
_LONGEST_RETRY: Final = 60.0

Reply: TypeAlias = Future[Exception | None]


@dataclass(frozen=True, slots=True)
class _Message:
    full: bool
    reply: Reply | None = None
    """Set if the sender waits for a flush; otherwise the message is a mark."""
    last: bool = False


@dataclass(slots=True)
class _Schedule:
    due: float = math.inf
    """When to flush. Each mark moves it, but not past `latest`."""
    latest: float = math.inf
    full: bool = False
    retry: float = 0.0
    """The pause after the last failure, or zero after a success."""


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
        self._sender, self._receiver = trio.open_memory_channel[_Message](math.inf)
        # The same object each time, so that a burst of marks wakes the loop once.
        self._marks = {full: partial(self._send, _Message(full)) for full in (False, True)}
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
        self._loop.soon(partial(self._send, _Message(full, reply, last)))
        if self.done.done():  # The loop may have ended too, and then nobody would answer.
            _answer([reply], None)
        return reply

    def _send(self, message: _Message) -> None:
        try:
            self._sender.send_nowait(message)
        except trio.BrokenResourceError:
            _answer([message.reply], None)

    async def _run(self) -> None:
        schedule, messages = _Schedule(), []
        pause = self._poll
        next_look = trio.current_time() + pause
        try:
            while True:
                with trio.move_on_at(min(schedule.due, next_look)):
                    messages.append(await self._receiver.receive())
                messages += self._drain()
                self._reschedule(schedule, messages)
                replies = [message.reply for message in messages if message.reply]
                is_last = any(message.last for message in messages)
                if replies or trio.current_time() >= schedule.due:
                    _answer(replies, await self._flush(schedule))
                messages = []
                if is_last:
                    _answer([message.reply for message in self._drain()], None)
                    return
                if trio.current_time() >= next_look:
                    pause = await self._look_around(schedule, pause)
                    next_look = trio.current_time() + pause
        finally:
            cancelled = ClosedError("the node was closed before the mirror was flushed")
            _answer([message.reply for message in messages + self._drain()], cancelled)
            self._receiver.close()

    def _drain(self) -> list[_Message]:
        count = self._receiver.statistics().current_buffer_used
        return [self._receiver.receive_nowait() for _ in range(count)]

    def _reschedule(self, schedule: _Schedule, messages: list[_Message]) -> None:
        schedule.full |= any(message.full for message in messages)
        if messages and not schedule.retry:  # Writes neither hasten a retry nor put it off.
            now = trio.current_time()
            schedule.latest = min(schedule.latest, now + self._max_delay)
            schedule.due = min(schedule.latest, now + self._debounce)

    async def _flush(self, schedule: _Schedule) -> Exception | None:
        try:
            await self._save(schedule.full)
        except Exception as error:
            schedule.retry = _longer(schedule.retry)
            schedule.due = trio.current_time() + schedule.retry
            self._report(error)
            return error
        schedule.due = schedule.latest = math.inf
        schedule.full, schedule.retry = False, 0.0
        self._report(None)
        return None

    async def _look_around(self, schedule: _Schedule, pause: float) -> float:
        """Returns the pause before the next look."""
        try:
            if await self._look() and schedule.due == math.inf:
                self._reschedule(schedule, [_Message(False)])
        except Exception as error:
            self._report(error)
            return max(_longer(pause), self._poll)
        if not schedule.retry:
            self._report(None)
        return self._poll


def _longer(pause: float) -> float:
    return min(max(2 * pause, _FIRST_RETRY), _LONGEST_RETRY)


def _answer(replies: list[Reply] | list[Reply | None], error: Exception | None) -> None:
    for reply in filter(None, replies):
        with suppress(InvalidStateError):
            reply.set_result(error)
