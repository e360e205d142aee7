"""A light node's exchange with a full one: push what was written here, and follow some queries."""

from collections import deque
from collections.abc import Iterator

from ....proto import messages as wire
from ....proto.errors import ProtocolError
from ....proto.event import TransactionId, load_event
from ....proto.ids import EventId, Key
from ....proto.limits import MAX_LIGHT_ENTITIES
from ...engine.log import by_transaction
from ...query.selection import loader, select
from ...storage.storage import Stored
from ..exchange import Context, Handlers
from ..refusals import printable
from ..sender import Feed
from .interests import Interest, Interests
from .merge import Merge
from .probe import Lacking, Probe
from .target import Target


class _OwnFeed(Feed):
    """The log of a light node also has what it fetched, and parts of others' transactions."""

    def __init__(self, context: Context, interests: Interests) -> None:
        super().__init__(context)
        self._interests = interests
        self._lacking: dict[EventId, Lacking] = {}
        self._unsent_members: dict[TransactionId, list[EventId]] = {}
        self.met_a_part = False
        """`apply` has stored the rest of a transaction, so a probe may now find it whole."""

    def resume_with(self, lacking: dict[EventId, Lacking]) -> None:
        self._lacking = {id: each for id, each in lacking.items() if each.position <= self.base}
        self._unsent_members = {}
        for event_id, each in self._lacking.items():
            self._unsent_members.setdefault(each.transaction, []).append(event_id)
        self.resume([each.position for each in lacking.values()], everything=False)

    def _sendable(self, page: list[Stored]) -> list[Stored]:
        # What the peer was found to lack goes to it wherever it came from: a write may need it.
        chosen = [
            member
            for stored in page
            if stored.id in self._lacking
            for member in self._with_ancestors(self._lacking[stored.id].transaction)
        ]
        newer = {stored.id: stored for stored in page if stored.position > self.base}
        for group in by_transaction(load_event(each.id, each.data) for each in newer.values()):
            if all(self._interests.was_fetched(event.id) for event in group):
                continue
            if len(group) == group[0].transaction[2]:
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
                found = self._view.storage.events(members)
                yield from sorted(found) if len(found) == transaction[2] else ()
            elif members := self._unsent_members.pop(transaction, None):
                pending.append((transaction, members))
                parents = (p for member in members for p in self._lacking[member].parents)
                pending += [
                    (self._lacking[p].transaction, None) for p in parents if p in self._lacking
                ]


class GuestExchange:
    def __init__(self, context: Context, interests: Interests) -> None:
        self._context = context
        self._interests = interests
        self._feed = _OwnFeed(context, interests)
        self._probe: Probe | None = None
        self._restart = True
        self._resubscribe = False
        self._subscribed: set[int] = set()
        self._dropped: deque[Key] = deque()
        self._merge: Merge | None = None
        self._withheld: dict[Key, Target] = {}
        self._reply: wire.Message | None = None
        self.handlers: Handlers = {
            wire.Restart: lambda _: self.restart(),
            wire.Ack: self._feed.on_ack,
            wire.Lacks: self._on_lacks,
            wire.Answer: self._on_answer,
            wire.Found: self._on_found,
        }
        interests.join(self)

    @property
    def is_live(self) -> bool:
        return not (self._probe or self._restart)

    @property
    def acknowledged(self) -> int:
        return self._feed.acknowledged

    def pending(self, end: int) -> int:
        return self._feed.pending(end)

    def restart(self) -> None:
        self._restart = True

    def close(self) -> None:
        self._interests.leave(self)

    def dropped(self, keys: list[Key]) -> None:
        self._dropped += keys

    def resubscribe(self) -> None:
        self._resubscribe = True

    def produce(self, end: int) -> list[wire.Message]:
        messages: list[wire.Message] = []
        if self._withheld and not self._merge:
            self._review_withheld()
        if not (self._withheld and self._merge) and (
            count := min(len(self._dropped), MAX_LIGHT_ENTITIES)
        ):
            keys = [self._dropped.popleft() for _ in range(count)]
            messages.append(wire.Dropped([wire.Held(*key) for key in keys]))
        if self._reply is not None:
            messages.append(self._reply)
            self._reply = None
        if self._restart and not (self._probe and self._probe.is_waiting):
            self._restart, self._resubscribe = False, True
            self._feed.pause()
            self._probe = Probe(self._context.view)
        if self._probe and not self._probe.is_waiting:
            if ask := self._probe.ask():
                messages.append(ask)
            else:
                self._feed.resume_with(self._probe.lacking)
                self._probe = None
        if self.is_live:
            messages += self._feed.messages(end)
            if self._feed.met_a_part:
                self._feed.met_a_part, self._restart = False, True
                return messages + self.produce(end)
            # Offline work goes first, so that the peer knows the heads that the queries name.
            if self._feed.cursor >= self._feed.base:
                messages += self._subscriptions()
                messages += self._context.barrier.messages(self._feed.cursor, end)
        return messages

    def _review_withheld(self) -> None:
        """Forget what is dropped or no longer followed, and have the peer send the rest anew."""
        followed = {each.selector.collection for each in self._interests.current.values()}
        gone = {key for key in self._withheld if key[0] not in followed}
        if gone := gone | (self._withheld.keys() & self._dropped):
            records = self._context.view.storage.records(self._withheld)
            unheld = {key for key, record in records.items() if not record.head}
            self._dropped += sorted(unheld.difference(self._dropped))
            self._resubscribe = True
            for key in gone | unheld:
                del self._withheld[key]

    def _subscriptions(self) -> list[wire.Message]:
        current = self._interests.current
        again, self._resubscribe = self._resubscribe, False
        new = [current[n] for n in current if again or n not in self._subscribed]
        ended = sorted(self._subscribed - current.keys())
        self._subscribed = set(current)
        requests = [self._subscribe(interest, more=interest is not new[-1]) for interest in new]
        return [*map(wire.Unsubscribe, ended), *requests]

    def _subscribe(self, interest: Interest, more: bool) -> wire.Subscribe:
        """Name all that matches here, whatever the limit: any of it may show once rows leave."""
        replica, selector = self._context.replica, interest.selector
        with replica.storage.snapshot() as reader:
            rows = select(reader, loader(replica.states), selector, MAX_LIGHT_ENTITIES)
        known = [
            wire.Known(row.record.key[1], bytes(row.record.head))
            for row in rows
            if self._context.view.may_read(row.record.key)
        ]
        number, query = interest.number, interest.query
        return wire.Subscribe(number, selector.collection, query, known, interest.cursor, more)

    def _on_lacks(self, lacks: wire.Lacks) -> None:
        if self._probe is None:
            raise ProtocolError("the peer answers what it was not asked")
        self._probe.hear(lacks)

    def _on_answer(self, answer: wire.Answer) -> None:
        if self._merge:
            raise ProtocolError("the peer sent an answer before the last one was taken")
        for number, reason in answer.failures:
            if interest := self._interests.current.get(number):
                interest.failure = printable(reason)
        self._context.traffic.events_received += sum(len(part.events) for part in answer.bridges)
        self._advance(Merge(self._context, self._interests, answer, self._withheld))

    def _on_found(self, found: wire.Found) -> None:
        if self._merge is None:
            raise ProtocolError("the peer sent events that were not asked for")
        self._merge.hear(found)
        self._advance(self._merge)

    def _advance(self, merge: Merge) -> None:
        request = merge.advance()
        self._merge, self._reply = (merge, request) if request else (None, wire.Taken())
