"""The receiving half of a session: store what a peer sends, and only then acknowledge it.

The sender vouches that a message holds all of each transaction that this node is to get, and that
parents come first. So nothing waits here: what cannot be stored now is refused by name.
"""

from collections.abc import Iterator, Sequence
from typing import Final

from blake3 import blake3

from ...proto.errors import InvalidEventError, ProtocolError, VersionError
from ...proto.event import Event, decode_event
from ...proto.ids import EventId, describe
from ...proto.limits import BATCH_WEIGHT, MAX_REASON, MAX_TRANSACTION_EVENTS, MAX_UNREPORTED_BYTES
from ...proto.messages import Ack, Events, Message, Refused
from ..engine.admission import Group
from ..engine.log import by_transaction, log_between
from ..engine.receiving import receive
from .exchange import Context

_MAX_REMEMBERED: Final = 100_000


class Receiver:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._replica = context.replica
        self._access = context.access
        self._unacknowledged = self._unreported_bytes = 0
        self._unreported: list[Refused] = []
        self._awaited: set[EventId] = set()
        """Parents for want of which events were refused."""
        self._seen = 0
        self._troubled: set[int] = set()
        """Hashed keys of entities with a refused event. Orphans are to be expected there."""
        self.lost_track = False
        """The peer took this node to hold something that it does not."""

    def store(self, message: Events) -> list[Event]:
        """Apply one message. Returns the events that were new."""
        if len(message.events) > 2 * MAX_TRANSACTION_EVENTS:
            raise ProtocolError("the peer sent a message with too many events")
        stored: list[Event] = []
        refused: list[Refused] = []
        for batch in self._batches(message.events, refused):
            verdict = receive(self._replica, batch, self)
            stored += verdict.events
            refused += [self._refuse(r.events, "invalid", str(r.error)) for r in verdict.rejections]
            for orphan in verdict.orphans:
                if len(self._troubled) < _MAX_REMEMBERED:
                    self.lost_track |= self._troubled.isdisjoint(hash(e.key) for e in orphan.events)
                if len(self._awaited) < _MAX_REMEMBERED:
                    self._awaited |= orphan.missing
                reason = "it builds on an event that was refused or never arrived"
                refused.append(self._refuse(orphan.events, "orphan", reason))
        self._context.traffic.events_received += len(message.events)
        self._context.traffic.incoming = message.remaining
        self._context.refusals.add(refused, by_peer=False)
        self._unacknowledged += 1
        self._unreported += refused
        self._unreported_bytes += sum(100 + len(r.ids) + len(r.reason.encode()) for r in refused)
        if self._unreported_bytes > MAX_UNREPORTED_BYTES:
            raise ProtocolError("the peer keeps sending events and does not hear the refusals")
        return stored

    def watch_log(self, end: int) -> None:
        """Lose track if a parent has come by another route: its orphans can be stored now."""
        seen, self._seen = self._seen, end
        newer = (stored.id for stored in log_between(self._access.storage, seen, end))
        if self._awaited and not self._awaited.isdisjoint(newer):
            self._awaited.clear()
            self.lost_track = True

    def acks(self) -> list[Message]:
        if not self._unacknowledged:
            return []
        ack = Ack(self._unacknowledged, self._unreported)
        self._unacknowledged, self._unreported, self._unreported_bytes = 0, [], 0
        return [ack]

    def _batches(self, message: Sequence[bytes], refused: list[Refused]) -> Iterator[list[Group]]:
        batch: list[Group] = []
        weight = 0
        undecodable: list[Refused] = []
        for group in by_transaction(self._decode(message, undecodable)):
            if self._access.limits_writes and (denial := self._denial(group)):
                self._replica.counters["refusals"] += 1
                refused.append(self._refuse(group, "access", denial))
                continue
            # A part is yielded only once what follows it has been decoded, so any bad bytes next
            # to it are known by now. They may have been its missing member.
            if undecodable and len(group) < group[0].transaction.size:
                refused.append(self._refuse(group, "invalid", "an event beside it is malformed"))
                continue
            batch.append(group)
            for event in group:
                weight += event.weight
            if weight >= BATCH_WEIGHT:
                yield batch
                batch, weight = [], 0
        refused += undecodable
        if batch:
            yield batch

    def _decode(self, message: Sequence[bytes], undecodable: list[Refused]) -> Iterator[Event]:
        for data in message:
            try:
                yield decode_event(data)
            except (InvalidEventError, VersionError) as error:
                self._replica.counters["refusals"] += 1
                reason = str(error)[:MAX_REASON]
                undecodable.append(Refused(blake3(data).digest(), "invalid", reason))

    def _denial(self, group: Group) -> str | None:
        denied = [event for event in group if not self._access.may_write(event.key)]
        held = self._held(denied) if denied else ()  # Passing on what is here already is no write.
        new = [event for event in denied if event.id not in held]
        return f"writing {describe(new[0].key)} is not allowed" if new else None

    def _held(self, events: Group) -> set[EventId]:
        return {stored.id for stored in self._access.storage.events([e.id for e in events])}

    def _refuse(self, events: Group, code: str, reason: str) -> Refused:
        if len(self._troubled) < _MAX_REMEMBERED:
            self._troubled.update(hash(event.key) for event in events)
        # The peer could not discard a stored member: what builds on that is not refused.
        held = self._held(events)
        ids = [event.id for event in events if event.id not in held]
        return Refused(b"".join(ids), code, reason[:MAX_REASON])
