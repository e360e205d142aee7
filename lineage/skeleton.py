"""The shape of the events read so far, without their payloads.

Every edge between two held events leads to a lower generation, so no walk over them can loop.
"""

from collections.abc import Collection, Iterable
from itertools import islice

from ..proto.errors import InvalidEventError
from ..proto.ids import EventId, short
from .source import LineageEvent


class Skeleton:
    __slots__ = ("_lowest_child", "generations", "parents")

    def __init__(self) -> None:
        self.generations: dict[EventId, int] = {}
        self.parents: dict[EventId, tuple[EventId, ...]] = {}
        self._lowest_child: dict[EventId, tuple[int, EventId]] = {}

    def add(self, events: Iterable[LineageEvent]) -> None:
        """Take in events. One that breaks the order of generations is refused, now and later."""
        generations, lowest_child = self.generations, self._lowest_child
        for event in events:
            event_id, generation = event.id, event.generation
            if event_id in generations:
                continue
            child = lowest_child.get(event_id)
            if child is not None and child[0] <= generation:
                raise _out_of_order(child[1], child[0], event_id, generation)
            parents = event.parents
            if not isinstance(parents, tuple):
                parents = tuple(parents)
            for parent in parents:
                below = generation if parent == event_id else generations.get(parent)
                if below is None:
                    if parent not in lowest_child or generation < lowest_child[parent][0]:
                        lowest_child[parent] = (generation, event_id)
                elif below >= generation:
                    raise _out_of_order(event_id, generation, parent, below)
            if child is not None:
                del lowest_child[event_id]
            generations[event_id] = generation
            self.parents[event_id] = parents

    def forget(self, ids: Iterable[EventId]) -> None:
        for event_id in ids:
            del self.generations[event_id], self.parents[event_id]

    def unread(self, ids: Iterable[EventId], limit: int) -> list[EventId]:
        """Those of the first `limit` ids that are not held."""
        generations = self.generations
        return [event_id for event_id in islice(ids, limit) if event_id not in generations]

    def parents_of(self, ids: Iterable[EventId]) -> set[EventId]:
        parents = self.parents
        return {parent for event_id in ids for parent in parents[event_id]}

    def below(self, tips: Iterable[EventId], passed: Collection[EventId]) -> set[EventId]:
        """Where a walk from `tips` stands once it has passed the given events."""
        frontier = self.parents_of(passed)
        frontier.update(tips)
        frontier.difference_update(passed)
        return frontier

    def layers(self, ids: Iterable[EventId]) -> list[list[EventId]]:
        """Kahn's layers of the graph on `ids`, each sorted.

        Generations give a topological order, so one pass finds each event's layer: the one
        after its latest parent's.
        """
        parents = self.parents
        depths: dict[EventId, int] = {}
        layers: list[list[EventId]] = []
        for event_id in sorted(ids, key=self.generations.__getitem__):
            depth = 0
            for parent in parents[event_id]:
                if (after := depths.get(parent, 0)) > depth:
                    depth = after
            depths[event_id] = depth + 1
            if depth == len(layers):
                layers.append([event_id])
            else:
                layers[depth].append(event_id)
        for layer in layers:
            layer.sort()
        return layers


def _out_of_order(child: EventId, above: int, parent: EventId, below: int) -> InvalidEventError:
    return InvalidEventError(
        f"event {short(child)} has generation {above} and its parent {short(parent)} has {below}; "
        "a generation must exceed that of every parent"
    )
