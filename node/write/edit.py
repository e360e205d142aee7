"""An entity inside a transaction: its fields as they will be, and the edits that make them so."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, Final

from ...backends import PropertyBackend
from ...backends.counter import Counter, CounterBackend, checked_change, clamped
from ...backends.text.backend import Text, TextBackend, splices
from ...proto.errors import ClosedError, LimitError, NotFoundError, ValidationError
from ...proto.ids import check_name, describe
from ...proto.values import Ref, Value, copy_value, normalise, plain, same_value
from ..engine.state import BUILT_IN, EMPTY_STATE, LWW, UNSET, EntityState, Registry
from ..storage.storage import Record

_TEXT: Final = TextBackend.name
_COUNTER: Final = CounterBackend.name
_MARKERS: Final = (Text, Counter)


class Edit(MutableMapping[str, Value]):
    """A mutable view of one entity, which lasts as long as its transaction.

    Assigning a string to a text field splices in the difference, and assigning an integer to a
    counter adds the difference. Any other value makes the field a last-writer-wins register.
    """

    __slots__ = ("_base", "_edits", "_fields", "_lent", "_life", "_open", "_read", "_registry")

    def __init__(self, read: Record, state: EntityState, registry: Registry) -> None:
        self._read = read
        self._life = read.life
        self._base = state
        self._registry = registry
        self._fields = dict(state.fields)
        self._edits: dict[str, tuple[str, list[Any]]] = {}
        """For each field that was written: the last backend used, and the edits through it."""
        self._lent: dict[str, Value] = {}
        """Lists and dicts that the caller has read, and may change in place."""
        self._open = True

    @property
    def collection(self) -> str:
        return self._read.key[0]

    @property
    def id(self) -> str:
        return self._read.key[1]

    @property
    def ref(self) -> Ref:
        """The value that points at this entity."""
        return Ref(*self._read.key)

    def __getitem__(self, field: str) -> Value:
        value = self._fields[field]
        if type(value) is not list and type(value) is not dict:
            return value
        if field not in self._lent:
            self._lent[field] = copy_value(value)
        return self._lent[field]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._fields))

    def __len__(self) -> int:
        return len(self._fields)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Edit({self.collection!r}, {self.id!r}, {dict(self)!r})"

    def __setitem__(self, field: str, value: Value) -> None:
        field = self._writable(field)
        try:
            # Without claims or edits, every field is a register. This spares two calls.
            owner = self._owner(field) if self._base.claims or self._edits else LWW
            if owner == _TEXT and isinstance(value, str):
                self._set_text(field, value)
            elif owner == _COUNTER and type(plain(value)) is int:
                self._set_counter(field, value)
            elif not isinstance(value, _MARKERS):
                self._fields[field] = stored = normalise(value)
                self._edits[field] = (LWW, [stored])
            elif isinstance(value, Text):
                self._set_text(field, value.value)
            else:
                self._set_counter(field, value.value)
        except ValueError as error:
            raise self._about(field, error) from None
        if self._lent and self._lent.get(field) is not value:
            self._lent.pop(field, None)

    def __delitem__(self, field: str) -> None:
        field = self._writable(field)
        del self._fields[field]
        self._lent.pop(field, None)
        self._edits[field] = (UNSET, [])

    def setdefault(self, field: str, default: Value = None) -> Value:
        """Returns the stored value, not `default`, so that changing it in place is a write."""
        if field not in self._fields:
            self[field] = default
        return self[field]

    def text(self, field: str) -> "TextEdit":
        """The text in `field`, for editing by position. A missing field starts empty."""
        field = self._require(field, _TEXT, "Text(...)")
        return TextEdit(self, field)

    def increment(self, field: str, amount: int = 1) -> None:
        """Add to the counter in `field`. A missing field starts at zero."""
        field = self._require(field, _COUNTER, "Counter(...)")
        if field not in self._fields:
            self[field] = Counter(amount)
        else:
            self._try(field, self._count, field, plain(amount))

    def operate(self, backend: type[PropertyBackend], field: str, edit: Any) -> None:
        """Make one edit to `field` through a backend that the node was opened with."""
        field = self._writable(field)
        if self._registry.get(backend.name) is not backend or backend.name in BUILT_IN:
            raise ValidationError(f"{backend!r} is not among the `backends` of this node")
        if backend.name in self._base.skipped:
            raise ValidationError(f"{describe(self._read.key)} has no {backend.name!r} state here")
        self._try(field, self._add, backend.name, field, edit)

    def _splice(self, field: str, position: int, delete: int, insert: str) -> None:
        field = self._require(field, _TEXT, "Text(...)")
        if field not in self._fields:
            self._try(field, TextBackend.preview, "", (position, delete, insert))
            self._set_text(field, "")
        self._try(field, self._add, _TEXT, field, (position, delete, insert))

    def _set_text(self, field: str, text: str) -> None:
        text = TextBackend.preview(None, (0, 0, text))
        current = self._value_in(_TEXT, field)
        edits = [(0, 0, text)] if current is None else splices(current, text)
        if not edits and self._owner(field) != _TEXT:
            edits = [(0, 0, "")]
        for edit in edits:
            self._add(_TEXT, field, edit)

    def _set_counter(self, field: str, value: int) -> None:
        CounterBackend.check(value := plain(value))
        total = sum(self._counter(field))
        if value != clamped(total):
            self._count(field, CounterBackend.preview(0, value) - total)
        elif self._owner(field) != _COUNTER:
            self._count(field, 0)

    def _count(self, field: str, amount: int) -> None:
        stored, change = self._counter(field)
        change = checked_change(stored, change, amount)
        self._fields[field] = clamped(stored + change)
        self._edits[field] = (_COUNTER, [change])
        self._lent.pop(field, None)

    def _counter(self, field: str) -> tuple[int, int]:
        """The counter's exact sum as it was read, which may have overflowed, and the change."""
        backend = self._base.backends.get(_COUNTER)
        name, edits = self._edits.get(field, (LWW, []))
        stored = backend.sums.get(field, 0) if isinstance(backend, CounterBackend) else 0
        return stored, edits[0] if name == _COUNTER else 0

    def _add(self, name: str, field: str, edit: Any) -> None:
        self._fields[field] = self._registry[name].preview(self._value_in(name, field), edit)
        self._lent.pop(field, None)
        pending = self._edits.get(field)
        if pending and pending[0] == name:
            pending[1].append(edit)
        else:
            self._edits[field] = (name, [edit])

    def _value_in(self, name: str, field: str) -> Value:
        """What a backend holds for `field`, even while another backend shows the field."""
        pending = self._edits.get(field)
        if pending and pending[0] == name:
            return self._fields[field]
        backend = self._base.backends.get(name)
        return None if backend is None else backend.values.get(field)

    def _owner(self, field: str) -> str:
        pending = self._edits.get(field)
        return pending[0] if pending else self._base.owner(field)

    def _require(self, field: str, name: str, marker: str) -> str:
        field = self._writable(field)
        if field in self._fields and self._owner(field) != name:
            raise self._about(field, ValueError(f"it is no {name} field; assign {marker} first"))
        return field

    def _writable(self, field: str) -> str:
        """The field's name as a plain `str`, or an error if it cannot be written now."""
        if not self._open:
            raise ClosedError("the transaction has ended; begin a new one to edit again")
        if not self._life % 2:
            raise NotFoundError(f"{describe(self._read.key)} was deleted in this transaction")
        if type(field) is str and field in self._fields:
            return field
        return check_name(field, "a field name")

    def _try(self, field: str, action: Any, *arguments: object) -> Any:
        try:
            return action(*arguments)
        except ValueError as error:
            raise self._about(field, error) from None

    def _about(self, field: str, error: ValueError) -> ValidationError:
        kind = LimitError if isinstance(error, LimitError) else ValidationError
        return kind(f"field {field!r} of {describe(self._read.key)}: {error}")

    def _restart(self, exists: bool) -> None:
        """Delete or create the entity. Either way it has no fields afterwards."""
        read = self._read.life
        if exists:
            self._life = read + 1 + read % 2
        else:
            self._life = read + read % 2
        self._base, self._fields, self._edits, self._lent = EMPTY_STATE, {}, {}, {}

    def _fill(self, fields: Mapping[str, Value]) -> None:
        for field, value in fields.items():
            self[field] = value

    def _is_changed(self) -> bool:
        """Whether there is anything to commit. Takes in the changes made to lent values."""
        if self._lent:
            for field, value in list(self._lent.items()):
                if not same_value(value, self._fields[field]):
                    self[field] = value
        return bool(self._edits) or self._life != self._read.life

    def _operations(self, writer: bytes) -> dict[str, dict[str, Value]]:
        """A counter's change may be too large for one event; see `take_carry`."""
        operations: dict[str, dict[str, Value]] = {}
        for field, (name, edits) in self._edits.items():
            if name in (LWW, _COUNTER):
                operation = edits[-1]
            elif name == UNSET:
                operation = None
            else:
                operation = self._try(field, self._encode, name, field, edits, writer)
            operations.setdefault(name, {})[field] = operation
        return operations

    def _encode(self, name: str, field: str, edits: list[Any], writer: bytes) -> Value:
        backends = self._base.backends
        backend = backends[name] if name in backends else self._registry[name]()
        operation = backend.encode(field, edits, writer)
        if name not in BUILT_IN:  # What a commit accepts, every peer must accept.
            operation = normalise(operation)
            backend.check(operation)
        return operation


class TextEdit:
    """One text field inside a transaction. Positions are Python string indices."""

    __slots__ = ("_edit", "_field")

    def __init__(self, edit: Edit, field: str) -> None:
        self._edit = edit
        self._field = field

    def splice(self, position: int, delete: int, insert: str = "") -> None:
        """Replace the `delete` characters at `position` with `insert`."""
        self._edit._splice(self._field, position, delete, insert)

    def insert(self, position: int, text: str) -> None:
        self.splice(position, 0, text)

    def delete(self, position: int, count: int) -> None:
        self.splice(position, count)

    def append(self, text: str) -> None:
        self.splice(len(self), 0, text)

    def __str__(self) -> str:
        return str(self._edit.get(self._field, ""))

    def __len__(self) -> int:
        return len(str(self))

    def __repr__(self) -> str:
        return f"TextEdit({str(self)!r})"
