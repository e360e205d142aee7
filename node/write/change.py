"""A pending change to one entity: its fields as they will be, and the edits that make them so."""

from collections.abc import Callable
from typing import Any

from ...backends import PropertyBackend
from ...backends.field_type import FieldChange, FieldType
from ...backends.field_types import BY_BACKEND, MARKERS, marked_type
from ...proto.errors import ClosedError, LimitError, NotFoundError, ValidationError
from ...proto.event import Operations
from ...proto.ids import check_name, describe
from ...proto.values import Value, copy_value, normalise, plain, same_value
from ..engine.state import BUILT_IN, EMPTY_STATE, LWW, UNSET, EntityState, Registry
from ..storage.storage import Record


class Change:
    """A method that raises has changed nothing."""

    __slots__ = ("base", "edits", "exists", "fields", "is_open", "lent", "life", "read", "registry")

    def __init__(self, read: Record, state: EntityState, registry: Registry) -> None:
        self.read = read
        self.life = read.life
        self.exists = read.life % 2 == 1
        self.base = state
        """The state that the edits follow. It is empty after a creation or a deletion."""
        self.registry = registry
        self.fields = dict(state.fields)
        self.edits: dict[str, FieldChange | str] = {}
        """For each field that was written: `LWW`, `UNSET`, or its edits through another backend."""
        self.lent: dict[str, Value] = {}
        """Lists and dicts that the caller has read, and may change in place."""
        self.is_open = True

    @property
    def is_written(self) -> bool:
        return bool(self.edits) or self.life != self.read.life

    @property
    def is_deletion(self) -> bool:
        return self.read.exists and not self.exists

    def owner(self, field: str) -> str:
        """The name of the backend that shows `field`."""
        edits = self.edits.get(field)
        if edits is None:
            return self.base.owner(field)
        return edits if isinstance(edits, str) else edits.backend.name

    def lend(self, field: str) -> Value:
        """The field's value. Changing a list or a dict in place is a write."""
        value = self.fields[field]
        if type(value) is not list and type(value) is not dict:
            return value
        if field not in self.lent:
            self.lent[field] = copy_value(value)
        return self.lent[field]

    def take_back(self) -> None:
        """Take in the changes made to lent values, which stay on loan."""
        for field, value in list(self.lent.items()):
            if not same_value(value, self.fields[field]):
                self.assign(field, value)

    def assign(self, field: str, value: Value) -> None:
        field = self.writable(field)
        # Without claims or edits, every field is a register. This spares two calls.
        kind = BY_BACKEND.get(self.owner(field)) if self.base.claims or self.edits else None
        if isinstance(value, MARKERS):
            kind, value = marked_type(value), value.value
        elif kind and type(plain(value)) is not kind.plain:
            kind = None
        if kind:
            self._apply(self.edits_of(field, kind.merged_by), kind.assign, (value,))
            return
        try:
            self.fields[field] = normalise(value)
        except ValueError as error:
            raise self.error(field, error) from None
        self.edits[field] = LWW
        if self.lent and self.lent.get(field) is not value:
            self.lent.pop(field, None)

    def remove(self, field: str) -> None:
        field = self.writable(field)
        del self.fields[field]
        self.lent.pop(field, None)
        self.edits[field] = UNSET

    def edit(
        self, field: str, kind: type[FieldType], action: Callable[..., None], *arguments: Any
    ) -> None:
        """Call `action` with the field's `kind` of change and `arguments`."""
        edits: Any = self.edits.get(field := self.require(field, kind))
        if type(edits) is not kind:
            edits = kind(kind.merged_by, self.base.backends.get(kind.merged_by.name), field)
            if field not in self.fields:
                edits.assign(kind.plain())
        self._apply(edits, action, arguments)

    def operate(self, backend: type[PropertyBackend], field: str, edit: Any) -> None:
        field = self.writable(field)
        if self.registry.get(backend.name) is not backend or backend.name in BUILT_IN:
            raise ValidationError(f"{backend!r} is not among the `backends` of this node")
        if backend.name in self.base.skipped:
            raise ValidationError(f"{describe(self.read.key)} has no {backend.name!r} state here")
        self._apply(self.edits_of(field, backend), FieldChange.add, (edit,))

    def edits_of(self, field: str, backend: type[PropertyBackend]) -> FieldChange:
        """The field's edits through `backend`, or new ones that are not yet part of the change."""
        edits = self.edits.get(field)
        if isinstance(edits, FieldChange) and edits.backend is backend:
            return edits
        kind = BY_BACKEND.get(backend.name, FieldChange)
        return kind(backend, self.base.backends.get(backend.name), field)

    def _apply(self, edits: Any, action: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        field = edits.field
        try:
            action(edits, *arguments)
        except ValueError as error:
            raise self.error(field, error) from None
        if not edits.edits and self.owner(field) != edits.backend.name:
            edits.add(edits.no_edit)
        if edits.edits:
            self.fields[field], self.edits[field] = edits.value, edits
            if self.lent:
                self.lent.pop(field, None)

    def require(self, field: str, kind: type[FieldType]) -> str:
        """`writable`, for a field that is missing or has this type."""
        field, name = self.writable(field), kind.merged_by.name
        if field in self.fields and (self if self.edits else self.base).owner(field) != name:
            problem = f"it is no {name} field; assign {kind.marker.__name__}(...) first"
            raise self.error(field, problem)
        return field

    open_editor = require
    """`require`, for a field whose editor is handed out."""

    def writable(self, field: str) -> str:
        """The field's name as a plain `str`, or an error if it cannot be written now."""
        if not self.is_open:
            raise ClosedError("the transaction has ended; begin a new one to edit again")
        if not self.exists:
            raise NotFoundError(f"{describe(self.read.key)} was deleted in this transaction")
        if type(field) is str and field in self.fields:
            return field
        return check_name(field, "a field name")

    def error(self, field: str, problem: object) -> ValidationError:
        kind = LimitError if isinstance(problem, LimitError) else ValidationError
        return kind(f"field {field!r} of {describe(self.read.key)}: {problem}")

    def restart(self, exists: bool) -> None:
        """Create or delete the entity. Either way it has no fields afterwards."""
        self.life, self.exists = self.read.life + self.read.exists + exists, exists
        self.base, self.fields, self.edits, self.lent = EMPTY_STATE, {}, {}, {}

    def operations(self, writer: bytes, earlier: list[Operations]) -> Operations:
        """Those of the transaction's event. Any that must precede it are added to `earlier`."""
        operations: dict[str, dict[str, Value]] = {}
        for field, edits in self.edits.items():
            if isinstance(edits, str):
                name, operation = edits, self.fields.get(field)
            else:
                try:
                    name, (*first, operation) = edits.backend.name, edits.operations(writer)
                except ValueError as error:
                    raise self.error(field, error) from None
                if first:
                    earlier += [{name: {field: each}} for each in first]
            if name in operations:
                operations[name][field] = operation
            else:
                operations[name] = {field: operation}
        return operations
