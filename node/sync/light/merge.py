"""Taking in one answer: every entity in it changes in one storage transaction.

An entity is undecided if neither side has the events to compare its heads, as when its snapshot
came from a peer that was ahead of this one. It is withheld, and so is every entity that would show
part of a transaction with it. They join each later answer until they can be stored together.
"""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Final

from ....proto import messages as wire
from ....proto.errors import (
    AccessError,
    AnabranchError,
    InvalidEventError,
    MissingEventError,
    ProtocolError,
    ValidationError,
    VersionError,
)
from ....proto.event import TransactionId, decode_event
from ....proto.ids import Clock, EventId, Key, describe, split_ids
from ....proto.limits import MAX_ASKED_IDS, MAX_WAITING_WEIGHT
from ...engine.replica import Plan, plan_of
from ...storage.storage import Record, Write
from ..exchange import Context
from .interests import Interests
from .target import Target, shared_transactions

_UNUSABLE: Final = (AccessError, InvalidEventError, ValidationError, VersionError)

log = logging.getLogger("anabranch.sync")


class Merge:
    def __init__(
        self,
        context: Context,
        interests: Interests,
        answer: wire.Answer,
        withheld: dict[Key, Target],
    ) -> None:
        """`withheld` is what the connection's earlier answers left. Storing updates it."""
        self._withheld = withheld
        self.undecided: set[Key] = set()
        self._tied: set[Key] = set()
        self._context = context
        self._interests = interests
        self._released = {
            (c, entity): Clock.from_bytes(head) for c, entity, head in answer.released
        }
        if released := withheld.keys() & self._released:
            for key in interests.release(released):
                del withheld[key]
        self._targets = withheld.copy()
        self._resolved: dict[Key, tuple[tuple[Clock, int], Write | None]] = {}
        self._asked: dict[EventId, Target] = {}
        self._ahead = 4
        self._weight = 0
        for bridge in answer.bridges:
            self._add(bridge[:2], partial(Target.of_bridge, context, bridge))
        for snapshot in answer.snapshots:
            self._add(snapshot[:2], partial(Target.of_snapshot, context, snapshot))
        for attested in answer.attested:
            snapshot = attested.snapshot
            self._add(snapshot[:2], partial(Target.of_snapshot, context, snapshot, attested))

    def _add(self, key: Key, make: Callable[[], Target]) -> None:
        try:
            if not self._context.access.may_write(key):
                raise AccessError(f"writing {describe(key)} is not allowed")
            self._targets[key] = target = make()
        except _UNUSABLE as error:
            self._refuse(error)
        else:
            if key in self._withheld:
                target.supersede(self._withheld[key])
            self._count(sum(event.weight for event in target.at_hand.values()))

    def _count(self, weight: int) -> None:
        self._weight += weight
        if self._weight > MAX_WAITING_WEIGHT:
            raise ProtocolError("the peer's answer takes more events than a light node can hold")

    def _refuse(self, error: AnabranchError) -> None:
        self._context.replica.counters["refusals"] += 1
        code = "access" if isinstance(error, AccessError) else "invalid"
        self._context.refusals.add([wire.Refused(b"", code, str(error))], by_peer=False)

    def advance(self) -> wire.GetEvents | None:
        """Store the answer and return `None`, or say which events that takes first."""
        replica = self._context.replica
        if self._targets:
            replica.write(self._targets, self._plan, self)
        if self._asked:
            replica.counters["budget_resumes"] += 1
            self._ahead = min(4 * self._ahead, 2**20)
            return wire.GetEvents(b"".join(self._asked), self._ahead // len(self._asked))
        self._withheld.clear()
        for key in self._tied:
            self._withheld[key] = target = self._targets[key]
            target.is_withdrawn = False
        self._interests.drop(self._released)
        return None

    def _plan(self, records: Mapping[Key, Record]) -> Plan:
        for record in records.values():
            key, version = record.key, (record.head, record.length)
            if key in self._resolved and self._resolved[key][0] == version:
                continue
            self.undecided.discard(key)
            try:
                outcome = self._targets[key].resolve(record)
            except MissingEventError as error:
                # The peer is behind what this node had from another. It will catch up and say so.
                self._context.replica.counters["undecided"] += 1
                log.info("%s", error)
                self.undecided.add(key)
                outcome = None
            except _UNUSABLE as error:
                self._refuse(error)
                outcome = None
            if isinstance(outcome, list):
                self._ask(key, outcome)
            else:
                self._resolved[key] = (version, outcome)
        writes = {key: write for key, (_, write) in self._resolved.items() if write}
        self._tied = set() if self._asked else self._find_tied(records, writes)
        ready = [] if self._asked else [w for key, w in writes.items() if key not in self._tied]
        self._interests.note_fetched(event.id for write in ready for event in write.events)
        return plan_of(list(map(_as_fetched, ready)))

    def _find_tied(self, records: Mapping[Key, Record], writes: Mapping[Key, Write]) -> set[Key]:
        """The undecided entities, and all that transactions tie to them, at any remove."""

        def transactions(key: Key) -> set[TransactionId]:
            if key in writes and not writes[key].rebased:
                return shared_transactions(writes[key].events)
            found = self._targets[key].transactions(records[key])
            if isinstance(found, set):
                return found
            self._ask(key, found)
            return set()

        tied = newest = set(self.undecided)
        others = {key for key in writes if tied and (writes[key].rebased or transactions(key))}
        while others and (shared := set[TransactionId]().union(*map(transactions, sorted(newest)))):
            newest = {key for key in sorted(others) if not shared.isdisjoint(transactions(key))}
            tied, others = tied | newest, others - newest
        # What a withdrawn event was tied to is unknown. The peer's next answer puts that right.
        return tied | others if any(self._targets[key].is_withdrawn for key in tied) else tied

    def _ask(self, key: Key, ids: list[EventId]) -> None:
        self._asked |= dict.fromkeys(ids[: MAX_ASKED_IDS - len(self._asked)], self._targets[key])

    def hear(self, found: wire.Found) -> None:
        asked, self._asked = self._asked, {}
        answered = asked.keys() & split_ids(found.missing)
        for event_id in answered:
            asked[event_id].unavailable.add(event_id)
        for data in found.events:
            event = decode_event(data)
            self._count(event.weight)
            if target := self._targets.get(event.key):
                target.at_hand[event.id] = event
            if event.id in asked:
                answered.add(event.id)
                if asked[event.id] is not target:
                    asked[event.id].unavailable.add(event.id)
        self._context.traffic.events_received += len(found.events)
        if not answered:
            raise ProtocolError("the peer neither sends nor denies the events it was asked for")


def _as_fetched(write: Write) -> Write:
    fetched = write.before.fetched or not write.before.head
    return write._replace(after=write.after._replace(fetched=fetched))
