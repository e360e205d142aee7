"""The sending half of a session: a cursor over the log, not a queue.

The log's order is causal and keeps transactions together, so any stretch of it can be applied by a
peer that has what came before. After a round of reconciliation the cursor visits the events that
the peer lacked, and then everything newer. A slow peer costs a number, not memory.
"""

from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from typing import Final, NamedTuple

from ...proto.errors import ProtocolError
from ...proto.ids import EventId
from ...proto.limits import KIB, MAX_TRANSACTION_EVENTS, MIB
from ...proto.messages import Ack, Events, Message
from ..engine.log import read_log, read_page
from ..storage.storage import Stored
from .exchange import Context

PAGE_BYTES: Final = 512 * KIB
"""One message, and so one batch at the receiver, which rewrites each of its entities once."""
WINDOW_BYTES: Final = MIB
"""About this many bytes may be unacknowledged."""
MAX_LAG: Final = 20_000
"""Events that a stalled peer may fall behind before it is reconciled anew: by then it may well have
had them from others."""
_MAX_ECHOES: Final = MAX_TRANSACTION_EVENTS + 50_000
_POSITIONS_A_READ: Final = 8192


class _InFlight(NamedTuple):
    first: int
    """The position of its first event."""
    events: int
    size: int


class Sender:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._access = context.access
        self.base = 0
        """The end of the log when the last round began."""
        self._backlog = array("q")
        self._echoes: set[EventId] = set()
        """Events from this peer that the cursor has not passed yet."""
        self._in_flight: deque[_InFlight] = deque()
        self._unacknowledged = 0
        self._stale = 0
        """How many of the messages in flight were sent before the last round began."""
        self._stalled = False
        self.cursor = 0
        self.paused = True
        self.has_stale_refusals = False
        """Events were discarded here that the peer may have refused. It may take what is left."""

    def pause(self) -> None:
        """A round begins. It has to account for the log as far as it goes now."""
        self.paused, self.has_stale_refusals = True, False
        self.base = self._access.storage.log_end()
        self._echoes.clear()
        self._stale = len(self._in_flight)
        self._context.barrier.reset()
        self._context.refusals.clear()

    def resume(self, lacking: Iterable[int], everything: bool) -> None:
        """The round is over, and the peer lacks these positions."""
        base = self.base
        older = () if everything else sorted({at for at in lacking if at <= base})
        self._backlog = array("q", older)
        self.cursor = 0 if everything or self._backlog else base
        self.paused = self._stalled = False

    def heard(self, ids: Iterable[EventId]) -> None:
        """These events came from the peer and have just joined the log."""
        if len(self._echoes) < _MAX_ECHOES:
            self._echoes.update(ids)

    def has_fallen_behind(self, end: int) -> bool:
        is_live = self._stalled and not self._in_flight and self.cursor >= self.base
        return is_live and end - self.cursor - len(self._echoes) > MAX_LAG

    def messages(self, end: int) -> list[Message]:
        """The next transactions up to position `end`, as far as the window has room."""
        messages: list[Message] = []
        while not self.paused and self.cursor < end:
            self._stalled = self._unacknowledged > WINDOW_BYTES - PAGE_BYTES // 2
            if self._stalled:
                break
            if page := self._sendable(self._advance(end)):
                events = [stored.data for stored in page]
                size = sum(map(len, events))
                self._in_flight.append(_InFlight(min(page).position, len(events), size))
                self._unacknowledged += size
                self._context.traffic.events_sent += len(events)
                messages.append(Events(events, self._unsent(end)))
        return messages

    def _sendable(self, page: list[Stored]) -> list[Stored]:
        if self._echoes:
            fresh = [stored for stored in page if stored.id not in self._echoes]
            self._echoes.difference_update([stored.id for stored in page])
            page = fresh
        return self._access.readable(page)

    def _advance(self, end: int) -> list[Stored]:
        if self._backlog:
            page = read_page(self._read_backlog, self.cursor)
            if not page or page[-1].position == self._backlog[-1]:
                self._backlog, self.cursor = array("q"), self.base
                return page
        else:
            page = read_log(self._access.storage, self.cursor, end, PAGE_BYTES)
        start, self.cursor = self.cursor, page[-1].position if page else end
        if len(page) < self.cursor - start and start >= self.base:
            is_refused = self._context.refusals.first_position is not None
            self.has_stale_refusals |= is_refused or bool(self._in_flight)
        return page

    def _read_backlog(self, after: int) -> list[Stored]:
        first = bisect_right(self._backlog, after)
        for start in range(first, len(self._backlog), _POSITIONS_A_READ):
            positions = self._backlog[start : start + _POSITIONS_A_READ].tolist()
            if page := self._access.storage.log_at(positions, PAGE_BYTES):
                return page
        return []

    def on_ack(self, ack: Ack) -> None:
        if not 0 < ack.messages <= len(self._in_flight):
            raise ProtocolError("the peer acknowledged messages that were not sent")
        done = [self._in_flight.popleft() for _ in range(ack.messages)]
        self._unacknowledged -= sum(message.size for message in done)
        first = min(message.first for message in done)
        if ack.messages > self._stale:  # Otherwise the round offers what it refuses again.
            self._context.refusals.add(ack.refused, by_peer=True, position=first)
        self._stale = max(self._stale - ack.messages, 0)

    @property
    def acknowledged(self) -> int:
        """The position through which the peer has dealt with everything. Not while paused."""
        unsent = bisect_right(self._backlog, self.cursor)
        reached = self._backlog[unsent] - 1 if self._backlog else self.cursor
        return min([reached, *[message.first - 1 for message in self._in_flight]])

    def progress(self, end: int) -> tuple[int, int]:
        in_flight = sum([message.events for message in self._in_flight])
        return self.acknowledged, in_flight + self._unsent(end)

    def _unsent(self, end: int) -> int:
        older = len(self._backlog) - bisect_right(self._backlog, self.cursor)
        newer = end - (self.base if self._backlog else self.cursor)
        return older + max(newer - len(self._echoes), 0)
