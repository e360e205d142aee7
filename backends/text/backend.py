"""How texts merge.

A state holds only immutable things: each field's string, and the updates that rebuild its Yrs
document. Live documents are a cache. One moves from a state to its successor, and a state that
finds none in the pool builds its own, so no failure or race can change what a state holds.
"""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, Final, Self, TypeAlias

from ...proto.errors import ValidationError, VersionError
from ...proto.event import Event
from ...proto.limits import KIB, MIB
from ...proto.packing import pack, unpack, unpack_trusted
from ...proto.ready import ReadySet
from ...proto.values import Value
from .edits import Edit, check_edit
from .pool import DocumentPool
from .yrs_document import Base, Document, Operation
from .yrs_update import EMPTY_UPDATE, parse, writer_client

_STATE_VERSION: Final = 1

# Replaying an operation takes about as long as loading this many bytes of a base.
_OPERATION_WEIGHT: Final = 512
_SHORT_TAIL: Final = 2 * KIB
_MOST_LEASED: Final = 1000

_pool = DocumentPool(64 * MIB)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)  # Another thread may have been using it.

_Tail: TypeAlias = "tuple[Operation, _Tail] | None"


class _History:
    """A field's base, and the operations since, newest first. It never changes.

    Successors share the tail's cells, and nothing points from an old history to a newer one.
    """

    __slots__ = ("__weakref__", "base", "base_weight", "key", "tail", "tail_weight", "weight")

    def __init__(self, base: Base | None = None, tail: _Tail = None, tail_weight: int = 0) -> None:
        self.base = base
        self.tail = tail
        self.tail_weight = tail_weight
        self.base_weight = len(base[0]) + len(base[1]) if base else 0
        self.weight = 16 * KIB + 8 * self.base_weight + 4 * tail_weight
        """A rough figure for the memory of the live document, in bytes."""
        self.key = _pool.key_for(self)

    def extended(self, operations: Sequence[Operation]) -> "_History":
        tail, weight = self.tail, self.tail_weight
        for operation in operations:
            tail = (operation, tail)
            weight += len(operation[0]) + len(operation[1]) + _OPERATION_WEIGHT
        return _History(self.base, tail, weight)

    def operations(self) -> list[Operation]:
        operations, tail = [], self.tail
        while tail:
            operation, tail = tail
            operations.append(operation)
        return operations[::-1]

    def lease(self, client: int | None = None) -> Document:
        """A document in this state for the caller alone, which can write as `client` if given."""
        document = _pool.take(self.key)
        if document is None or client not in (None, document.client):
            document = Document(client or 0, self.base)
            for operation in self.operations():
                document.apply(operation)
        return document


_NO_HISTORY: Final = _History()


class TextBackend:
    """Texts. An operation is a Yrs update, or an initial text and an update."""

    __slots__ = ("_histories", "values")
    name: ClassVar[str] = "text"

    def __init__(
        self, values: dict[str, str] | None = None, histories: dict[str, _History] | None = None
    ) -> None:
        self.values = values or {}
        self._histories = histories or {}

    def begin(self) -> "TextTransaction":
        return TextTransaction(self.values, self._histories)

    def dump(self) -> bytes:
        fields = {
            field: (self.values[field], history.base, history.operations())
            for field, history in self._histories.items()
        }
        return pack((_STATE_VERSION, fields))

    @classmethod
    def load(cls, data: bytes) -> Self:
        version, fields = unpack_trusted(data)[:2]
        if version != _STATE_VERSION:
            raise VersionError(
                f"the stored text has format version {version}, and this release reads version "
                f"{_STATE_VERSION}; upgrade Anabranch"
            )
        values, histories = {}, {}
        for field, (text, base, operations) in fields.items():
            values[field] = text
            history = _History(base and tuple(base))
            histories[field] = history.extended(list(map(tuple, operations)))
        return cls(values, histories)

    @classmethod
    def adopt(cls, data: bytes) -> Self:
        """`load` for a peer's dump. Every document is checked, built and read."""
        from .yrs_snapshot import checked_base

        version, fields = unpack(data)
        if version != _STATE_VERSION:
            raise ValidationError(f"the text has format version {version!r:.20}")
        values, histories = {}, {}
        for field, (_, base, tail) in fields.items():
            operations = [
                _unwrap([initial, update] if initial else update) for initial, update in tail
            ]
            history = _History(checked_base(*base) if base else None).extended(operations)
            if (
                not base
                and len(operations) <= 1
                and all(op[1] == EMPTY_UPDATE for op in operations)
            ):
                values[field] = "".join(initial for initial, _ in operations)
            else:
                values[field] = history.lease().read()
            histories[field] = history
        return cls(values, histories)

    @classmethod
    def check(cls, operation: Value) -> None:
        parse(_unwrap(operation)[1])

    @classmethod
    def preview(cls, value: Value, edit: Any) -> Value:
        text = value or ""
        position, count, insertion = check_edit(edit, len(text))
        return f"{text[:position]}{insertion}{text[position + count :]}"

    def encode(self, field: str, edits: Sequence[Any], writer: bytes) -> Value:
        length, checked = len(self.values.get(field, "")), []
        for edit in edits:
            checked.append(check_edit(edit, length))
            length += len(edit[2]) - edit[1]
        return self.encode_checked(field, checked, writer)

    def encode_checked(self, field: str, checked: list[Edit], writer: bytes) -> Value:
        history = self._histories.get(field, _NO_HISTORY)
        initial, update = "", EMPTY_UPDATE
        if history is _NO_HISTORY and checked:
            initial, checked = checked[0][2], checked[1:]
        if checked:
            client = writer_client(writer)
            document = history.lease(client)
            if initial:
                document.apply((initial, EMPTY_UPDATE))
            update = document.edit(checked)
            # The document is now one operation ahead, and only that operation can claim it.
            key = history.key
            if initial or update != EMPTY_UPDATE:
                key = (key, client, (initial, update))
            _pool.put(key, document, history.weight + 4 * (len(initial) + len(update)))
        return [initial, update] if initial else update


def _unwrap(operation: Value) -> Operation:
    if type(operation) is bytes:
        return "", operation
    if type(operation) is list and len(operation) == 2:
        initial, update = operation
        if type(initial) is str and initial and type(update) is bytes:
            return initial, update
    raise ValidationError("a text operation is an update, or an initial text and an update")


class TextTransaction:
    """The fields changed so far, each with a leased document and the operations it has taken."""

    __slots__ = ("_changes", "_histories", "_values")

    def __init__(self, values: dict[str, str], histories: dict[str, _History]) -> None:
        self._values = values.copy()
        self._histories = histories.copy()
        self._changes: dict[str, tuple[Document, list[Operation]]] = {}

    def apply_ready_set(self, ready: ReadySet[Event]) -> None:
        for event in ready.concurrency:
            if fields := event.operations.get("text"):
                client = writer_client(event.transaction[0])
                for field, operation in fields.items():
                    self._apply(field, _unwrap(operation), client)

    def _apply(self, field: str, operation: Operation, client: int) -> None:
        # The change is out of the table while it is at risk, so a failure discards its document.
        if change := self._changes.pop(field, None):
            change[0].apply(operation, client)
            change[1].append(operation)
            self._changes[field] = change
            return
        history = self._histories.get(field, _NO_HISTORY)
        initial, update = operation
        if update == EMPTY_UPDATE and history is _NO_HISTORY:
            # Alone in a document, an initial text reads as itself, so Yrs is not needed yet.
            self._values[field] = initial
            self._histories[field] = history.extended([operation] if initial else [])
        elif initial or update != EMPTY_UPDATE:
            # `encode` may have left the very document that applying the operation would give.
            document = _pool.take((history.key, client, operation))
            if document is None:
                document = history.lease()
                document.apply(operation, client)
            self._changes[field] = (document, [operation])
            if len(self._changes) > _MOST_LEASED:
                self._settle()

    def commit(self) -> TextBackend:
        self._settle()
        return TextBackend(self._values, self._histories)

    def _settle(self) -> None:
        """Record the changes, and return their documents to the pool, which is bounded."""
        while self._changes:
            field, (document, operations) = self._changes.popitem()
            history = self._histories.get(field, _NO_HISTORY).extended(operations)
            # A new base costs its size, and waits for a tail as heavy: constant for each edit.
            if history.tail_weight > _SHORT_TAIL + history.base_weight:
                history = _History(document.base())
            self._values[field] = document.read()
            self._histories[field] = history
            _pool.put(history.key, document, history.weight)

    def rollback(self) -> None:
        self._values, self._histories, self._changes = {}, {}, {}
