"""Finding out which of a light node's writes a peer lacks.

It asks about the tips of every entity that was written or applied here, and then ever further back
where the peer lacks something, and about the rest of each transaction that it lacks a part of.
Nothing is remembered between connections, so a restored peer is no trouble.
"""

from collections import defaultdict
from typing import Final, NamedTuple

from ....proto.errors import ProtocolError
from ....proto.event import Event, TransactionId
from ....proto.ids import EventId, Key, split_ids
from ....proto.limits import MAX_ASKED_IDS
from ....proto.messages import Ask, Lacks
from ...engine.log import log_between
from ...engine.source import looked_up
from ..access import Access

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
        self._asked: set[EventId] | None = None
        self.lacking: dict[EventId, Lacking] = {}
        self.members: dict[TransactionId, list[EventId]] = {}
        """What this node holds of each transaction that the peer lacks any of."""
        self._scanned: dict[TransactionId, list[EventId]] | None = None

    @property
    def is_waiting(self) -> bool:
        return self._asked is not None

    def ask(self) -> Ask | None:
        """The next question, unless all is known."""
        ids, self._queue = self._queue[:MAX_ASKED_IDS], self._queue[MAX_ASKED_IDS:]
        self._asked = set(ids) if ids else None
        return Ask(b"".join(ids)) if ids else None

    def hear(self, lacks: Lacks) -> None:
        ids = set(split_ids(lacks.ids))
        if self._asked is None or not ids <= self._asked:
            raise ProtocolError("the peer answers what it was not asked")
        self._asked = None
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
