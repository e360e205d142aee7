"""Pushing a light node's writes: whole transactions, and none that it only fetched.

A probe finds out which of them the peer lacks. It asks about the tips of every entity that was
written or applied here, then ever further back, and about the rest of each transaction that the
peer lacks a part of. Nothing is remembered between connections, so a restored peer is no trouble.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Final, NamedTuple

from ....proto.errors import ProtocolError
from ....proto.event import Event, TransactionId
from ....proto.ids import EventId, Key, split_ids
from ....proto.limits import MAX_ASKED_IDS
from ....proto.messages import Ask, Lacks
from ...engine.log import by_transaction, log_between
from ...engine.source import looked_up
from ...storage.storage import Record, Stored
from ..access import Access
from ..exchange import Context
from ..sender import Sender
from .interests import Interests

_GROWTH: Final = 16


class Lacking(NamedTuple):
    position: int
    parents: tuple[EventId, ...]
    transaction: TransactionId


class Probe:
    def __init__(self, access: Access) -> None:
        self._storage = access.storage
        records = self._storage.records([head.key for head in access.heads("")]).values()
        written = [record for record in records if not record.fetched]
        self.keys = {record.key for record in written}
        self._queue = [tip for record in written for tip in record.head]
        self._seen = set(self._queue)
        self._reach = 1
        self.asked: set[EventId] | None = None
        """What the `Ask` that is on its way names."""
        self.lacking: dict[EventId, Lacking] = {}
        self.members: dict[TransactionId, list[EventId]] = {}
        """What this node holds of each transaction that the peer lacks any of."""
        self._scanned: dict[TransactionId, list[EventId]] | None = None

    def ask(self) -> Ask | None:
        """The next question, unless all is known."""
        ids, self._queue = self._queue[:MAX_ASKED_IDS], self._queue[MAX_ASKED_IDS:]
        self.asked = set(ids) if ids else None
        return Ask(b"".join(ids)) if ids else None

    def hear(self, lacks: Lacks) -> None:
        ids = set(split_ids(lacks.ids))
        if self.asked is None or not ids <= self.asked:
            raise ProtocolError("the peer answers what it was not asked")
        self.asked = None
        self._reach = min(self._reach * _GROWTH, MAX_ASKED_IDS)
        older: set[EventId] = set()
        oldest: dict[Key, int] = {}
        for stored in looked_up(self._storage.events, sorted(ids)):
            event = stored.load()
            self.lacking[event.id] = Lacking(stored.position, event.parents, event.transaction)
            if event.transaction not in self.members:
                self.members[event.transaction] = self._members_beside(event)
                older.update(self.members[event.transaction])
            if event.generation > 1 and (unasked := set(event.parents) - self._seen):
                older |= unasked
                oldest[event.key] = min(stored.ordinal, oldest.get(event.key, stored.ordinal))
        if not self.lacking.keys() >= ids:  # A discard has made tips of their ancestors.
            older.update(*[record.head for record in self._storage.records(self.keys).values()])
        for key, ordinal in oldest.items():
            older.update(s.id for s in self._storage.places(key, ordinal - self._reach, ordinal))
        self._queue += sorted(older - self._seen)
        self._seen |= older

    def _members_beside(self, member: Event) -> list[EventId]:
        """Fetched events lie in the log by entity, so only a scan finds a transaction's."""
        if member.transaction.size == 1:
            return [member.id]
        if self._scanned is None:
            self._scanned = defaultdict(list)
            for stored in log_between(self._storage, 0, self._storage.log_end()):
                event = stored.load()
                if event.transaction.size > 1:
                    self._scanned[event.transaction].append(event.id)
        return self._scanned.pop(member.transaction, [member.id])


class Pusher(Sender):
    """The log of a light node also has what it fetched, and parts of others' transactions."""

    def __init__(self, context: Context, interests: Interests) -> None:
        super().__init__(context)
        self._interests = interests
        self._lacking: dict[EventId, Lacking] = {}
        self._unsent_members: dict[TransactionId, list[EventId]] = {}
        self._held_members: dict[TransactionId, list[EventId]] = {}
        self._probed: set[Key] = set()
        self._passed_over: set[EventId] = set()
        """Events that the peer lacks, and whose transactions are not whole here."""
        self.met_a_part = False
        """`apply` has stored the rest of a transaction, so a probe may now find it whole."""

    def resume_with(self, probe: Probe) -> None:
        lacking, self._probed, self._passed_over = probe.lacking, probe.keys, set()
        self._lacking = {id: each for id, each in lacking.items() if each.position <= self.base}
        self._unsent_members, self._held_members = {}, probe.members
        for event_id, each in lacking.items():
            self._unsent_members.setdefault(each.transaction, []).append(event_id)
        self.resume([each.position for each in lacking.values()], everything=False)

    def accounts_for(self, stored: Stored) -> bool:
        """Whether a peer that has acknowledged the event's position has stored or refused it."""
        if stored.position > self.base:
            return not self._interests.was_fetched(stored.id)
        is_probed = stored.load().key in self._probed
        return is_probed and stored.id not in self._passed_over

    def has_work(self, record: Record) -> bool:
        """Whether the entity may have events that the peer lacks and that can be pushed."""
        if record.fetched or self.paused or record.key not in self._probed:
            return not record.fetched
        return any(
            place.id not in self._passed_over
            if place.id in self._lacking
            else place.position > self.base and not self._interests.was_fetched(place.id)
            for place in self._access.storage.places(record.key, 0, record.length)
        )

    def _sendable(self, page: list[Stored]) -> list[Stored]:
        # What the peer was found to lack goes to it wherever it came from: a write may need it.
        chosen = [
            member
            for stored in page
            if stored.id in self._lacking
            for member in self._with_ancestors(self._lacking[stored.id].transaction)
        ]
        newer = {stored.id: stored for stored in page if stored.position > self.base}
        for group in by_transaction(each.load() for each in newer.values()):
            if all(self._interests.was_fetched(event.id) for event in group):
                continue
            if len(group) == group[0].transaction.size:
                chosen += [newer[event.id] for event in group]
            else:
                self.met_a_part = True
        return super()._sendable(chosen)

    def _with_ancestors(self, transaction: TransactionId) -> Iterator[Stored]:
        """It and the unsent ones that it builds on, oldest first, as far as each is held whole."""
        pending: list[tuple[TransactionId, list[EventId] | None]] = [(transaction, None)]
        while pending:
            transaction, members = pending.pop()
            if members is not None:
                found = self._access.storage.events(self._held_members[transaction])
                if len(found) == transaction.size:
                    unsent = set(members)  # The peer may hold a part.
                    yield from sorted(stored for stored in found if stored.id in unsent)
                else:
                    self._passed_over.update(members)
            elif members := self._unsent_members.pop(transaction, None):
                pending.append((transaction, members))
                lacking = filter(None, map(self._lacking.get, members))
                parents = (parent for each in lacking for parent in each.parents)
                pending += [
                    (self._lacking[p].transaction, None) for p in parents if p in self._lacking
                ]
