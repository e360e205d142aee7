"""The six answers of a comparison, as immutable values, and their wire form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Final, Self, TypeAlias

from ..proto.ids import ID_BYTES, Clock, EventId
from ..proto.relation import WireRelation, decode_relation, encode_relation


@dataclass(frozen=True, slots=True)
class Equal:
    """Both clocks have the same history."""


@dataclass(frozen=True, slots=True)
class StrictDescends:
    """The subject has all of the other's history, and more."""


@dataclass(frozen=True, slots=True)
class StrictAscends:
    """The other has all of the subject's history, and more."""


@dataclass(frozen=True, slots=True)
class DivergedSince:
    """The histories overlap, and each has events that the other lacks."""

    meet: Clock
    """Every greatest common ancestor."""
    subject: Clock
    """The subject's ids, as they were given."""
    other: Clock
    """The other's ids, as they were given."""


@dataclass(frozen=True, slots=True)
class Disjoint:
    """Neither history is empty, and they share no event."""


class BudgetExceeded:
    """No verdict yet. `subject` and `other` are the frontiers that the walk has reached.

    A frontier is its side's clock, moved back past the events so far proved to be that side's
    alone. The two frontiers therefore have the same common history and meet as the clocks.
    """

    __slots__ = ("_frontiers",)
    __match_args__ = ("subject", "other")

    def __init__(self, subject: Iterable[EventId], other: Iterable[EventId]) -> None:
        self._frontiers: tuple[Clock, Clock] | Callable[[], tuple[Clock, Clock]]
        self._frontiers = (Clock(subject), Clock(other))

    def _clocks(self) -> tuple[Clock, Clock]:
        if callable(self._frontiers):
            self._frontiers = self._frontiers()
        return self._frontiers

    @property
    def subject(self) -> Clock:
        return self._clocks()[0]

    @property
    def other(self) -> Clock:
        return self._clocks()[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BudgetExceeded) and self._clocks() == other._clocks()

    def __hash__(self) -> int:
        return hash(self._clocks())

    def __reduce__(self) -> tuple[type[Self], tuple[Clock, Clock]]:
        return type(self), self._clocks()

    def __repr__(self) -> str:
        return f"BudgetExceeded(subject={self.subject!r}, other={self.other!r})"


def deferred_frontiers(frontiers: Callable[[], tuple[Clock, Clock]]) -> BudgetExceeded:
    """Sorting a wide frontier at every small step would make resuming quadratic."""
    relation = BudgetExceeded((), ())
    relation._frontiers = frontiers  # noqa: SLF001 (an argument would be a public name)
    return relation


CausalRelation: TypeAlias = (
    Equal | StrictDescends | StrictAscends | DivergedSince | Disjoint | BudgetExceeded
)

_CLASSES: Final[dict[str, Callable[..., CausalRelation]]] = {
    "equal": Equal,
    "descends": StrictDescends,
    "ascends": StrictAscends,
    "diverged": DivergedSince,
    "disjoint": Disjoint,
    "budget": BudgetExceeded,
}
_NAMES: Final = {kind: name for name, kind in _CLASSES.items()}


def relation_to_wire(relation: CausalRelation) -> WireRelation:
    """The relation as plain lists, ready for msgpack."""
    clocks = [Clock(getattr(relation, field)) for field in relation.__match_args__]
    return encode_relation(_NAMES[type(relation)], clocks)


def relation_from_wire(wire: object, *, id_bytes: int | None = ID_BYTES) -> CausalRelation:
    """The relation in foreign data, or `ProtocolError`. `id_bytes=None` takes ids of any length."""
    name, clocks = decode_relation(wire, id_bytes)
    return _CLASSES[name](*clocks)
