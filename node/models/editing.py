"""Models inside a transaction. Only a field that was assigned, or changed in place, is written."""

from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any, NamedTuple

from ...backends.text.backend import Text, TextBackend
from ...proto.errors import ValidationError
from ...proto.ids import Clock, Key, describe
from ...proto.values import Ref, Value, same_value
from ..engine.follower import Fields
from ..rules.face import Guarding
from ..rules.links import LinkField
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.edit import Edit, TextEdit
from ..write.transaction import Transaction
from .model import M, Model, prepared
from .schema import Field


class _Loan(NamedTuple):
    """A list or a dict that the caller has read, and may change in place."""

    field: Field
    value: Any
    unchanged: Value
    """What `value` would have been stored as when it was lent."""
    fields: dict[str, Value]
    stored: Value
    """The edit's fields, and this one's value. Any other write replaces one of the two objects."""


class Editor:
    """The typed side of one `Edit`, shared by all the instances over it."""

    def __init__(self, edit: Edit) -> None:
        self._edit = edit
        self._loans: dict[str, _Loan] = {}
        self.id = edit.id
        self._committed: Record | None = None

    @property
    def head(self) -> Clock:
        return self._record().head

    @property
    def revision(self) -> int:
        return (self._edit._read if self._edit._open else self._record()).revision

    def _record(self) -> Record:
        record = self._committed or self._edit._read
        if not record.exists:
            raise ValidationError(
                f"{describe(record.key)} has no head or revision: its creation is not committed"
            )
        return record

    def note_commit(self, write: Write) -> None:
        """The stored head may also have a peer's concurrent events, which these values lack."""
        event = write.events[-1]
        if not event.deletes:
            self._committed = write.after._replace(head=Clock([event.id]), life=event.life)

    def read(self, field: Field) -> Any:
        if loan := self._loan(field.name):
            if loan.field is field:
                return loan.value
            self._take_back(loan)  # Another model of the collection has it.
        value = field.load(self._edit.get(field.name, MISSING), self.id)
        if isinstance(value, list | dict):
            self._lend(field, value)
        return value

    def write(self, field: Field, value: Any) -> None:
        stored, loan = field.store(value, self.id), self._loan(field.name)
        if field.marker is Text and stored is not None:
            self._upgrade(field.name, self._edit.get(field.name))
        self._edit[field.name] = field.marked(stored)
        if loan and loan.value is value:  # As in `note.tags += [...]`.
            self._lend(field, value)

    def text(self, field: Field) -> TextEdit:
        if field.marker is not Text:
            raise field.error("it is no text; declare it as Annotated[str, Text]", self.id)
        self._edit._writable(field.name)
        return _UpgradingTextEdit(self, field)

    def _upgrade(self, name: str, plain: Value) -> None:
        """Make the string a text unchanged: peers that do the same then share its characters."""
        if isinstance(plain, str) and not self._is_text(name):
            self._edit[name] = Text(plain)

    def _is_text(self, name: str) -> bool:
        return self._edit._owner(name) == TextBackend.name

    def settle(self) -> None:
        """Take in the changes made to lent values."""
        for name in list(self._loans):
            if loan := self._loan(name):
                self._take_back(loan)

    def _lend(self, field: Field, value: Any) -> None:
        fields = self._edit._fields
        unchanged, stored = field.store(value, self.id), fields.get(field.name, MISSING)
        self._loans[field.name] = _Loan(field, value, unchanged, fields, stored)

    def _loan(self, name: str) -> _Loan | None:
        loan, fields = self._loans.get(name), self._edit._fields
        current = loan and loan.fields is fields and loan.stored is fields.get(name, MISSING)
        return loan if current else None

    def _take_back(self, loan: _Loan) -> None:
        stored = loan.field.store(loan.value, self.id)
        if not same_value(stored, loan.unchanged):
            self._edit[loan.field.name] = stored


class _UpgradingTextEdit(TextEdit):
    """Shows a plain string or a default as the text, and writes nothing before the first splice."""

    __slots__ = ("_declared", "_editor")

    def __init__(self, editor: Editor, field: Field) -> None:
        super().__init__(editor._edit, field.name)
        self._editor = editor
        self._declared = field

    def splice(self, position: int, delete: int, insert: str = "") -> None:
        if not self._editor._is_text(self._field):
            shown = str(self)
            self._edit._try(self._field, TextBackend.preview, shown, (position, delete, insert))
            self._editor._upgrade(self._field, shown)
        super().splice(position, delete, insert)

    def __str__(self) -> str:
        return self._editor.read(self._declared) or ""


class _NestedLinks(LinkField):
    """A model's references may lie at any depth, and beside other values."""

    __slots__ = ()

    def targets(self, fields: Fields | None) -> list[Key]:
        return [] if fields is None else list(_references_in(fields.get(self.field)))

    def _check_kinds(self, edit: Edit) -> None:
        """The model has checked them."""


def _references_in(value: Value) -> Iterator[Key]:
    if type(value) is Ref:
        yield value.collection, value.id
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _references_in(item)


class _Rules(Guarding):
    def __init__(self, core: Core) -> None:
        self._core = core

    def require_references_of(self, model: type[Model], collection: str) -> None:
        """`require_reference` for each reference field, unless the node has a rule for it."""
        for field in model._schema.references:
            rulebook, link = self._rulebook(collection), _NestedLinks(collection, field.name)
            if link not in rulebook._references:
                to, *others = field.conversion.targets
                rulebook.add_reference(link, None if others else to, protects=True)


def enter(tx: Transaction, model: type[Model]) -> str:
    """The model's collection. From now on, the node keeps the model's references whole."""
    collection = prepared(model)
    if model._schema.references:
        _Rules(tx._core).require_references_of(model, collection)
    return collection


def instance_over(tx: Transaction, model: type[M], edit: Edit) -> M:
    editors = tx._editors = tx._editors or {}
    key = edit._read.key
    if key not in editors:
        editors[key] = Editor(edit)
    return model._over(editors[key])


def create(tx: Transaction, instance: M, fields: object, id: str | None) -> M:
    model = type(instance)
    if not isinstance(instance, Model):
        raise ValidationError(
            f"a collection must be a string, not {model.__name__}; "
            "for a model, pass an instance, as in tx.create(Note(...))"
        )
    if fields is not None:
        raise ValidationError(f"a {model.__name__} has its own fields; pass the id as id=...")
    values = {}
    for name, field in model._schema.fields.items():
        values[name] = field.marked(field.store(getattr(instance, name)))
    return instance_over(tx, model, tx.create(enter(tx, model), values, id))
