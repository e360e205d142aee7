"""`Transaction`: optimistic writes to any number of entities, as a program sees them."""

from collections.abc import Mapping
from typing import Any, Final, Self, overload

from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.values import Id, Value
from .adapter import Adapted, Collection, M, adapter_of
from .change import Change
from .changeset import ChangeSet
from .edit import Edit

DEFAULT_TIMEOUT: Final = 60.0


class Writes:
    """The base of transactions and drafts."""

    __slots__ = ("__weakref__", "_changes", "_edits")

    def __init__(self, changes: ChangeSet) -> None:
        self._changes = changes
        self._edits: dict[Change, Edit] = {}

    @overload
    def create(
        self, collection: str, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Edit: ...
    @overload
    def create(self, collection: M, *, id: str | None = None) -> M: ...
    def create(
        self, collection: str | M, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Any:
        """Add an entity. Without an `id` it gets a unique one that sorts by time.

        An instance of a `Model` stands for both the collection and the fields.
        """
        if isinstance(collection, str):
            return self._present(collection, self._changes.create(collection, fields, id))
        kind = type(collection)
        if not isinstance(collection, Adapted):
            raise ValidationError(
                f"a collection must be a string, not {kind.__name__}; "
                "for a model, pass an instance, as in tx.create(Note(...))"
            )
        if fields is not None:
            raise ValidationError(f"a {kind.__name__} has its own fields; pass the id as id=...")
        fields = adapter_of(kind).fields_of(collection)
        return self._present(kind, self._changes.create(self._name(kind), fields, id))

    @overload
    def edit(self, collection: str, id: Id) -> Edit: ...
    @overload
    def edit(self, collection: type[M], id: Id) -> M: ...
    def edit(self, collection: Collection, id: Id) -> Any:
        """The entity as a mutable mapping or model, with the changes made so far."""
        if type(collection) is str:  # The commonest call, without the two steps for a model.
            change = self._changes.existing(collection, id)
            return self._edits.setdefault(change, Edit(change))
        return self._present(collection, self._changes.existing(self._name(collection), id))

    def delete(self, collection: Collection, id: Id) -> None:
        """Delete the entity everywhere. Its history stays."""
        self._changes.existing(self._name(collection), id).restart(exists=False)

    def _name(self, collection: Collection) -> str:
        if isinstance(collection, str):
            return collection
        return adapter_of(collection).prepare(self._changes)

    def _present(self, collection: Collection, change: Change) -> Any:
        if not isinstance(collection, str):
            return collection.__adapter__.over_change(self._changes, change)
        return self._edits.setdefault(change, Edit(change))


class Transaction(Writes):
    """Made by `Node.begin`. As a context manager it commits on exit, or rolls back on an error.

    One transaction belongs to one thread at a time.
    """

    __slots__ = ()

    @property
    def events(self) -> list[Event]:
        """What the commit stored: an event for each entity that changed. Empty before that."""
        return list(self._changes.events or ())

    @overload
    def get(self, collection: str, id: Id) -> Edit | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: Collection, id: Id) -> Any:
        """Like `edit`, but `None` if the entity does not exist."""
        change = self._changes.touch(self._name(collection), id)
        return self._present(collection, change) if change.exists else None

    def commit(self) -> None:
        """Store every change, or raise and store none. Either way the transaction ends."""
        self._edits = {}
        self._changes.commit()

    def rollback(self) -> None:
        """Discard every change. It does nothing once the transaction has ended."""
        self._edits = {}
        self._changes.end()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: object) -> None:
        if kind is not None:
            self.rollback()
        elif self._changes.is_open or self._changes.has_timed_out:
            self.commit()


def changes_of(tx: Transaction) -> ChangeSet:
    return tx._changes  # noqa: SLF001 (an attribute would be a public name)
