"""The seam between transactions and a kind of field, such as a text or a counter.

A backend says how a field merges. A field type says how a program writes it. Assignment, drafts,
`revert`, models, import and export work from this protocol, and name no particular type.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, Self

from ..proto.values import Value, normalise
from .backend import PropertyBackend


class FieldChange:
    """One transaction's edits to one field through any backend, and the value that they give.

    A method that raises `ValueError` has changed nothing.
    """

    __slots__ = ("backend", "edits", "field", "state", "value")

    def __init__(
        self, backend: type[PropertyBackend], state: PropertyBackend | None, field: str
    ) -> None:
        self.backend = backend
        self.state = state
        """What the edits were made on. It is `None` if the entity had not used the backend."""
        self.field = field
        self.edits: list[Any] = []
        self.value: Value = None if state is None else state.values.get(field)

    def add(self, edit: Any) -> None:
        self.value = self.backend.preview(self.value, edit)
        self.edits.append(edit)

    def operations(self, writer: bytes) -> list[Value]:
        """The operation for the transaction's event, after any that need events of their own."""
        state = self.backend() if self.state is None else self.state
        operation = normalise(state.encode(self.field, self.edits, writer))
        self.backend.check(operation)  # What a commit accepts, every peer must accept.
        return [operation]

    def rebase(self, state: PropertyBackend | None) -> Self:
        """These edits for a later state. By default they stay on the one that they were made on."""
        return self


class FieldType(FieldChange):
    """A built-in kind of field. An instance is one transaction's edits to such a field."""

    __slots__ = ()
    merged_by: ClassVar[type[PropertyBackend]]
    """Its backend. In JSON, the field is tagged with `$` and the backend's name."""
    marker: ClassVar[type[Any]]
    """Assigning `marker(value)`, which has that `.value`, gives a field this type."""
    plain: ClassVar[type[Any]]
    """What a reader gets. Assigning one keeps the field's type, and `plain()` is the empty one."""
    no_edit: ClassVar[Any]
    """An edit that changes nothing. It takes a field over from another backend."""
    shares_initial_value: ClassVar[bool] = False
    """Whether peers that each give a field the same first value get it once. A model then starts
    from the field's plain value, so that their changes to it merge."""

    def assign(self, value: Value) -> None:
        """Add the edits that give the field this value. Reverting a field assigns its old one."""
        raise NotImplementedError


class Editable(Protocol):
    """An entity in a transaction, as the editor of one of its fields sees it."""

    @property
    def fields(self) -> Mapping[str, Value]: ...

    def edit(
        self, field: str, kind: type[FieldType], action: Callable[..., None], *arguments: Any
    ) -> None:
        """Call `action` with the field's `kind` of change and `arguments`. A missing field starts
        empty."""
