"""`Edit`: an entity inside a transaction, as a program sees it."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from ...backends import PropertyBackend
from ...backends.counter import CounterField
from ...backends.text.field import TextEdit, TextField
from ...proto.values import Ref, Value
from .change import Change


class Edit(MutableMapping[str, Value]):
    """A mutable view of one entity, which lasts as long as its transaction.

    Assigning a string to a text field splices in the difference, and assigning an integer to a
    counter adds the difference. Any other value makes the field a last-writer-wins register.
    """

    __slots__ = ("_change",)

    def __init__(self, change: Change) -> None:
        self._change = change

    @property
    def collection(self) -> str:
        return self._change.read.collection

    @property
    def id(self) -> str:
        return self._change.read.id

    @property
    def ref(self) -> Ref:
        """The value that points at this entity."""
        return Ref(*self._change.read.key)

    def __getitem__(self, field: str) -> Value:
        return self._change.lend(field)

    def __setitem__(self, field: str, value: Value) -> None:
        self._change.assign(field, value)

    def __delitem__(self, field: str) -> None:
        self._change.remove(field)

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._change.fields))

    def __len__(self) -> int:
        return len(self._change.fields)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Edit({self.collection!r}, {self.id!r}, {dict(self)!r})"

    def setdefault(self, field: str, default: Value = None) -> Value:
        """Returns the stored value, not `default`, so that changing it in place is a write."""
        if field not in self._change.fields:
            self[field] = default
        return self[field]

    def text(self, field: str) -> TextEdit:
        """The text in `field`, for editing by position. A missing field starts empty."""
        return TextEdit(self._change, self._change.open_editor(field, TextField))

    def increment(self, field: str, amount: int = 1) -> None:
        """Add to the counter in `field`. A missing field starts at zero."""
        self._change.edit(field, CounterField, CounterField.add, amount)

    def operate(self, backend: type[PropertyBackend], field: str, edit: Any) -> None:
        """Make one edit to `field` through a backend that the node was opened with."""
        self._change.operate(backend, field, edit)
