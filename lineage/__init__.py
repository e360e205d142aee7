"""How two heads relate, on any DAG. `specs/causality.md` defines the answers."""

from ..proto.ready import ReadySet
from .bridge import bridge, bridge_ids
from .comparison import Comparison, Goal
from .forward import ForwardView
from .relation import (
    BudgetExceeded,
    CausalRelation,
    Disjoint,
    DivergedSince,
    Equal,
    StrictAscends,
    StrictDescends,
    relation_from_wire,
    relation_to_wire,
)
from .result import ComparisonResult, compare
from .source import EventSource, LayeredSource, LineageEvent
from .visitors import EventAccumulator, LineageVisitor, Side, Stats

__all__ = [
    "BudgetExceeded",
    "CausalRelation",
    "Comparison",
    "ComparisonResult",
    "Disjoint",
    "DivergedSince",
    "Equal",
    "EventAccumulator",
    "EventSource",
    "ForwardView",
    "Goal",
    "LayeredSource",
    "LineageEvent",
    "LineageVisitor",
    "ReadySet",
    "Side",
    "Stats",
    "StrictAscends",
    "StrictDescends",
    "bridge",
    "bridge_ids",
    "compare",
    "relation_from_wire",
    "relation_to_wire",
]
