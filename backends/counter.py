"""Counters: a field is the sum of its increments, each of which the engine delivers once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Final, Self

from ..proto.errors import LimitError, ValidationError
from ..proto.event import Event
from ..proto.packing import pack, unpack, unpack_trusted
from ..proto.ready import ReadySet
from ..proto.values import MAX_INT, MIN_INT, Value, plain
from .backend import PropertyBackend
from .field_type import FieldType

_MOST_CARRIES: Final = 10_000


@dataclass(frozen=True, slots=True)
class Counter:
    """Assign this to make a field a counter, whose concurrent increments all count."""

    value: int = 0


class CounterBackend:
    """Exact sums. An operation is the amount to add.

    Concurrent increments can overflow 64 bits together although none does alone, and a peer's
    event cannot be refused for that. So the sum stays exact and only its reading saturates.
    """

    __slots__ = ("sums", "values")
    name: ClassVar[str] = "counter"

    def __init__(self, sums: dict[str, int] | None = None) -> None:
        self.sums = sums or {}
        self.values = {field: clamped(n) for field, n in self.sums.items()}

    def begin(self) -> "CounterTransaction":
        return CounterTransaction(self)

    def dump(self) -> bytes:
        return pack({field: str(amount) for field, amount in self.sums.items()})

    @classmethod
    def load(cls, data: bytes) -> Self:
        return cls({field: int(amount) for field, amount in unpack_trusted(data).items()})

    @classmethod
    def adopt(cls, data: bytes) -> Self:
        return cls({field: int(amount[:40]) for field, amount in unpack(data).items()})

    @classmethod
    def check(cls, operation: Value) -> None:
        if type(operation) is not int:
            raise ValidationError(f"a counter counts integers, not {type(operation).__name__}")

    @classmethod
    def preview(cls, value: Value, edit: Any) -> Value:
        cls.check(edit)
        return _within_range((value or 0) + edit)

    def encode(self, field: str, edits: Sequence[Any], writer: bytes) -> Value:
        return _within_range(sum(edits))


def clamped(total: int) -> int:
    """What a counter with this exact sum reads."""
    return MIN_INT if total < MIN_INT else MAX_INT if total > MAX_INT else total


def _within_range(amount: int) -> int:
    if not MIN_INT <= amount <= MAX_INT:
        raise ValidationError("the counter would not fit 64 signed bits")
    return amount


class CounterTransaction:
    __slots__ = ("_sums",)

    def __init__(self, base: CounterBackend) -> None:
        self._sums = base.sums.copy()

    def apply_ready_set(self, ready: ReadySet[Event]) -> None:
        for event in ready.concurrency:
            for field, amount in event.operations.get("counter", {}).items():
                self._sums[field] = self._sums.get(field, 0) + amount

    def commit(self) -> CounterBackend:
        return CounterBackend(self._sums)

    def rollback(self) -> None:
        self._sums = {}


class CounterField(FieldType):
    """Its one edit is the change to the exact sum, which means the same on any state."""

    __slots__ = ()
    merged_by, marker, plain, no_edit = CounterBackend, Counter, int, 0

    @property
    def stored(self) -> int:
        """The exact sum as it was read. It may have overflowed."""
        return self.state.sums.get(self.field, 0) if isinstance(self.state, CounterBackend) else 0

    def add(self, edit: Any) -> None:
        """A sum that has overflowed may stay out of range, but must not move further out."""
        if type(amount := edit) is not int:
            CounterBackend.check(amount := plain(edit))
        stored, change = self.stored, sum(self.edits) + amount
        value = clamped(stored + change)
        if value != stored + change and amount * value > 0:
            _within_range(stored + change)
        if abs(change) > _MOST_CARRIES * MAX_INT:
            raise LimitError(
                f"the counter's exact sum is {stored}, and one transaction can change it by "
                f"{_MOST_CARRIES} * (2**63 - 1) at most; increment it in several"
            )
        self.edits, self.value = [change], value

    def assign(self, value: Value) -> None:
        if (value := CounterBackend.preview(0, plain(value))) != self.value:
            self.add(value - self.stored - sum(self.edits))

    def operations(self, writer: bytes) -> list[Value]:
        """An operation has 64 bits, so a larger change takes several."""
        amounts = [clamped(rest := self.edits[0])]
        while rest := rest - amounts[0]:
            amounts.insert(0, clamped(rest))
        return amounts

    def rebase(self, state: PropertyBackend | None) -> Self:
        moved = type(self)(self.backend, state, self.field)
        moved.edits, moved.value = self.edits, clamped(moved.stored + sum(self.edits))
        return moved
