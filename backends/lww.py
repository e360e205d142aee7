"""Last-writer-wins registers: the write with the greatest (generation, event id) holds a field.

That order is total and the same on every replica, and it puts an event after its ancestors. The
pairwise rule "a descendant wins, else the greater id" is not transitive, and layers counted from
the meet differ between replicas; neither converges (`specs/merging.md`).
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from ..proto.event import Event
from ..proto.ids import EventId
from ..proto.packing import pack, unpack, unpack_trusted
from ..proto.ready import ReadySet
from ..proto.schema import reader_for
from ..proto.values import Value

Stamp: TypeAlias = tuple[int, EventId]


class _Writer(NamedTuple):
    generation: int
    event: bytes


class _Dump(NamedTuple):
    table: Sequence[_Writer]
    offsets: Sequence[int]
    values: Any


class LwwBackend:
    """Registers. An operation is the new value itself."""

    __slots__ = ("stamps", "values")
    name: ClassVar[str] = "lww"

    def __init__(
        self, values: dict[str, Value] | None = None, stamps: dict[str, Stamp] | None = None
    ) -> None:
        self.values = values or {}
        self.stamps = stamps or {}

    def begin(self) -> "LwwTransaction":
        return LwwTransaction(self)

    def overwritten_by(self, events: Sequence[Event]) -> "LwwBackend":
        """The registers after events that each follow all before them, so that every write wins."""
        values, stamps = self.values.copy(), self.stamps.copy()
        for event in events:
            stamp, writes = (event.generation, event.id), event.operations["lww"]
            values.update(writes)
            for field in writes:
                stamps[field] = stamp
        return LwwBackend(values, stamps)

    def dump(self) -> bytes:
        """A table of the writing events, then an offset into it and a value for each register."""
        table: dict[Stamp, int] = {}
        offsets = [table.setdefault(self.stamps[field], len(table)) for field in self.values]
        return pack((list(table), offsets, self.values))

    @classmethod
    def load(cls, data: bytes) -> Self:
        return cls._of(*unpack_trusted(data))

    @classmethod
    def adopt(cls, data: bytes) -> Self:
        table, offsets, values = reader_for(_Dump)(unpack(data))
        return cls._of(table, offsets, dict(values))

    @classmethod
    def _of(cls, table: Sequence[Stamp], offsets: Sequence[int], values: dict[str, Value]) -> Self:
        stamps = [(generation, event_id) for generation, event_id in table]
        return cls(values, {f: stamps[at] for f, at in zip(values, offsets, strict=True)})

    @classmethod
    def check(cls, operation: Value) -> None:
        """Every value is a valid operation."""

    @classmethod
    def preview(cls, value: Value, edit: Any) -> Value:
        return edit

    def encode(self, field: str, edits: Sequence[Any], writer: bytes) -> Value:
        return edits[-1]


class LwwTransaction:
    """The winners so far, over copies of the base registers."""

    __slots__ = ("_stamps", "_values")

    def __init__(self, base: LwwBackend) -> None:
        self._values = base.values.copy()
        self._stamps = base.stamps.copy()

    def apply_ready_set(self, ready: ReadySet[Event]) -> None:
        stamps = self._stamps
        for event in ready.concurrency:
            if writes := event.operations.get("lww"):
                stamp = (event.generation, event.id)
                for field, value in writes.items():
                    if field not in stamps or stamps[field] < stamp:
                        stamps[field] = stamp
                        self._values[field] = value

    def commit(self) -> LwwBackend:
        return LwwBackend(self._values, self._stamps)

    def rollback(self) -> None:
        self._values, self._stamps = {}, {}
