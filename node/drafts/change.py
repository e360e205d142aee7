"""An entity inside a draft: edits that can be moved onto a later state of it.

Registers and increments mean the same on any state. A splice does not, so each text keeps the state
that its positions refer to. Its operation names characters, which every later state still has.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, Final, Self

from ...backends.counter import CounterBackend, clamped
from ...backends.text.backend import TextBackend
from ...proto.errors import ClosedError, NotFoundError
from ...proto.ids import describe
from ...proto.values import Value, copy_value, plain, same_value
from ..engine.state import EMPTY_STATE, LWW, UNSET, EntityState, Registry
from ..query.journal import Journal
from ..storage.storage import Record
from ..write.edit import Edit, TextEdit

_MOVABLE: Final = (LWW, UNSET, CounterBackend.name)


class DraftEdit(Edit):
    __slots__ = ("_anchors", "_creates", "_deletes", "_journal")

    def __init__(
        self, read: Record, state: EntityState, registry: Registry, journal: Journal
    ) -> None:
        super().__init__(read, state, registry)
        self._journal = journal
        self._creates = self._deletes = False
        self._anchors: dict[str, tuple[Sequence[Any], EntityState]] = {}
        """For a field whose edits were begun on a state before `_base`: those, and that state."""

    def text(self, field: str) -> TextEdit:
        """The text in `field`. It is held still from now on, so that positions stay right."""
        text = super().text(field)
        if field in self._fields:
            self._edits.setdefault(plain(field), (TextBackend.name, []))
        return text

    def _writable(self, field: str) -> str:
        if not self._open:
            raise ClosedError("the draft was saved or discarded; call its edit() again")
        if not self._life % 2:
            raise NotFoundError(f"{describe(self._read.key)} was deleted")
        self._journal.note([self._read.key])  # Every write comes through here first.
        return super()._writable(field)

    def _restart(self, exists: bool) -> None:
        super()._restart(exists)
        self._creates = exists
        self._deletes |= not exists and self._read.exists
        self._journal.note([self._read.key])

    def _has_a_say(self) -> bool:
        """Whether the draft may show something else than what is stored."""
        return bool(self._edits) or self._creates or self._deletes

    def _is_unsaved(self) -> bool:
        written = any(name == UNSET or edits for name, edits in self._edits.values())
        return written or self._creates or self._deletes

    def _anchor(self, field: str) -> EntityState:
        edits, state = self._anchors.get(field, ((), EMPTY_STATE))
        return state if edits is self._edits[field][1] else self._base

    def _is_behind(self) -> bool:
        """Whether an operation is to be made on a backend that has moved on since."""
        return any(
            self._anchor(field).backends.get(name) is not self._base.backends.get(name)
            for field, (name, _) in self._edits.items()
            if name not in _MOVABLE
        )

    def _encode(self, name: str, field: str, edits: list[Any], writer: bytes) -> Value:
        return Edit(self._read, self._anchor(field), self._registry)._encode(
            name, field, edits, writer
        )

    def _onto(self, record: Record, state: EntityState) -> Self | None:
        """A copy with these edits on `state`; `None` if what they edit has been deleted."""
        moved = copy(self)
        moved._lent, moved._edits = {}, self._edits.copy()
        if record.head == self._read.head:
            moved._read = record
            return moved
        moved._read, moved._life, moved._base = record, record.life, state
        if self._deletes or (self._creates and not record.exists):
            Edit._restart(moved, exists=self._creates)
            moved._edits = self._edits.copy()
        elif not self._creates and record.life != self._life:
            if self._is_unsaved():
                return None
            moved._edits = {}
        moved._fields, moved._anchors = dict(moved._base.fields), {}
        for field, (name, edits) in moved._edits.items():
            if name == UNSET:
                moved._fields.pop(field, None)
            elif name == CounterBackend.name:
                moved._fields[field] = clamped(sum(moved._counter(field)))
            else:
                moved._fields[field] = self._fields[field]
                if name != LWW:
                    moved._anchors[field] = (edits, self._anchor(field))
        return moved

    def _refresh(self, record: Record, state: EntityState) -> None:
        """Move onto `state` in place, unless what the edits are for has been deleted."""
        if record.head == self._read.head or (moved := self._onto(record, state)) is None:
            return
        self._read, self._life, self._base = moved._read, moved._life, moved._base
        self._edits, self._anchors = moved._edits, moved._anchors
        if record.exists and not self._deletes:
            self._creates = False  # Someone else has created it too, so these are edits of theirs.
        # A model's lent list counts for as long as this dict and the field's value are the same.
        for field in self._fields.keys() - moved._fields.keys():
            del self._fields[field]
        for field, value in moved._fields.items():
            if field not in self._fields or not same_value(value, self._fields[field]):
                self._fields[field] = value
        self._journal.note([record.key])
        # A lent list that kept its old items would count as an edit, and undo the newer ones.
        for field, lent in list(self._lent.items()):
            value = self._fields.get(field)
            if same_value(value, lent):
                continue
            if type(value) is list and type(lent) is list:
                lent[:] = copy_value(value)
            elif type(value) is dict and type(lent) is dict:
                lent.clear()
                lent.update(copy_value(value))
            else:
                del self._lent[field]
