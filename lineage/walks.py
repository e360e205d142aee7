"""The walks behind a comparison.

Each `advance` goes as far as the skeleton allows and returns up to `limit` ids that it must have
to go on, or none when it is done. Its work is in proportion to its progress plus `limit`, so
stopping and resuming cost nothing extra.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Set
from heapq import heappop, heappush
from typing import Final, TypeAlias

from ..proto.ids import Clock, EventId
from .skeleton import Skeleton

# The values of `Side`, as plain bits: an enum is too slow for the inner loop.
SUBJECT: Final = 1
OTHER: Final = 2
COMMON: Final = SUBJECT | OTHER

Visit: TypeAlias = Callable[[EventId, int, int], None]
"""Takes an id, its side and the size of the frontier."""


class Descent:
    """Walks back from two clocks, a whole generation at a time, highest first.

    Each id in the frontier is marked with the sides that reach it. All descendants of an event
    have higher generations, so its mark is final when its turn comes.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        subject: Iterable[EventId],
        other: Iterable[EventId],
        visit: Visit | None = None,
        *,
        forget: bool = False,
    ) -> None:
        self.only: dict[int, list[EventId]] = {SUBJECT: [], OTHER: []}
        """The events passed that one side has alone, newest first."""
        self._skeleton = skeleton
        self._visit = visit
        self._forget = forget
        self._marks = marks = dict.fromkeys(subject, SUBJECT)
        for tip in other:
            marks[tip] = marks.get(tip, 0) | OTHER
        self._marked = [0] * (COMMON + 1)
        for mark in marks.values():
            self._marked[mark] += 1
        self._unplaced = deque(marks)
        self._levels: dict[int, list[EventId]] = {}
        self._heap: list[int] = []

    def advance(self, side: int, limit: int, *, any_one: bool = False) -> list[EventId]:
        """Find all the events that `side` has alone, or with `any_one` the first of them."""
        generations, parents = self._skeleton.generations, self._skeleton.parents
        marks, marked, only = self._marks, self._marked, self.only
        unplaced, levels, heap = self._unplaced, self._levels, self._heap
        while marked[side] and not (any_one and only[side]):
            while unplaced:
                generation = generations.get(unplaced[0])
                if generation is None:
                    return self._skeleton.unread(unplaced, limit)
                if generation in levels:
                    levels[generation].append(unplaced.popleft())
                else:
                    levels[generation] = [unplaced.popleft()]
                    heappush(heap, -generation)
            level = levels.pop(-heappop(heap))
            sides = []
            for event_id in level:
                mark = marks.pop(event_id)
                marked[mark] -= 1
                sides.append(mark)
                if mark != COMMON:
                    only[mark].append(event_id)
                for parent in parents[event_id]:
                    before = marks.get(parent)
                    if before is None:
                        marks[parent] = mark
                        marked[mark] += 1
                        unplaced.append(parent)
                    elif before != mark:
                        marks[parent] = COMMON
                        marked[before] -= 1
                        marked[COMMON] += 1
            if self._forget:
                self._skeleton.forget(level)
            if self._visit is not None:
                for event_id, mark in zip(level, sides, strict=True):
                    self._visit(event_id, mark, len(marks))
        return []


class Flood:
    """Finds the events that only the other has, when `known` tells which the subject has.

    A history holds all its ancestors, so every path from a tip to such an event passes unknown
    events only. Neither the order of the walk nor the subject's side of the graph matters.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        tips: Iterable[EventId],
        known: Callable[[EventId], bool],
        visit: Visit | None,
    ) -> None:
        self.found: list[EventId] = []
        self.boundary: set[EventId] = set()
        """The known events at which the walk stopped."""
        self._skeleton = skeleton
        self._known = known
        self._visit = visit
        self._seen: set[EventId] = set()
        self._queue: deque[EventId] = deque()
        self._reach(tips)

    def _reach(self, ids: Iterable[EventId]) -> None:
        for event_id in ids:
            if event_id not in self._seen:
                if self._known(event_id):
                    self.boundary.add(event_id)
                else:
                    self._queue.append(event_id)
                self._seen.add(event_id)

    def advance(self, limit: int) -> list[EventId]:
        queue, parents = self._queue, self._skeleton.parents
        while queue:
            event_id = queue[0]
            if event_id not in parents:
                return self._skeleton.unread(queue, limit)
            self._reach(parents[event_id])  # Before the pop, in case `known` raises.
            self.found.append(queue.popleft())
            if self._visit is not None:
                self._visit(event_id, OTHER, len(queue))
        return []


class Greatest:
    """Reduces ids to those that are no ancestor of another. `sure` ones are known to be such.

    They are what the ids have and their parents lack, which is a `Descent`.
    """

    def __init__(
        self, skeleton: Skeleton, ids: Collection[EventId], sure: Set[EventId] = frozenset()
    ) -> None:
        self._skeleton = skeleton
        self._ids = ids
        self._doubtful = sorted([event_id for event_id in ids if event_id not in sure])
        self._unread = deque(sorted(ids))
        self._descent: Descent | None = None
        self.clock = Clock(ids) if len(ids) < 2 or not self._doubtful else None
        """The answer, once there is one."""

    def advance(self, limit: int) -> list[EventId]:
        if self.clock is not None:
            return []
        skeleton, unread = self._skeleton, self._unread
        if self._descent is None:
            while unread:
                if unread[0] not in skeleton.generations:
                    return skeleton.unread(unread, limit)
                unread.popleft()
            parents = sorted(skeleton.parents_of(self._ids))
            self._descent = Descent(skeleton, parents, self._doubtful)
        needed = self._descent.advance(OTHER, limit)
        if not needed:
            covered = set(self._doubtful).difference(self._descent.only[OTHER])
            self.clock = Clock(set(self._ids) - covered)
        return needed
