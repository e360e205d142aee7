"""Texts as a program writes them: the marker, assignment, and the editor."""

from dataclasses import dataclass
from typing import Any

from ...proto.values import Value
from ..field_type import Editable, FieldType
from .backend import TextBackend
from .edits import check_edit, splices


@dataclass(frozen=True, slots=True)
class Text:
    """Assign this to make a field a text, whose concurrent edits all survive."""

    value: str = ""


class TextField(FieldType):
    """An edit is a splice. It is never rebased: its operation names characters, not positions."""

    __slots__ = ()
    merged_by, marker, plain, no_edit = TextBackend, Text, str, (0, 0, "")
    shares_initial_value = True

    def add(self, edit: Any) -> None:
        text = self.value or ""
        position, count, insertion = edit = check_edit(edit, len(text))
        self.value = f"{text[:position]}{insertion}{text[position + count :]}"
        self.edits.append(edit)

    def assign(self, value: Value) -> None:
        text = TextBackend.preview(None, (0, 0, value))
        self.edits += [(0, 0, text)] if self.value is None else splices(self.value, text)
        self.value = text

    def operations(self, writer: bytes) -> list[Value]:
        state = self.state if isinstance(self.state, TextBackend) else TextBackend()
        return [state.encode_checked(self.field, self.edits, writer)]


class TextEdit:
    """One text field inside a transaction. Positions are Python string indices."""

    __slots__ = ("_entity", "_field")

    def __init__(self, entity: Editable, field: str) -> None:
        self._entity = entity
        self._field = field

    def splice(self, position: int, delete: int, insert: str = "") -> None:
        """Replace the `delete` characters at `position` with `insert`."""
        self._entity.edit(self._field, TextField, TextField.add, (position, delete, insert))

    def insert(self, position: int, text: str) -> None:
        self.splice(position, 0, text)

    def delete(self, position: int, count: int) -> None:
        self.splice(position, count)

    def append(self, text: str) -> None:
        self.splice(len(self), 0, text)

    def __str__(self) -> str:
        return str(self._entity.fields.get(self._field, ""))

    def __len__(self) -> int:
        return len(str(self))

    def __repr__(self) -> str:
        return f"TextEdit({str(self)!r})"
