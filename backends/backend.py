"""The seam between the engine and a way of merging fields.

A backend object is an immutable value: one entity's state under that backend. A transaction builds
the next value beside it. That makes rollback real and lets readers go without locks.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

from ..proto.event import Event
from ..proto.ready import ReadySet
from ..proto.values import Value


class PropertyBackend(Protocol):
    """One entity's fields under one merge rule. Calling the class gives the empty state.

    The state must depend only on the set of events applied. Each event arrives exactly once and
    after its ancestors; concurrent events arrive in any order.
    """

    __slots__ = ()

    name: ClassVar[str]
    """The key of this backend's operations in events. It must never change."""

    @property
    def values(self) -> Mapping[str, Value]:
        """The plain value of each field. Nobody changes the mapping or what it holds."""

    def begin(self) -> "BackendTransaction":
        """Start to build the next state. This one stays as it is, whatever happens."""

    def dump(self) -> bytes:
        """The state as bytes for `load`. Equal states need not give equal bytes."""

    @classmethod
    def load(cls, data: bytes) -> Self:
        """The inverse of `dump`.

        A class may also have `adopt(data)`, which does the same for a peer's bytes and raises for
        bad ones. Without it, a light node fetches an entity's events instead of its snapshot.
        """

    @classmethod
    def check(cls, operation: Value) -> None:
        """Raise `ValueError` for a peer's operation that is malformed in itself."""

    @classmethod
    def preview(cls, value: Value, edit: Any) -> Value:
        """The field's value after one local edit; `value` is `None` for a new field.

        Raise `ValueError` for an edit that cannot be made.
        """

    def encode(self, field: str, edits: Sequence[Any], writer: bytes) -> Value:
        """The one operation that makes a transaction's `edits` to `field` of this state."""


class BackendTransaction(Protocol):
    """The change of one backend's state by one batch of events."""

    __slots__ = ()

    def apply_ready_set(self, ready: ReadySet[Event]) -> None:
        """Apply `event.operations[name]` of each event in `ready.concurrency` that has them.

        Raising refuses the event's whole transaction.
        """

    def commit(self) -> PropertyBackend:
        """The new state. The engine drops it if another backend or the storage fails."""

    def rollback(self) -> None:
        """Release whatever the transaction holds."""
