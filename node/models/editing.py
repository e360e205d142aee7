"""Models inside a transaction. Only a field that was assigned, or changed in place, is written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING
from typing import Any, NamedTuple

from ...backends.field_type import FieldType
from ...backends.text.field import TextEdit, TextField
from ...proto.errors import ValidationError
from ...proto.ids import Clock, Key, describe
from ...proto.values import Ref, Value, same_value
from ..rules.rulebook import Rulebook
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.change import Change
from ..write.changeset import Hook
from ..write.checks import LinkField
from .field import Field


class _Loan(NamedTuple):
    """A list or a dict that the caller has read, and may change in place."""

    field: Field
    value: Any
    unchanged: Value
    """What `value` would have been stored as when it was lent."""
    fields: dict[str, Value]
    stored: Value
    """The change's fields, and this one's value. Any other write replaces one of the two."""


class Editor:
    """The typed side of one `Change`, shared by all the instances over it."""

    def __init__(self, change: Change) -> None:
        self.change = change
        self._loans: dict[str, _Loan] = {}
        self.id = change.read.id
        self._committed: Record | None = None

    @property
    def head(self) -> Clock:
        return self._record().head

    @property
    def revision(self) -> int:
        return (self.change.read if self.change.is_open else self._record()).revision

    def _record(self) -> Record:
        record = self._committed or self.change.read
        if not record.exists:
            raise ValidationError(
                f"{describe(record.key)} has no head or revision: its creation is not committed"
            )
        return record

    def note_commit(self, write: Write) -> None:
        """Take the commit's event as the head. The stored one may include a peer's events too."""
        event = write.events[-1]
        if not event.deletes:
            self._committed = write.after._replace(head=Clock([event.id]), life=event.life)

    def read(self, field: Field) -> Any:
        if loan := self._loan(field.name):
            if loan.field is field:
                return loan.value
            self._take_back(loan)  # Another model of the collection has it.
        stored = self.change.lend(field.name) if field.name in self.change.fields else MISSING
        value = field.load(stored, self.id)
        if isinstance(value, list | dict):
            self._lend(field, value)
        return value

    def write(self, field: Field, value: Any) -> None:
        stored, loan = field.store(value, self.id), self._loan(field.name)
        kind, old = field.kind, self.change.fields.get(field.name)
        if kind and kind.shares_initial_value and stored is not None and type(old) is kind.plain:
            self.change.assign(field.name, kind.marker(old))  # This changes nothing but its type.
        self.change.assign(field.name, field.marked(stored))
        if loan and loan.value is value:  # As in `note.tags += [...]`.
            self._lend(field, value)

    def text(self, field: Field) -> TextEdit:
        if field.kind is not TextField:
            raise field.error("it is no text; declare it as Annotated[str, Text]", self.id)
        self.change.writable(field.name)
        return TextEdit(_EditableField(self, field), field.name)

    def take_back(self) -> None:
        """Take in the changes made to lent values, which stay on loan."""
        for loan in filter(None, [self._loan(name) for name in self._loans]):
            self._take_back(loan)
            self._lend(loan.field, loan.value)

    def _lend(self, field: Field, value: Any) -> None:
        fields = self.change.fields
        unchanged, stored = field.store(value, self.id), fields.get(field.name, MISSING)
        self._loans[field.name] = _Loan(field, value, unchanged, fields, stored)

    def _loan(self, name: str) -> _Loan | None:
        loan, fields = self._loans.get(name), self.change.fields
        current = loan and loan.fields is fields and loan.stored is fields.get(name, MISSING)
        return loan if current else None

    def _take_back(self, loan: _Loan) -> None:
        stored = loan.field.store(loan.value, self.id)
        if not same_value(stored, loan.unchanged):
            self.change.assign(loan.field.name, stored)


class _EditableField(NamedTuple):
    """A model's field as `Editable`. Its first edit converts a plain value or a default."""

    editor: Editor
    declared: Field

    @property
    def fields(self) -> Mapping[str, Value]:
        value = self.editor.read(self.declared)
        return {} if value is None else {self.declared.name: value}

    def edit(
        self, field: str, kind: type[FieldType], action: Callable[..., None], *arguments: Any
    ) -> None:
        change = self.editor.change
        if change.owner(field) != kind.merged_by.name:
            shown, trial = self.fields.get(field, kind.plain()), kind(kind.merged_by, None, field)
            try:
                trial.assign(shown)
                action(trial, *arguments)
            except ValueError as error:
                raise change.error(field, error) from None
            change.assign(field, kind.marker(shown))
        change.edit(field, kind, action, *arguments)


class Editors(Hook):
    """The editors of one transaction."""

    def __init__(self) -> None:
        self._editors: dict[Key, Editor] = {}

    def editor_of(self, change: Change) -> Editor:
        editor = self._editors.get(change.read.key)
        if editor is None or editor.change is not change:  # A draft may have discarded that one.
            editor = self._editors[change.read.key] = Editor(change)
        return editor

    def take_back(self, change: Change) -> None:
        if (editor := self._editors.get(change.read.key)) and editor.change is change:
            editor.take_back()

    def committed(self, writes: Sequence[Write]) -> None:
        for write in writes:
            if (editor := self._editors.get(write.after.key)) and editor.change.is_open:
                editor.note_commit(write)


class _NestedLinks(LinkField):
    """A model's references may lie at any depth, and beside other values."""

    __slots__ = ()

    def targets(self, fields: Mapping[str, Value] | None) -> list[Key]:
        return list(_references_in(fields and fields.get(self.field)))

    def check_kinds(self, change: Change) -> None:
        """The model has checked them."""


def _references_in(value: Value) -> Iterator[Key]:
    if type(value) is Ref:
        yield value.collection, value.id
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _references_in(item)


def require_references(core: Core, collection: str, fields: Sequence[Field]) -> None:
    """`Node.require_reference` for each field, unless the node has a rule for it."""
    rulebook = core.feature(Rulebook)
    for field in fields:
        if (link := _NestedLinks(collection, field.name)) not in rulebook.references:
            to, *others = field.conversion.targets
            rulebook.add_reference(link, None if others else to, protects=True)
