"""The comparison of two clocks, as a state machine that does no I/O.

It asks for an event only when the goal in hand needs it, and never for the same event twice.
"""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Final, Generic

from ..proto.errors import LimitError, ValidationError
from ..proto.ids import Clock, EventId
from .relation import (
    BudgetExceeded,
    CausalRelation,
    Disjoint,
    DivergedSince,
    Equal,
    StrictAscends,
    StrictDescends,
    deferred_frontiers,
)
from .skeleton import Skeleton
from .source import BATCH, E
from .visitors import LineageVisitor, Side
from .walks import OTHER, SUBJECT, Descent, Flood, Greatest


class Goal(Enum):
    """What a comparison is asked to find. Every goal includes the first."""

    OTHER_ONLY = auto()
    SUBJECT_ONLY = auto()
    KIND = auto()
    RELATION = auto()
    MERGED = auto()


OTHER_ONLY: Final = Goal.OTHER_ONLY


def as_clock(ids: Iterable[EventId]) -> Clock:
    if isinstance(ids, Clock):
        return ids
    if isinstance(ids, Iterable) and not isinstance(ids, bytes | str):
        tips = list(ids)
        if all(isinstance(tip, bytes) for tip in tips):
            return Clock(tips)
    raise ValidationError("a clock must be a list of event ids as bytes, such as [event.id]")


class Comparison(Generic[E]):
    """Call `needs`, `feed` it those events, and repeat until it needs none.

    `known(id)` must say exactly whether the subject's history holds an event, and promises that
    no id of the subject is an ancestor of another. A comparison is for one thread at a time.
    """

    def __init__(
        self,
        subject: Iterable[EventId],
        other: Iterable[EventId],
        *,
        visitors: Iterable[LineageVisitor[E]] = (),
        known: Callable[[EventId], bool] | None = None,
    ) -> None:
        self._subject = as_clock(subject)
        self._other = as_clock(other)
        self._skeleton = Skeleton()
        self._visitors = tuple(visitors)
        self._unvisited: dict[EventId, E] = {}
        self._descent: Descent | None = None
        self._flood: Flood | None = None
        self._boundary: set[EventId] | None = None
        self._kind: type[CausalRelation] | None = None
        self._meet: Greatest | None = None
        self._merged: Greatest | None = None
        if known is None:
            self._other_only = self._descend().only[OTHER]
        else:
            visit = self._visit if self._visitors else None
            self._flood = Flood(self._skeleton, self._other, known, visit)
            self._other_only = self._flood.found

    def needs(self, goal: Goal = Goal.RELATION, limit: int = BATCH) -> list[EventId]:
        """Walk on, and return at most `limit` ids to feed next. Empty once `goal` is reached."""
        if limit < 1:
            raise ValidationError(f"limit must be at least 1, not {limit}")
        if self._flood is not None:
            needed = self._flood.advance(limit)
        else:
            needed = self._descend().advance(OTHER, limit)
        if needed or goal is OTHER_ONLY:
            return needed
        if goal is Goal.SUBJECT_ONLY:
            return self._descend().advance(SUBJECT, limit)
        if goal is Goal.MERGED:
            return self._merge().advance(limit)
        needed = self._classify(limit) if self._kind is None else []
        if goal is Goal.RELATION and self._kind is DivergedSince:
            return self._find_meet().advance(limit)
        return needed

    def feed(self, events: Iterable[E], cost: int | None = None) -> None:
        """Supply events: more or fewer than were needed, in any order. `cost` is for visitors."""
        if not self._visitors:
            self._skeleton.add(events)
            return
        events = list(events)
        for event in events:
            if event.id not in self._skeleton.generations:
                self._unvisited[event.id] = event
        self._skeleton.add(events)
        for visitor in self._visitors:
            visitor.on_read(len(events), len(events) if cost is None else cost)

    @property
    def kind(self) -> type[CausalRelation]:
        """The class of the relation, or `BudgetExceeded` short of `Goal.KIND`."""
        if self._kind is None:
            self.needs(Goal.KIND, 1)
        return self._kind or BudgetExceeded

    @property
    def relation(self) -> CausalRelation:
        """The verdict, or `BudgetExceeded` short of `Goal.RELATION`."""
        if self.needs(Goal.RELATION, 1):
            return self._frontiers()
        if self._meet is not None and self._meet.clock is not None:
            return DivergedSince(self._meet.clock, self._subject, self._other)
        verdict: Callable[..., CausalRelation] = self.kind
        return verdict()

    @property
    def merged(self) -> Clock:
        """The head of the union of both histories. Raises short of `Goal.MERGED`."""
        self._require(Goal.MERGED)
        clock = self._merge().clock
        assert clock is not None
        return clock

    def layers(self, side: Side) -> list[list[EventId]]:
        """Kahn's layers of the ids that one side has alone. Raises short of that goal."""
        if side == SUBJECT:
            self._require(Goal.SUBJECT_ONLY)
            return self._skeleton.layers(self._subject_only())
        if side != OTHER:
            raise ValidationError("only Side.SUBJECT and Side.OTHER have layers")
        self._require(OTHER_ONLY)
        return self._skeleton.layers(self._other_only)

    def _require(self, goal: Goal) -> None:
        if self.needs(goal, 1):
            raise LimitError("the comparison has not read enough events to tell; resume it first")

    def _descend(self) -> Descent:
        """The one descent. After a flood, the boundary stands in for the other clock."""
        if self._descent is None:
            common = [] if self._flood is None else sorted(self._flood.boundary)
            other = self._other if self._flood is None else common
            visit = self._visit if self._visitors else None
            self._descent = Descent(self._skeleton, [*self._subject, *common], other, visit)
        return self._descent

    def _visit(self, event_id: EventId, side: int, frontier: int) -> None:
        event = self._unvisited.pop(event_id)
        for visitor in self._visitors:
            visitor.on_visit(event, Side(side), frontier)

    def _subject_only(self) -> list[EventId]:
        return [] if self._descent is None else self._descent.only[SUBJECT]

    def _common(self) -> set[EventId]:
        """The boundary: where the other's events end. Its history is the common history."""
        if self._flood is not None:
            return self._flood.boundary
        if self._boundary is None:
            self._boundary = self._skeleton.below(self._other, self._other_only)
        return self._boundary

    def _classify(self, limit: int) -> list[EventId]:
        common = self._common()
        if self._flood is not None or not self._other:
            # The other can reach a tip of an antichain only directly, never through another
            # of the subject's events. So the tips that it has are all on the boundary.
            ahead = not common.issuperset(self._subject)
        else:
            # With nothing in common, read the subject to its roots: a wrong generation could
            # hide a link, and should raise rather than pass for `Disjoint`.
            needed = self._descend().advance(SUBJECT, limit, any_one=bool(common))
            if needed:
                return needed
            ahead = bool(self._subject_only())
        if not self._other_only:
            self._kind = StrictDescends if ahead else Equal
        elif not ahead:
            self._kind = StrictAscends
        else:
            self._kind = DivergedSince if common else Disjoint
        return []

    def _find_meet(self) -> Greatest:
        if self._meet is None:
            sure = frozenset(() if self._flood is None else self._subject)
            self._meet = Greatest(self._skeleton, self._common(), sure)
        return self._meet

    def _merge(self) -> Greatest:
        if self._merged is None:
            new = set(self._other_only).intersection(self._other)
            tips = new.union(self._subject) - self._skeleton.parents_of(self._other_only)
            # Only the other's own events can cover a new tip. As in `_classify`, they cover a
            # tip of an antichain directly or not at all.
            self._merged = Greatest(self._skeleton, tips, new if self._flood is None else tips)
        return self._merged

    def _frontiers(self) -> BudgetExceeded:
        # The lists only grow, so their lengths are enough to recall this moment.
        subject_only, other_only = self._subject_only(), self._other_only
        subject_count, other_count = len(subject_only), len(other_only)
        return deferred_frontiers(
            lambda: (
                Clock(self._skeleton.below(self._subject, subject_only[:subject_count])),
                Clock(self._skeleton.below(self._other, other_only[:other_count])),
            )
        )
