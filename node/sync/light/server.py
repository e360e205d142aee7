"""A full node's exchange with a light one: take its writes, answer its queries, lend it events.

One answer is in flight at a time, and the next covers all that has changed since. A slow peer
therefore gets fewer answers, not a queue of them.
"""

from collections.abc import Collection
from typing import Final

from blake3 import blake3

from ....proto import messages as wire
from ....proto.errors import ProtocolError
from ....proto.ids import EventId, split_ids
from ....proto.limits import MAX_ASKED_IDS, MIB
from ...engine.feed import Cursor
from ...engine.source import before, looked_up
from ...storage.storage import Stored
from ..exchange import Context, Exchange
from ..receiver import Receiver
from .subscriptions import Subscriptions

_MAX_AHEAD: Final = 4096
_LENT_BYTES: Final = 2 * MIB


class LightServer(Exchange):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._storage = context.replica.storage
        self._receiver = Receiver(context)
        self._subscriptions = Subscriptions(context)
        self._ask: wire.Ask | None = None
        self._request: wire.GetEvents | None = None
        self._answering = self.must_restart = False
        self._cursor = Cursor(self._storage)
        self._acknowledged = self._cursor.position
        self.handlers = {
            wire.Events: self._on_events,
            wire.Ask: self._on_ask,
            wire.Subscribe: self._subscriptions.subscribe,
            wire.Unsubscribe: self._subscriptions.unsubscribe,
            wire.Dropped: self._subscriptions.dropped,
            wire.GetEvents: self._on_get_events,
            wire.Taken: self._on_taken,
        }

    def progress(self, end: int) -> tuple[int, int]:
        return self._acknowledged, max(end - self._acknowledged, 0)

    def produce(self, end: int) -> list[wire.Message]:
        messages = self._receiver.acks()
        if self._ask:
            messages.append(self._lacks(self._ask))
        if self._request:
            messages.append(self._lend(self._request))
        self._ask = self._request = None
        self._receiver.watch_log(end)
        self.must_restart |= self._receiver.lost_track
        barrier = self._context.barrier
        if not self._answering and not self._subscriptions.owes_answer and not self.must_restart:
            # Asked before the next answer too, or steady writing would keep it from ever being due.
            messages += barrier.messages(self._cursor.position, end)
        may_answer = not self._answering and not self._subscriptions.expects_more
        if may_answer and (answer := self._answer(end)):
            self._answering = True
            self._context.traffic.events_sent += sum(len(part.events) for part in answer.bridges)
            messages.append(answer)
        if self.must_restart:
            self.must_restart = self._receiver.lost_track = False
            messages.append(wire.Restart())
        if may_answer and not self._answering:
            self._acknowledged = self._cursor.position
            messages += barrier.messages(self._cursor.position, end)
        return messages

    def _answer(self, end: int) -> wire.Answer | None:
        followed = self._subscriptions.collections
        if not (followed and self._cursor.position < end) and not self._subscriptions.owes_answer:
            self._cursor.position = max(self._cursor.position, end)
            return None
        with self._cursor.changes() as (reader, keys, position):
            self._cursor.position = position
            return self._subscriptions.answer(reader, {key for key in keys if key[0] in followed})

    def _readable(self, ids: Collection[EventId]) -> list[Stored]:
        return self._context.access.readable(self._storage.events(ids))

    def _lacks(self, ask: wire.Ask) -> wire.Lacks:
        ids = split_ids(ask.ids)
        held = {stored.id for stored in looked_up(self._readable, set(ids))}
        return wire.Lacks(b"".join([event_id for event_id in ids if event_id not in held]))

    def _lend(self, request: wire.GetEvents) -> wire.Found:
        """The events asked for and some before them, as far as they fit one reply."""
        events: dict[bytes, Stored] = {}
        missing = []
        room = _LENT_BYTES
        for event_id in split_ids(request.ids):
            if room < 0:
                break
            if event_id in events:
                continue
            found = self._readable([event_id])
            missing += [] if found else [event_id]
            for stored in found:
                key, ahead = stored.load().key, min(request.ahead, _MAX_AHEAD)
                for lent in (stored, *before(self._storage, key, stored.ordinal, ahead, room)):
                    events[lent.id] = lent
                    room -= len(lent.data)
        self._context.traffic.events_sent += len(events)
        self._subscriptions.has_denied |= self._answering and bool(missing)
        return wire.Found([stored.data for stored in events.values()], b"".join(missing))

    def _on_events(self, message: wire.Events) -> None:
        events = self._receiver.store(message)
        if len(events) < len(message.events):  # The peer holds those that were here already, too.
            found = self._readable({blake3(data).digest() for data in message.events})
            events = [stored.load() for stored in sorted(found)]
        self._subscriptions.pushed(events)

    def _on_ask(self, ask: wire.Ask) -> None:
        if self._ask or len(split_ids(ask.ids)) > MAX_ASKED_IDS:
            raise ProtocolError("the peer asks about too many events at once")
        self._context.refusals.clear()
        self._ask = ask

    def _on_get_events(self, request: wire.GetEvents) -> None:
        if self._request or len(split_ids(request.ids)) > MAX_ASKED_IDS:
            raise ProtocolError("the peer asks for too many events at once")
        self._request = request

    def _on_taken(self, _: wire.Taken) -> None:
        if not self._answering:
            raise ProtocolError("the peer has taken an answer that was not sent")
        self._answering = False
        self._subscriptions.untaken.clear()
        self._acknowledged = self._cursor.position
