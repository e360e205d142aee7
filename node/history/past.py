"""An entity's stored events, and its state at any point among them.

An answer is exact or it is not given: where it needs an event that the node lacks, as a light node
may, the error is `MissingEventError`.
"""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, Final, TypeAlias

from ...proto.errors import MissingEventError, NotFoundError, ValidationError
from ...proto.event import Event
from ...proto.ids import ID_BYTES, Clock, EventId, Key, describe, short
from ...proto.values import Ref
from ..engine.entity import Entity
from ..engine.replica import Replica
from ..engine.source import stored_events
from ..engine.state import EMPTY_STATE, EntityState, advance, one_by_one
from ..write.adapter import Adapted

Version: TypeAlias = Entity | Adapted | Event | bytes | str | Iterable[Event | bytes | str]
"""An entity as it was read, an event, its id as bytes or abbreviated hex, or a clock of those."""

_SHORTEST_PREFIX: Final = 4


class Past:
    """What the node holds of one entity, as of one moment."""

    def __init__(self, replica: Replica, key: Key) -> None:
        self._registry = replica.registry
        with replica.storage.snapshot() as reader:
            self.record = record = reader.record(key)
            self._events = {e.id: e for e in stored_events(reader, key, 0, record.length)}
            self._received = replica.states.of(reader, record) if record.floor else None

    def events(self, tips: Iterable[EventId] | None = None) -> list[Event]:
        """`tips`, or else the head, and all their ancestors but the root, parents first."""
        found: dict[EventId, Event] = {}
        pending = list(self.record.head if tips is None else tips)
        while pending:
            event_id = pending.pop()
            if event_id not in found and event_id != self.record.root:
                if event_id not in self._events:
                    raise self._missing(short(event_id))
                found[event_id] = self._events[event_id]
                pending += found[event_id].parents
        # Every replica shares this order.
        return sorted(found.values(), key=lambda event: (event.generation, event.id))

    def state_at(self, tips: Clock) -> tuple[Clock, EntityState]:
        """The clock without the tips that others descend from, and the state there."""
        if self._received and tips == self.record.head:
            return tips, self._received
        events = self.events(tips)
        inner = chain([self.record.root], *[event.parents for event in events])
        state = advance(EMPTY_STATE, one_by_one(events), self._registry)
        return Clock(set(tips).difference(inner)), state

    def at(self, version: Version) -> tuple[Clock, EntityState]:
        """`state_at` for a version that an application has named."""
        if not isinstance(version, Entity | Adapted):
            is_one = isinstance(version, Event | bytes | str | Mapping)
            tips = version if isinstance(version, Iterable) and not is_one else [version]
            return self.state_at(Clock(map(self._resolve_tip, tips)))
        entity: Any = version
        if entity.ref == Ref(*self.record.key):
            head, state = self.at(entity.head)
            if state.exists:
                return head, state
        raise ValidationError(f"that is no committed version of {describe(self.record.key)}")

    def _resolve_tip(self, tip: object) -> EventId:
        known = (self._events, self.record.head, (self.record.root,))
        if isinstance(tip, Event):
            tip = tip.id
        if isinstance(tip, bytes) and len(tip) == ID_BYTES:
            name, found = short(tip), {tip for ids in known if tip in ids}
        elif isinstance(tip, str) and len(tip) >= _SHORTEST_PREFIX:
            name = tip.lower()
            found = {event_id for event_id in chain(*known) if event_id.hex().startswith(name)}
        else:
            raise ValidationError(
                f"a version is a clock, an event, an event's {ID_BYTES}-byte id, or at least "
                f"{_SHORTEST_PREFIX} hex digits of one, not {tip!r:.60}"
            )
        if len(found) > 1:
            raise ValidationError(f"{len(found)} event ids start with {name!r}; give more digits")
        if found:
            return found.pop()
        if self.record.floor:
            raise self._missing(f"{name!r:.70}")
        raise NotFoundError(f"{describe(self.record.key)} has no event {name!r:.70} on this node")

    def _missing(self, name: str) -> MissingEventError:
        return MissingEventError(
            f"this node holds only part of the history of {describe(self.record.key)}, without "
            f"event {name}; ask a node that holds all of it"
        )
