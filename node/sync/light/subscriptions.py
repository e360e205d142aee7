"""What a full node keeps for one light peer: its queries' windows, and the heads that it holds.

Each answer is made from one snapshot, so the peer never sees part of a transaction. While any query
on a collection stands, every entity of it that the peer is known to hold is kept current.
"""

from collections import Counter
from collections.abc import Iterable

from ....proto import messages as wire
from ....proto.errors import LimitError, ProtocolError, ValidationError, VersionError
from ....proto.event import Event
from ....proto.ids import EMPTY_CLOCK, Clock, Key, check_key, check_name
from ....proto.limits import (
    MAX_LIGHT_ENTITIES,
    MAX_MESSAGE_BYTES,
    MAX_SUBSCRIPTIONS,
    MAX_TRANSACTION_BYTES,
)
from ....proto.query import decode_query
from ...query.pages import position_of
from ...query.selector import Selector
from ...query.window import Window
from ...storage.storage import Reader, Record
from ..exchange import Context
from .answer import AnswerBuilder, size_of


class Subscriptions:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._load = context.replica.states.with_fields
        self._requests: dict[int, wire.Subscribe] = {}
        self._unanswered_bytes = 0
        self._windows: dict[int, Window] = {}
        self._shown: Counter[Key] = Counter()
        """In how many windows each entity is."""
        self._held: dict[Key, Clock] = {}
        """Events that the peer holds. It may hold more."""
        self._doubtful: set[Key] = set()
        self.expects_more = False
        self.has_denied = False
        """The peer asked for events in vain, and may be waiting for an answer, however empty."""
        self.untaken: dict[Key, Clock] = {}
        """The heads in the answer that is on its way."""

    @property
    def collections(self) -> set[str]:
        asked = {request.collection for request in self._requests.values()}
        return asked.union(window.selector.collection for window in self._windows.values())

    @property
    def owes_answer(self) -> bool:
        return bool(self._requests or self._doubtful or self.has_denied)

    def subscribe(self, request: wire.Subscribe) -> None:
        self._close(request.number)
        self._requests[request.number] = request
        self.expects_more = request.more
        for key, head in self.untaken.items():  # The request could not name these yet.
            if key[0] == request.collection and key not in self._held:
                self._held[key] = head
                self._doubtful.add(key)
        self._unanswered_bytes += size_of(request[1:4]) + len(request.cursor or "")
        if len(self._requests) + len(self._windows) > MAX_SUBSCRIPTIONS:
            raise ProtocolError(f"the peer has more than {MAX_SUBSCRIPTIONS:,} subscriptions")
        if self._unanswered_bytes > MAX_MESSAGE_BYTES:
            raise ProtocolError("the peer keeps subscribing and does not take the answers")

    def unsubscribe(self, request: wire.Unsubscribe) -> None:
        self._close(request.number)
        followed = self.collections
        self._held = {key: head for key, head in self._held.items() if key[0] in followed}

    def _close(self, number: int) -> None:
        self._requests.pop(number, None)
        if (window := self._windows.pop(number, None)) is not None:
            self._shown -= Counter(row.record.key for row in window)

    def dropped(self, message: wire.Dropped) -> None:
        for collection, entity, _ in message.entities:
            self.untaken.pop((collection, entity), None)
            if self._held.pop((collection, entity), None) is not None:
                self._doubtful.add((collection, entity))
        # A query that is still to be answered named its heads before they were dropped.
        gone = {held[:2] for held in message.entities}
        for number, request in self._requests.items():
            known = [each for each in request.known if (request.collection, each[0]) not in gone]
            self._requests[number] = request._replace(known=known)

    def pushed(self, events: Iterable[Event]) -> None:
        followed = self.collections
        for event in events:
            if event.collection in followed and len(self._held) < MAX_LIGHT_ENTITIES:
                before = set(self._held.get(event.key, ()))
                self._held[event.key] = Clock(before.difference(event.parents) | {event.id})
                self._doubtful.add(event.key)

    def answer(self, reader: Reader, changed: set[Key]) -> wire.Answer | None:
        """What takes the peer to the moment of `reader`, given all that may have `changed`."""
        left = self._update(reader, changed)
        keys = {key for key in changed | self._doubtful if key in self._held or self._shown[key]}
        answer = AnswerBuilder(self._context, reader)
        answer.released += self._discarded(reader, keys - self._doubtful)
        self._doubtful, self._unanswered_bytes = set(), 0
        self._correct(reader, keys | left.keys(), answer)
        for number in list(self._requests):
            try:
                left |= self._open(reader, self._requests.pop(number), answer)
            except (ValidationError, VersionError) as error:
                self._close(number)
                answer.failures.append(wire.Failure(number, str(error)))
        answer.released += [
            wire.Held(*key, bytes(record.head))
            for key, record in sorted(left.items())
            if record.exists and not self._shown[key] and self._context.access.may_read(key)
        ]
        is_owed, self.has_denied = self.has_denied, False
        return answer.finish(is_owed)

    def _discarded(self, reader: Reader, keys: set[Key]) -> list[wire.Held]:
        """The heads that the peer had from here and that are gone. It drops them, and asks anew."""
        dropped = [key for key, record in sorted(reader.records(keys).items()) if record.drops]
        readable = filter(self._context.access.may_read, dropped)
        held = {key: self._held.get(key, EMPTY_CLOCK) for key in readable}
        gone = [key for key, head in held.items() if len(reader.events(head)) < len(head)]
        return [wire.Held(*key, bytes(held[key])) for key in gone]

    def _update(self, reader: Reader, changed: set[Key]) -> dict[Key, Record]:
        """Move the windows on. Returns the entities that entered or left one."""
        records = [self._load(reader, r) for r in reader.records(changed).values()]
        moved = set()
        for window in self._windows.values():
            collection = window.selector.collection
            for record in records:
                if record.collection == collection:
                    window.put(record)
            window.fill(reader, self._load)
            for entity, (before, after) in window.take_delta().items():
                if (before is None) != (after is None):
                    self._shown[collection, entity] += 1 if before is None else -1
                    moved.add((collection, entity))
        for key in moved:
            if not self._shown[key]:
                del self._shown[key]
        return reader.records(moved)

    def _open(
        self, reader: Reader, request: wire.Subscribe, answer: AnswerBuilder
    ) -> dict[Key, Record]:
        """Answer a new query. Returns the entities that the peer wrongly takes to match it."""
        check_name(request.collection, "a collection")
        access = self._context.access
        selector = Selector(request.collection, decode_query(request.query), access.may_read)
        after = None if request.cursor is None else position_of(selector, request.cursor)
        window = Window(selector, after, most=MAX_LIGHT_ENTITIES + 1)
        window.fill(reader, self._load)
        window.take_delta()
        self._windows[request.number] = window
        shown = [row.record.key for row in window]
        self._shown.update(shown)
        known = {}
        for entity, tips in request.known:
            check_key(request.collection, entity)
            known[request.collection, entity] = Clock.from_bytes(tips)
        self._correct(reader, {*shown, *known}, answer, known)
        records = (self._load(reader, r) for r in reader.records(known).values())
        return {record.key: record for record in records if not selector.matches(record)}

    def _correct(
        self,
        reader: Reader,
        keys: set[Key],
        answer: AnswerBuilder,
        known: dict[Key, Clock] | None = None,
    ) -> None:
        """Add what the peer lacks of `keys` to `answer`: all of it, or `LimitError` and none."""
        readable = sorted(filter(self._context.access.may_read, keys))
        if len(self._held) + sum(key not in self._held for key in readable) > MAX_LIGHT_ENTITIES:
            raise LimitError(
                f"a link follows at most {MAX_LIGHT_ENTITIES:,} entities; narrow the query"
            )
        heads, parts = {}, {}
        size = answer.size
        for key, record in reader.records(readable).items():
            held = (known or {}).get(key) or self._held.get(key, EMPTY_CLOCK)
            heads[key] = record.head
            if record.head and held != record.head and key not in answer.parts:
                parts[key] = part = answer.part_for(record, held)
                size += size_of(part)
                if size > MAX_TRANSACTION_BYTES:
                    raise LimitError("the result is too large for one answer; narrow the query")
        self._held |= heads
        self.untaken |= {key: heads[key] for key in parts}
        answer.parts |= parts
        answer.size = size
