"""Observers of a comparison. They see the walk and cannot change its answer."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Generic, TypeVar

from .source import E, LineageEvent

E_contra = TypeVar("E_contra", bound=LineageEvent, contravariant=True)


class Side(IntEnum):
    """Whose history holds an event."""

    SUBJECT = 1
    OTHER = 2
    COMMON = 3


class LineageVisitor(Generic[E_contra]):
    """Override either method. A comparison is lazy, so calls go on as more is asked of it."""

    __slots__ = ()

    def on_read(self, count: int, cost: int) -> None:
        """A batch of `count` events has arrived, at `cost` against the budget."""

    def on_visit(self, event: E_contra, side: Side, frontier: int) -> None:
        """The walk has passed `event`, once and for all; `frontier` ids now wait their turn."""


class EventAccumulator(LineageVisitor[E]):
    """Collects the visited events of one side: by default, those that only the other has."""

    __slots__ = ("_events", "_side")

    def __init__(self, side: Side = Side.OTHER) -> None:
        self._side = side
        self._events: list[E] = []

    def on_visit(self, event: E, side: Side, frontier: int) -> None:
        if side == self._side:
            self._events.append(event)

    @property
    def events(self) -> list[E]:
        """Oldest first, by generation and then id, so parents come before their children."""
        return sorted(self._events, key=lambda event: (event.generation, event.id))


@dataclass(slots=True)
class Stats(LineageVisitor[LineageEvent]):
    """Counts what a comparison has done so far."""

    reads: int = 0
    batches: int = 0
    spent: int = 0
    """The budget used, over all resumptions."""
    visited: dict[Side, int] = field(default_factory=lambda: dict.fromkeys(Side, 0))
    frontier: int = 0
    """The ids in the frontier after the latest visit."""
    widest_frontier: int = 0
    _spans: dict[Side, tuple[int, int]] = field(default_factory=dict, init=False, repr=False)

    def on_read(self, count: int, cost: int) -> None:
        self.reads += count
        self.batches += 1
        self.spent += cost

    def on_visit(self, event: LineageEvent, side: Side, frontier: int) -> None:
        self.visited[side] += 1
        self.frontier = frontier
        self.widest_frontier = max(self.widest_frontier, frontier)
        generation = event.generation
        low, high = self._spans.get(side, (generation, generation))
        self._spans[side] = (min(low, generation), max(high, generation))

    def depth(self, side: Side) -> int:
        """How many generations the visited events of a side span."""
        low, high = self._spans.get(side, (1, 0))
        return high - low + 1
