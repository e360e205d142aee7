"""Unsaved changes over a node. Nothing of them reaches storage before `save`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, overload

from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.ids import Key
from ...proto.values import Id, Value, key_of
from ..derived.memo import Call, Layer, Memo
from ..engine.entity import Entity
from ..models.model import M, Model
from ..query.journal import Journal
from ..query.overlay import Moment
from ..query.pages import cursor_of
from ..query.reads import Reads
from ..query.selector import Row, Selector
from ..runtime.core import Core
from ..storage.storage import Record
from ..write.edit import Edit
from ..write.transaction import Transaction
from .change import DraftEdit
from .saving import save

if TYPE_CHECKING:
    from ..derived.evaluation import Deriver


class _Buffer(Transaction):
    """A transaction that never commits, and whose entities catch up whenever they are touched."""

    __slots__ = ("edits", "layer")

    def __init__(self, core: Core) -> None:
        super().__init__(core, None)
        edits: dict[Key, Any] = {}
        self._edits = edits
        self.edits: dict[Key, DraftEdit] = edits
        self.layer = Layer(self.edits, Journal(), Memo())
        if core.replica.interests is not None:
            core.replica.interests.watch(self)

    def _touch(self, collection: str, id: Id) -> Edit:
        self._core.check_open()
        key, replica = key_of(collection, id), self._core.replica
        record, state = replica.states.current(replica.storage, key)
        if key in self.edits:
            self.settle([key])
            self.edits[key]._refresh(record, state)
        else:
            self.edits[key] = DraftEdit(record, state, replica.registry, self.layer.journal)
        return self.edits[key]

    def settle(self, keys: Iterable[Key]) -> None:
        """Take in the changes made in place to lent lists and dicts, which stay on loan."""
        for key in keys:
            if self._editors and (editor := self._editors.get(key)):
                for loan in filter(None, [editor._loan(name) for name in editor._loans]):
                    editor._take_back(loan)
                    editor._lend(loan.field, loan.value)
            if key in self.edits:
                self.edits[key]._is_changed()

    def forget(self, key: Key) -> None:
        if key in self.edits:
            self.edits.pop(key)._open = False
            self.layer.journal.note([key])
        if self._editors:
            self._editors.pop(key, None)


class Draft(Reads):
    """Made by `Node.draft`. It holds no lock, has no timeout, and needs no closing.

    `get`, `fetch` and derived values show the node as it is now, with the draft's changes on top.
    One draft belongs to one thread at a time.
    """

    def __init__(self, core: Core, deriver: Callable[[], "Deriver"]) -> None:
        self._core = core
        self._deriver = deriver
        self._buffer = _Buffer(core)

    @overload
    def create(
        self, collection: str, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Edit: ...
    @overload
    def create(self, collection: M, *, id: str | None = None) -> M: ...
    def create(
        self, collection: Any, fields: Mapping[str, Value] | None = None, id: str | None = None
    ) -> Any:
        """Like `Transaction.create`."""
        return self._buffer.create(collection, fields, id)

    @overload
    def edit(self, collection: str, id: Id) -> Edit: ...
    @overload
    def edit(self, collection: type[M], id: Id) -> M: ...
    def edit(self, collection: Any, id: Id) -> Any:
        """Like `Transaction.edit`. What it returns takes in others' changes only at these calls."""
        return self._buffer.edit(collection, id)

    def delete(self, collection: str | type[Model], id: Id) -> None:
        """Like `Transaction.delete`."""
        self._buffer.delete(collection, id)

    @property
    def dirty(self) -> bool:
        """Whether there is anything to save."""
        return any(edit._is_unsaved() for edit in self._settled().edits.values())

    def save(self) -> list[Event]:
        """Store all changes as one transaction, merged with whatever has come meanwhile.

        Returns the events and leaves the draft empty. If it raises, nothing is stored and the
        draft is as it was: `NotFoundError` means that an entity which it edits has been deleted.
        """
        self._core.check_open()
        events = save(self._core, self._settled().edits, self._buffer._editors)
        self.discard()
        return events

    @overload
    def discard(self) -> None: ...
    @overload
    def discard(self, collection: str | type[Model], id: Id) -> None: ...
    def discard(self, collection: str | type[Model] | None = None, id: Id | None = None) -> None:
        """Drop all changes, or those to one entity. The draft can be used again."""
        if collection is None and id is None:
            self._buffer.rollback()
            self._buffer = _Buffer(self._core)
        elif collection is None or id is None:
            raise ValidationError("discard takes a collection and an id, or neither")
        else:
            self._buffer.forget(key_of(collection, id))

    def _settled(self) -> Layer:
        self._buffer.settle(self._buffer.edits)
        return self._buffer.layer

    @contextmanager
    def _moment(self) -> Iterator[Moment]:
        self._core.check_open()
        replica = self._core.replica
        with replica.storage.snapshot() as reader:
            yield Moment(reader, replica.states, self._buffer.edits)

    def _record(self, key: Key) -> Record:
        self._buffer.settle([key])
        with self._moment() as moment:
            return moment.record(key)

    def _rows(
        self, selector: Selector, position: Sequence[bytes] | None, after: Entity | str | None
    ) -> list[Row]:
        from ..sync.light.asking import following

        self._settled()
        asking: AbstractContextManager[None] = nullcontext()
        if (interests := self._core.replica.interests) is not None:
            asking = following(interests, selector, cursor_of(selector, after))
        with asking, self._moment() as moment:
            return moment.select(selector, position)

    def _derive(self, call: Call) -> Any:
        return self._deriver().derive(call, self._settled())
