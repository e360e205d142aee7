"""The writes that a merge hid. They follow from the history, so all replicas list the same."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from ...proto.event import Event
from ...proto.ids import Clock, EventId
from ...proto.values import Value, copy_value, same_value
from ..engine.state import LWW, UNSET
from .past import Past

_EVERY_FIELD: Final = -1


@dataclass(frozen=True, slots=True)
class Conflict:
    """A write that lost to a concurrent one, and that nobody has overwritten since."""

    field: str
    value: Value
    """What the field held after `event`."""
    removed: bool
    """`event` removed the field, and `value` is `None`."""
    event: Event
    winner: Event
    """The write that shows instead, or the event that deleted the entity."""


def find_conflicts(past: Past, only: str | None) -> list[Conflict]:
    return [
        Conflict(field, _value_after(past, event, backend, field), backend == UNSET, event, winner)
        for field, backend, event, winner in lost_writes(past.events())
        if only in (None, field)
    ]


def lost_writes(events: Sequence[Event]) -> Iterator[tuple[str, str, Event, Event]]:
    """Each field, backend, event and winner: by field, and the closest runner-up first."""
    first_of_life = {event.life: event for event in reversed(events)}
    lives = sorted(first_of_life)
    for field, writes in sorted(_last_writes(events).items()):
        current = [(event, backend) for event, backend in writes if event.life == lives[-1]]
        for event, backend in writes:
            if event.life != lives[-1]:
                yield field, backend, event, first_of_life[lives[bisect_right(lives, event.life)]]
                continue
            winner, shown = current[0]
            # Writes through one backend are merged by it, unless they are registers that differ.
            if backend != shown or (
                backend == LWW
                and not same_value(event.operations[LWW][field], winner.operations[LWW][field])
            ):
                yield field, backend, event, winner


def _last_writes(events: Sequence[Event]) -> dict[str, list[tuple[Event, str]]]:
    """For each field, the writes that no descendant replaced and their backends, greatest first."""
    lives = {event.id: event.life for event in events}
    bits: dict[str, int] = {}
    replaced: defaultdict[EventId, int] = defaultdict(int)
    writes = defaultdict(list)
    for event in reversed(events):
        below = mask = replaced.pop(event.id, 0)
        for backend, fields in event.operations.items():
            for field in fields:
                bit = bits.setdefault(field, 1 << len(bits))
                mask |= bit
                if not below & bit:
                    writes[field].append((event, backend))
        if all(event.life > lives.get(parent, 0) for parent in event.parents):
            mask = _EVERY_FIELD  # Whoever deletes or creates has seen all that they discard.
        for parent in event.parents:
            replaced[parent] |= mask
    return writes


def _value_after(past: Past, event: Event, backend: str, field: str) -> Value:
    if backend == LWW:
        return copy_value(event.operations[LWW][field])
    if backend == UNSET:
        return None
    _, state = past.state_at(Clock([event.id]))
    return copy_value(state.fields.get(field))
