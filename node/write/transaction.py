"""Optimistic transactions over any number of entities.

A transaction holds no lock and changes nothing until it commits. Each entity is read once, when it
is first touched, and its event is parented on the head that was read.
"""

from collections.abc import Mapping
from time import monotonic
from types import TracebackType
from typing import TYPE_CHECKING, Final, Self, overload

from ...backends.counter import CounterBackend, take_carry
from ...proto.errors import (
    AlreadyExistsError,
    ClosedError,
    NotFoundError,
    TransactionTimeoutError,
    ValidationError,
)
from ...proto.event import Event, check_transaction, make_event
from ...proto.ids import Clock, Key, describe
from ...proto.values import Id, Value, key_of
from ..models.model import M, Model
from ..runtime.core import Core
from .edit import Edit

if TYPE_CHECKING:
    from ..models.editing import Editor

DEFAULT_TIMEOUT: Final = 60.0
_COUNTER: Final = CounterBackend.name


class Transaction:
    """Made by `Node.begin`. As a context manager it commits on exit, or rolls back on an error.

    One transaction belongs to one thread at a time.
    """

    __slots__ = (
        "__weakref__",
        "_committed",
        "_core",
        "_deadline",
        "_editors",
        "_edits",
        "_events",
        "_journal",
        "_notes",
        "_open",
        "_timeout",
    )

    def __init__(self, core: Core, timeout: float | None) -> None:
        self._core = core
        self._timeout = timeout
        self._deadline = None if timeout is None else monotonic() + timeout
        self._edits: dict[Key, Edit] = {}
        self._editors: dict[Key, Editor] | None = None
        """The typed side of each edit that was reached through a model."""
        self._events: list[Event] = []
        self._open = True
        self._committed = False
        self._journal: list[Edit] | None = None
        """Once a tree follows this transaction: each edit, every time that it is touched."""
        self._notes: set[Key] | None = None
        """The entities that a tree has deleted together with their subtrees."""

    @property
    def events(self) -> list[Event]:
        """What the commit stored: an event for each entity that changed. Empty before that."""
        return self._events.copy()

    @overload
    def create(
        self, collection: str, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Edit: ...
    @overload
    def create(self, collection: M, *, id: str | None = None) -> M: ...
    def create(
        self, collection: str | M, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Edit | M:
        """Add an entity. Without an `id` it gets a unique one that sorts by time.

        An instance of a `Model` stands for both the collection and the fields.
        """
        if not isinstance(collection, str):
            from ..models.editing import create

            return create(self, collection, fields, id)
        if fields is not None and not isinstance(fields, Mapping):
            raise ValidationError(f"the fields must be a mapping, not {type(fields).__name__}")
        edit = self._touch(collection, self._core.writer.next_entity_id() if id is None else id)
        if edit._life % 2:
            raise AlreadyExistsError(f"{describe(edit._read.key)} exists already; edit it instead")
        edit._restart(exists=True)
        try:
            edit._fill(fields or {})
        except BaseException:
            edit._restart(exists=False)
            raise
        return edit

    @overload
    def get(self, collection: str, id: Id) -> Edit | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: str | type[M], id: Id) -> Edit | M | None:
        """Like `edit`, but `None` if the entity does not exist."""
        if not isinstance(collection, str):
            from ..models.editing import enter, instance_over

            found = self.get(enter(self, collection), id)
            return None if found is None else instance_over(self, collection, found)
        edit = self._touch(collection, id)
        return edit if edit._life % 2 else None

    @overload
    def edit(self, collection: str, id: Id) -> Edit: ...
    @overload
    def edit(self, collection: type[M], id: Id) -> M: ...
    def edit(self, collection: str | type[M], id: Id) -> Edit | M:
        """The entity as a mutable mapping or model, with this transaction's changes so far."""
        if not isinstance(collection, str):
            from ..models.editing import enter, instance_over

            return instance_over(self, collection, self.edit(enter(self, collection), id))
        edit = self._touch(collection, id)
        if not edit._life % 2:
            raise NotFoundError(f"{describe(edit._read.key)} does not exist")
        return edit

    def delete(self, collection: str | type[Model], id: Id) -> None:
        """Delete the entity everywhere. Its history stays."""
        if not isinstance(collection, str):
            from ..models.editing import enter

            collection = enter(self, collection)
        self.edit(collection, id)._restart(exists=False)

    def _touch(self, collection: str, id: Id) -> Edit:
        self._check_open()
        key = key_of(collection, id)
        edit = self._edits.get(key)
        if edit is None:
            replica = self._core.replica
            record, state = replica.states.current(replica.storage, key)
            edit = self._edits[key] = Edit(record, state, replica.registry)
        if self._journal is not None:
            self._journal.append(edit)
        return edit

    def _check_not_doomed(self) -> None:
        """Raise `ConflictError` if a local commit has overtaken anything that this one has read.

        Entities are read one at a time, so the loser of a race can see the winner's other writes,
        and fail in a way that no serial order would give.
        """
        self._core.replica.check_reads([edit._read for edit in self._edits.values()])

    def _check_open(self) -> None:
        if self._deadline is not None and monotonic() > self._deadline:
            self._end()
            self._deadline = 0  # Every later use, the exit of a `with` too, hears the same.
            raise TransactionTimeoutError(
                f"the transaction was rolled back after {self._timeout} s; "
                "pass a longer timeout to begin(), or None"
            )
        if not self._open:
            raise ClosedError("the transaction has ended; begin a new one")

    def commit(self) -> None:
        """Store every change, or raise and store none. Either way the transaction ends."""
        self._check_open()
        try:
            if self._editors:
                for editor in self._editors.values():
                    editor.settle()
            changed = [edit for edit in self._edits.values() if edit._is_changed()]
            if changed:
                self._events = self._store(changed)
            self._committed = True
        finally:
            self._end()

    def _store(self, changed: list[Edit]) -> list[Event]:
        reads, events = [edit._read for edit in changed], []
        carries: list[Event] = []
        transaction = self._core.writer.next_transaction(reads)
        time = int(self._core.writer.clock() * 1000)
        for edit in changed:
            read, life = edit._read, edit._life
            parents = read.head or Clock((read.root,))
            operations = edit._operations(transaction[0])
            generation = read.generation + 1
            # An operation has 64 bits and a transaction one event of an entity, so the rest of a
            # counter's change goes first, in transactions of its own that are stored with this one.
            while _COUNTER in operations and (carry := take_carry(operations[_COUNTER])):
                own = self._core.writer.next_transaction([read])
                carries.append(
                    make_event(read.key, parents, generation, life, own, time, {_COUNTER: carry})
                )
                parents, generation = Clock([carries[-1].id]), generation + 1
            events.append(
                make_event(read.key, parents, generation, life, transaction, time, operations)
            )
        if len(events) > 1:
            check_transaction(events)
        if carries:
            events = carries + events
        rule, hold = self._core.rule(self) if self._core.rule else (None, False)
        writes = self._core.replica.commit(reads, events, rule, hold)
        if self._editors:
            for write in writes:
                if editor := self._editors.get(write.after.key):
                    editor.note_commit(write)
        return events

    def rollback(self) -> None:
        """Discard every change. It does nothing once the transaction has ended."""
        self._end()

    def _end(self) -> None:
        self._open = False
        self._deadline = self._journal = self._editors = None
        for edit in self._edits.values():
            edit._open = False
        self._edits = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is not None:
            self._end()
        elif self._open or self._deadline is not None:
            self.commit()
