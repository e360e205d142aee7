"""`compare`: drives a `Comparison` from a source, as far as is asked and the budget allows."""

from collections.abc import Callable, Iterable
from typing import Generic

from ..proto.errors import ValidationError
from ..proto.ids import Clock, EventId
from .comparison import Comparison, Goal
from .forward import ForwardView
from .relation import CausalRelation
from .source import BATCH, E, EventSource, LayeredSource, read
from .visitors import LineageVisitor


def compare(
    source: EventSource[E],
    subject_ids: Iterable[EventId],
    other_ids: Iterable[EventId],
    budget: int | None = None,
    *,
    visitors: Iterable[LineageVisitor[E]] = (),
    known: Callable[[EventId], bool] | None = None,
) -> "ComparisonResult[E]":
    """Compare two clocks.

    The call finds the events that only the other has. The result reads on from `source` when more
    is asked of it, and `budget` bounds those reads together. `known(id)` must say exactly whether
    the subject's history holds an event, and promises that the subject is an antichain; then
    `kind` and `merged` need no reads beyond the other's own events.
    """
    comparison = Comparison(subject_ids, other_ids, visitors=visitors, known=known)
    result = ComparisonResult(source, comparison, budget)
    result._reach(Goal.OTHER_ONLY)  # noqa: SLF001 (a method would be a public name)
    return result


class ComparisonResult(Generic[E]):
    """A comparison, its source and what is left of its budget."""

    __slots__ = ("_budget", "_comparison", "_relation", "_source")

    def __init__(
        self, source: EventSource[E], comparison: Comparison[E], budget: int | None = None
    ) -> None:
        if budget is not None and (not isinstance(budget, int) or budget < 0):
            raise ValidationError(f"a budget is a number of events or None, not {budget!r}")
        self._source = source
        self._comparison = comparison
        self._budget = budget
        self._relation: CausalRelation | None = None

    @property
    def relation(self) -> CausalRelation:
        """How the subject relates to the other, or `BudgetExceeded`. It never changes."""
        if self._relation is None:
            self._reach(Goal.RELATION)
            self._relation = self._comparison.relation
        return self._relation

    @property
    def kind(self) -> type[CausalRelation]:
        """The class of the relation, without the cost of the meet.

        It can be `DivergedSince` under a budget that is too small for `relation`.
        """
        self._reach(Goal.KIND)
        return self._comparison.kind

    @property
    def merged(self) -> Clock:
        """The head of the union of both histories. `LimitError` if the budget runs out."""
        self._reach(Goal.MERGED)
        return self._comparison.merged

    def forward_view(self, *, primary: bool = True) -> ForwardView[E]:
        """The events that only one side has, in layers; without `primary`, the other's alone.

        `LimitError` if the budget ran out before the other's events were found. What the view
        itself reads is not charged.
        """
        return ForwardView(self._source, self._comparison, primary=primary)

    def resume(self, budget: int | None = None) -> "ComparisonResult[E]":
        """Go on from where the walk stopped, with a new budget. Nothing is read twice."""
        result = ComparisonResult(self._source, self._comparison, budget)
        for goal in (Goal.OTHER_ONLY, Goal.KIND, Goal.RELATION):
            if self._comparison.needs(goal, 1):
                result._reach(goal)
                break
        return result

    def _reach(self, goal: Goal) -> None:
        source, comparison = self._source, self._comparison
        dear = source if isinstance(source, LayeredSource) and source.peer_cost > 1 else None
        limit = BATCH
        while True:
            if self._budget is not None:
                # Any event may turn out to be the peer's. One is always allowed, for progress.
                limit = max(1, min(BATCH, self._budget // (dear.peer_cost if dear else 1)))
            needed = comparison.needs(goal, limit)
            if not needed or (self._budget is not None and self._budget <= 0):
                return
            fetched = len(dear.fetched) if dear else 0
            events = read(source, needed)
            cost = len(events)
            if dear:
                cost += (len(dear.fetched) - fetched) * (dear.peer_cost - 1)
            if self._budget is not None:
                self._budget -= cost
            comparison.feed(events, cost)
