"""Laying a history out in rows and lanes, newest first. Each event is above all its parents."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from ..proto.event import Event
from ..proto.ids import EventId

SHARED_LANE: Final = 12
"""All lanes from this one on are drawn as one, so that a wide merge leaves room for the text."""


class Row(NamedTuple):
    event: Event
    lane: int
    is_head: bool
    passing: frozenset[int]
    """The lanes of the lines that run by this event."""
    parents: frozenset[int]
    """The lanes in which lines from this event go on."""
    joining: int | None
    """A passing lane that ends below this event, by joining the line to their common parent."""

    @property
    def width(self) -> int:
        return 1 + max([self.lane, *self.passing, *self.parents])


def newest_first(events: Sequence[Event]) -> Iterator[Event]:
    """A history in reverse causal order, with each branch's events together."""
    by_id = {event.id: event for event in events}
    children = Counter(parent for event in events for parent in event.parents)
    ready = [event for event in events if not children[event.id]]
    while ready:
        event = ready.pop()
        yield event
        for parent in event.parents:
            children[parent] -= 1
            if not children[parent] and parent in by_id:
                ready.append(by_id[parent])


def lay_out(events: Sequence[Event]) -> Iterator[Row]:
    lanes: list[EventId | None] = []
    """The event that each lane leads down to."""

    def take_lane(event_id: EventId) -> int:
        if None not in lanes:
            lanes.append(None)
        lanes[lane := lanes.index(None)] = event_id
        return lane

    for event in newest_first(events):
        is_head = event.id not in lanes
        lane = take_lane(event.id) if is_head else lanes.index(event.id)
        lanes[lane] = None
        passing = {at for at, expected in enumerate(lanes[:SHARED_LANE]) if expected}
        if any(lanes[SHARED_LANE:]):
            passing.add(SHARED_LANE)

        # The root is no stored event, and is not drawn.
        parents = event.parents if event.generation > 1 else ()
        joining = None
        if len(parents) == 1 and parents[0] in lanes[lane:]:
            # Lines meet on the left, which keeps them there. The shared lane ends only as a whole.
            at = lanes.index(parents[0])
            if at < SHARED_LANE or (
                lane < SHARED_LANE and sum(map(bool, lanes[SHARED_LANE:])) == 1
            ):
                lanes[at], joining = None, min(at, SHARED_LANE)
        onward = set()
        for parent in parents:
            if parent not in lanes and lane < SHARED_LANE and lanes[lane] is None:
                lanes[lane] = parent
            at = lanes.index(parent) if parent in lanes else take_lane(parent)
            onward.add(min(at, SHARED_LANE))
        shown = min(lane, SHARED_LANE)
        yield Row(event, shown, is_head, frozenset(passing), frozenset(onward), joining)
