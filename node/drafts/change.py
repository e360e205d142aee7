"""An entity inside a draft: a pending change that can be moved onto a later state of it."""

from copy import copy
from typing import Self

from ...backends.field_type import FieldType
from ...proto.errors import ClosedError, NotFoundError
from ...proto.ids import describe
from ...proto.values import copy_value, same_value
from ..engine.replica import Replica
from ..engine.state import UNSET, EntityState
from ..query.journal import Journal
from ..storage.storage import Reader, Record
from ..write.change import Change


class DraftChange(Change):
    __slots__ = ("_journal", "_states", "creates", "deletes")

    def __init__(
        self, read: Record, state: EntityState, replica: Replica, journal: Journal
    ) -> None:
        super().__init__(read, state, replica.registry)
        self._states = replica.states
        self._journal = journal
        self.creates = self.deletes = False

    def open_editor(self, field: str, kind: type[FieldType]) -> str:
        """Also pin the field to its present state, so that the editor's positions stay right."""
        field = super().open_editor(field, kind)
        if field in self.fields:
            self.edits[field] = self.edits_of(field, kind.merged_by)
        return field

    def writable(self, field: str) -> str:
        if not self.is_open:
            raise ClosedError("the draft was saved or discarded; call its edit() again")
        if not self.exists:
            raise NotFoundError(f"{describe(self.read.key)} was deleted")
        self._journal.note([self.read.key])  # Every write comes through here first.
        return super().writable(field)

    def restart(self, exists: bool) -> None:
        super().restart(exists)
        self.creates = exists
        self.deletes |= not exists and self.read.exists
        self._journal.note([self.read.key])

    def written_fields(self) -> list[str]:
        """The fields that have edits, without those that were only pinned."""
        return [field for field, each in self.edits.items() if isinstance(each, str) or each.edits]

    @property
    def is_unsaved(self) -> bool:
        return bool(self.written_fields()) or self.creates or self.deletes

    @property
    def is_behind(self) -> bool:
        """Whether some edits were made on a backend's state that has moved on since."""
        made = [each for each in self.edits.values() if not isinstance(each, str)]
        return any(each.state is not self.base.backends.get(each.backend.name) for each in made)

    def shown_over(self, record: Record, reader: Reader) -> Change | None:
        if not (self.edits or self.creates or self.deletes):
            return None
        if self.read.head == record.head:
            return self
        return self.rebased(record, self._states.of(reader, record)) or self

    def rebased(self, record: Record, state: EntityState) -> Self | None:
        """A copy with these edits on `state`; `None` if what they edit has been deleted."""
        moved = copy(self)
        moved.read, moved.lent, moved.edits = record, {}, self.edits.copy()
        if record.head == self.read.head:
            return moved
        moved.life, moved.exists, moved.base = record.life, record.exists, state
        if self.deletes or (self.creates and not record.exists):
            Change.restart(moved, exists=self.creates)
            moved.edits = self.edits.copy()
        elif not self.creates and record.life != self.life:
            if self.is_unsaved:
                return None
            moved.edits = {}
        moved.fields = dict(moved.base.fields)
        for field, edits in moved.edits.items():
            if edits == UNSET:
                moved.fields.pop(field, None)
            elif isinstance(edits, str):
                moved.fields[field] = self.fields[field]
            else:
                rebased = edits.rebase(moved.base.backends.get(edits.backend.name))
                moved.edits[field], moved.fields[field] = rebased, rebased.value
        return moved

    def refresh(self, record: Record, state: EntityState) -> None:
        """Move onto `state` in place, unless what the edits are for has been deleted."""
        if record.head == self.read.head or (moved := self.rebased(record, state)) is None:
            return
        self.read, self.life, self.exists = moved.read, moved.life, moved.exists
        self.base, self.edits = moved.base, moved.edits
        if record.exists and not self.deletes:
            self.creates = False  # Someone else has created it too, so these are edits of theirs.
        # A model's lent list counts for as long as this dict and the field's value are the same.
        for field in self.fields.keys() - moved.fields.keys():
            del self.fields[field]
        for field, value in moved.fields.items():
            if field not in self.fields or not same_value(value, self.fields[field]):
                self.fields[field] = value
        self._journal.note([record.key])

        # A lent list that kept its old items would count as an edit, and undo the newer ones.
        for field, lent in list(self.lent.items()):
            value = self.fields.get(field)
            if same_value(value, lent):
                continue
            if type(value) is list and type(lent) is list:
                lent[:] = copy_value(value)
            elif type(value) is dict and type(lent) is dict:
                lent.clear()
                lent.update(copy_value(value))
            else:
                del self.lent[field]
