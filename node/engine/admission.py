"""Deciding which incoming transactions can be applied, and in what order.

A transaction is admitted when every parent of its events is stored or already admitted, and each
event follows from its parents. It is admitted, left as an orphan or refused as a whole.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from ...proto.errors import (
    AnabranchError,
    DisjointError,
    InvalidEventError,
    LimitError,
    MissingEventError,
)
from ...proto.event import Event, check_transaction
from ...proto.ids import Clock, EventId, Key, describe, short
from ..storage.storage import Floor, Record
from .source import Lookup, looked_up, outline_of
from .state import LWW, Registry, check_operations

Group: TypeAlias = Sequence[Event]
"""The events of one transaction, or all of them that this node is to get."""


class Rejection(NamedTuple):
    """A transaction that is invalid."""

    events: Group
    """Empty if the bytes were no event at all."""
    error: AnabranchError


class Orphan(NamedTuple):
    events: Group
    missing: set[EventId]
    """The parents that are neither stored nor admitted."""


class Admission:
    """The verdicts on one batch, as of `records`."""

    def __init__(
        self,
        groups: Sequence[Group],
        records: Mapping[Key, Record],
        stored: Lookup,
        registry: Registry,
        *,
        compared: bool = False,
    ) -> None:
        """`compared` promises that no event of `groups` lies beneath a floor."""
        self._compared = compared
        self._admitted_ids: set[EventId] = set()
        self.admitted: list[Group] = []
        """In causal order, without the events that were stored already."""
        self.rejections: list[Rejection] = []
        self.duplicates = 0
        self._records = records
        self._registry = registry
        self._known = self._look_up(groups, stored)
        self._blocked: defaultdict[EventId, list[Orphan]] = defaultdict(list)

        orphans = []
        pending = list(reversed(groups))
        while pending:
            group = pending.pop()
            try:
                if orphan := self._consider(group, pending):
                    orphans.append(orphan)
            except (InvalidEventError, LimitError, MissingEventError) as error:
                self.rejections.append(Rejection(group, error))
        self.orphans = [orphan for orphan in orphans if orphan.missing]
        self.events = [event for group in self.admitted for event in group]

    def _look_up(self, groups: Sequence[Group], find: Lookup) -> dict[EventId, Event]:
        """The stored events that the batch repeats or names as parents."""
        arriving = {event.id for group in groups for event in group}
        wanted = set()
        for group in groups:
            for event in group:
                record = self._records[event.collection, event.entity]
                if event.generation <= record.generation:  # Anything later cannot be stored.
                    wanted.add(event.id)
                for parent in event.parents:
                    if parent not in arriving and parent != record.root:
                        if event.parents != record.head:
                            wanted.update(event.parents)
                        break
        known = {}
        for stored in looked_up(find, wanted):
            event = stored.load()
            covering = self._records.get(event.key)
            if covering is None or stored.ordinal <= covering.length:
                known[event.id] = outline_of(event)
        return known

    def _consider(self, group: Group, pending: list[Group]) -> Orphan | None:
        known = self._known
        is_new = len(group) == 1 and group[0].id not in known
        fresh = group if is_new else [event for event in group if event.id not in known]
        if len(fresh) > 1:
            check_transaction(fresh)
            if len({event.key for event in fresh}) < len(fresh):
                raise InvalidEventError("a transaction has two events of one entity")
        missing: set[EventId] = set()
        for event in fresh:
            self._check_parents(event, missing)
        if missing:
            orphan = Orphan(group, missing)
            for parent in missing:
                self._blocked[parent].append(orphan)
            return orphan
        for event in fresh:
            if len(event.operations) > (LWW in event.operations):  # Any value suits a register.
                check_operations(event, self._registry)

        self.duplicates += len(group) - len(fresh)
        if fresh:
            self.admitted.append(fresh)
        for event in fresh:
            known[event.id] = event
            for orphan in self._blocked.pop(event.id, ()):
                orphan.missing.remove(event.id)
                if not orphan.missing:
                    pending.append(orphan.events)
        return None

    def _check_parents(self, event: Event, missing: set[EventId]) -> None:
        """Verify the generation and life of `event`, or add to `missing` what that takes."""
        record = self._records[event.collection, event.entity]
        generation = life = 0
        if event.parents == record.head:
            generation, life = record.generation, record.life
        elif event.parents != (record.root,):
            if event.generation == 1:
                raise DisjointError(f"{_name(event)} descends from a foreign root")
            whole = True
            for parent_id in event.parents:
                parent = self._known.get(parent_id)
                if parent_id == record.root:
                    raise InvalidEventError(f"{_name(event)} has the root among other parents")
                if parent is None:
                    missing.add(parent_id)
                    whole = False
                elif parent.entity != event.entity or parent.collection != event.collection:
                    raise DisjointError(f"{_name(event)} has a parent in {describe(parent.key)}")
                else:
                    generation, life = max(generation, parent.generation), max(life, parent.life)
            if not whole:
                return
        if record.floor and not self._compared:
            self._check_is_new(event, record.head, record.floor)
        if event.generation != generation + 1:
            raise InvalidEventError(
                f"{_name(event)} claims generation {event.generation}, not {generation + 1}"
            )
        if not life <= event.life <= life + 2:
            raise InvalidEventError(f"{_name(event)} claims life {event.life} after life {life}")

    def _check_is_new(self, event: Event, head: Clock, floor: Floor) -> None:
        """Not being stored proves little here: a floor includes events that are not stored."""
        after_the_head = (p in head or p in self._admitted_ids for p in event.parents)
        if event.generation < floor.generation and not any(after_the_head):
            raise MissingEventError(
                f"this light node cannot tell whether its snapshot includes {_name(event)}; "
                "deliver the event to a full node"
            )
        self._admitted_ids.add(event.id)


def _name(event: Event) -> str:
    return f"event {short(event.id)} of {describe(event.key)}"
