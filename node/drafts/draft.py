"""Unsaved changes over a node. Nothing of them reaches storage before `save`."""

from collections.abc import Iterable
from typing import Any, overload

from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.ids import Key
from ...proto.values import Id, key_of
from ..query.overlay import Overlay
from ..query.reads import Follow, Reads
from ..runtime.core import Core
from ..write.adapter import Collection
from ..write.change import Change
from ..write.changeset import ChangeSet
from ..write.transaction import Writes
from .change import DraftChange
from .saving import save


class _Buffer(ChangeSet, Overlay):
    """A change set that never commits, and whose entities catch up whenever they are touched."""

    unsaved: dict[Key, DraftChange]

    def __init__(self, core: Core) -> None:
        ChangeSet.__init__(self, core, None)
        pending: Any = self.pending
        Overlay.__init__(self, core, pending)

    def touch(self, collection: str, id: Id) -> Change:
        self.core.check_open()
        key, replica = key_of(collection, id), self.core.replica
        record, state = replica.states.current(replica.storage, key)
        if key in self.unsaved:
            self.take_back_lent([key])
            self.unsaved[key].refresh(record, state)
        else:
            self.unsaved[key] = DraftChange(record, state, replica, self.journal)
        return self.unsaved[key]

    def take_back_lent(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if key in self.unsaved:
                self.take_back(self.unsaved[key])

    def forget(self, key: Key) -> None:
        if key in self.unsaved:
            self.unsaved.pop(key).is_open = False
            self.journal.note([key])


class Draft(Reads[_Buffer], Writes):
    """Made by `Node.draft`. It holds no lock, has no timeout, and needs no closing.

    `get`, `fetch` and derived values show the node as it is now, with the draft's changes on top.
    What `edit` returns takes in others' changes only when `edit` is called for it again.
    One draft belongs to one thread at a time.
    """

    def __init__(self, core: Core, follow: Follow) -> None:
        core.check_open()
        Reads.__init__(self, _Buffer(core), follow)
        Writes.__init__(self, self._source)

    @property
    def dirty(self) -> bool:
        """Whether there is anything to save."""
        self._source.take_back_lent(self._source.unsaved)
        return any(change.is_unsaved for change in self._source.unsaved.values())

    def save(self) -> list[Event]:
        """Store all changes as one transaction, merged with whatever has come meanwhile.

        Returns the events and leaves the draft empty. If it raises, nothing is stored and the
        draft is as it was: `NotFoundError` means that an entity which it edits has been deleted.
        """
        self._source.core.check_open()
        self._source.take_back_lent(self._source.unsaved)
        events = save(self._source, self._source.unsaved)
        self.discard()
        return events

    @overload
    def discard(self) -> None: ...
    @overload
    def discard(self, collection: Collection, id: Id) -> None: ...
    def discard(self, collection: Collection | None = None, id: Id | None = None) -> None:
        """Drop all changes, or those to one entity. The draft can be used again."""
        if collection is None and id is None:
            self._source.end()
            self._changes = self._source = _Buffer(self._source.core)
        elif collection is None or id is None:
            raise ValidationError("discard takes a collection and an id, or neither")
        else:
            self._source.forget(key_of(collection, id))
        self._edits = {}
