"""A light node's sender. It pushes whole transactions, and none that the node only fetched."""

from collections.abc import Iterator

from ....proto.event import TransactionId
from ....proto.ids import EventId, Key
from ...engine.log import by_transaction
from ...storage.storage import Record, Stored
from ..exchange import Context
from ..sender import Sender
from .interests import Interests
from .probe import Lacking, Probe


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
