"""A light node's exchange with a full one: push what was written here, and follow some queries."""

from collections import deque

from ....proto import messages as wire
from ....proto.errors import ProtocolError
from ....proto.ids import Key, split_ids
from ....proto.limits import MAX_ASKED_IDS, MAX_LIGHT_ENTITIES
from ...engine.source import looked_up
from ...query.selection import select
from ..exchange import Context, Exchange, Inquiry
from ..refusals import printable
from .interests import Interest, Interests
from .merge import Merge
from .pusher import Probe, Pusher
from .target import Target


class LightClient(Exchange):
    def __init__(self, context: Context, interests: Interests) -> None:
        self._context = context
        self._interests = interests
        self._sender = Pusher(context, interests)
        self._probe: Probe | None = None
        self.must_resubscribe = False
        self._subscribed: set[int] = set()
        self._dropped: deque[Key] = deque()
        self._merge: Merge | None = None
        self._withheld: dict[Key, Target] = {}
        self.undecided: frozenset[Key] = frozenset()
        self._inquiry: Inquiry | None = None
        """The one whose `Ask` is on its way."""
        self._reply: wire.Message | None = None
        self.handlers = {
            wire.Restart: self.on_restart,
            wire.Ack: self._sender.on_ack,
            wire.Lacks: self._on_lacks,
            wire.Answer: self._on_answer,
            wire.Found: self._on_found,
        }
        interests.join(self)

    def progress(self, end: int) -> tuple[int, int] | None:
        return None if self._probe or self.must_restart else self._sender.progress(end)

    def close(self) -> None:
        self._interests.leave(self)

    def dropped(self, keys: list[Key]) -> None:
        self._dropped += keys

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
        if self.must_restart and not self._inquiry and not (self._probe and self._probe.asked):
            self.must_restart, self.must_resubscribe = False, True
            self._sender.pause()
            self._probe = Probe(self._context.access)
        if self._probe and not self._probe.asked:
            if ask := self._probe.ask():
                messages.append(ask)
            else:
                self._sender.resume_with(self._probe)
                self._probe = None
        if not self._probe and not self.must_restart:
            messages += self._sender.messages(end)
            if self._sender.met_a_part:
                self._sender.met_a_part, self.must_restart = False, True
                return messages + self.produce(end)
            # Offline work goes first, so that the peer knows the heads that the queries name.
            if self._sender.cursor >= self._sender.base:
                messages += self._subscriptions() + self._inquire()
                messages += self._context.barrier.messages(self._sender.cursor, end)
        return messages

    def _review_withheld(self) -> None:
        """Forget what is dropped or no longer followed, and have the peer send the rest anew."""
        if self._withheld.keys() - self.undecided:
            self._interests.drop_undecided(self.undecided, self._sender.has_work)
        followed = {each.selector.collection for each in self._interests.current.values()}
        gone = {key for key in self._withheld if key[0] not in followed}
        if gone := gone | (self._withheld.keys() & self._dropped):
            records = self._context.access.storage.records(self._withheld)
            unheld = {key for key, record in records.items() if not record.head}
            self._dropped += sorted(unheld.difference(self._dropped))
            self.must_resubscribe = True
            for key in gone | unheld:
                del self._withheld[key]
            self.undecided -= gone

    def _inquire(self) -> list[wire.Message]:
        """Ask about those events of the next inquiry that acknowledgements do not account for."""
        inquiries, sender = self._context.inquiries, self._sender
        while inquiries and not self._inquiry and inquiries[0].position <= sender.acknowledged:
            inquiry = inquiries[0]
            ids, inquiry.ids = inquiry.ids[:MAX_ASKED_IDS], inquiry.ids[MAX_ASKED_IDS:]
            found = looked_up(self._context.replica.storage.events, ids)
            if doubtful := set(ids) - {each.id for each in found if sender.accounts_for(each)}:
                self._inquiry = inquiry
                return [wire.Ask(b"".join(sorted(doubtful)))]
            if not inquiry.ids:
                inquiries.popleft().is_answered = True
        return []

    def _subscriptions(self) -> list[wire.Message]:
        current = self._interests.current
        again, self.must_resubscribe = self.must_resubscribe, False
        new = [current[n] for n in current if again or n not in self._subscribed]
        ended = sorted(self._subscribed - current.keys())
        self._subscribed = set(current)
        requests = [self._subscribe(interest, more=interest is not new[-1]) for interest in new]
        return [*map(wire.Unsubscribe, ended), *requests]

    def _subscribe(self, interest: Interest, more: bool) -> wire.Subscribe:
        """Name all that matches here, whatever the limit: any of it may show once rows leave."""
        replica, selector = self._context.replica, interest.selector
        with replica.storage.snapshot() as reader:
            rows = select(reader, replica.states.with_fields, selector, MAX_LIGHT_ENTITIES)
        known = [
            wire.Known(row.record.id, bytes(row.record.head))
            for row in rows
            if self._context.access.may_read(row.record.key)
        ]
        number, query = interest.number, interest.query
        return wire.Subscribe(number, selector.collection, query, known, interest.cursor, more)

    def _on_lacks(self, lacks: wire.Lacks) -> None:
        if self._inquiry:
            self._inquiry.lacking.update(split_ids(lacks.ids))
            self._inquiry = None
        elif self._probe:
            self._probe.hear(lacks)
        else:
            raise ProtocolError("the peer answers what it was not asked")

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
        if not request:
            self.undecided = frozenset(merge.undecided)
