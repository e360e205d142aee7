"""A live Yrs document: the only code that touches pycrdt.

A `Document` changes in place and cannot roll back, so it has one user at a time and is thrown
away once any method has raised. It may move between threads: pycrdt's transactions and
subscriptions may not, and none outlives the call that made it.

It uses pycrdt's compiled classes directly. The Python wrappers around them cost more than the
edit does, and keep subscriptions in reference cycles, which any thread may come to collect.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from ..proto.errors import ValidationError
from .text_edits import Edit
from .yrs_ledger import Ledger
from .yrs_typing import Typing
from .yrs_update import EMPTY_UPDATE, ROOT, parse, seed

Operation: TypeAlias = tuple[str, bytes]
"""An initial text ("" for none), and an update."""

Base: TypeAlias = tuple[bytes, bytes]
"""A whole document as one update, and its ledger."""

T = TypeVar("T")


class Document:
    """One text field with its history, which writes under the id `client`."""

    __slots__ = ("_cursor", "_doc", "_ledger", "_root", "_typing", "client", "text")

    def __init__(self, client: int, base: Base | None) -> None:
        from pycrdt._pycrdt import Doc

        self.client = client
        self.text: str | None = None
        """The content, if it is known without asking Yrs."""
        self._cursor = (0, 0)
        self._typing: Typing | None = None
        self._ledger = Ledger(base[1] if base else b"")
        self._doc = Doc(client, False, "")
        self._root = self._transact(self._doc.get_or_insert_text, ROOT)
        if base:
            self._transact(self._doc.apply_update, base[0])

    def read(self) -> str:
        if self.text is None:
            self.text, self._cursor = self._transact(self._root.get_string), (0, 0)
        return self.text

    def base(self) -> Base:
        return self._transact(self._doc.get_update, b"\0"), self._ledger.dump()

    def apply(self, operation: Operation, client: int | None = None) -> None:
        """Check an operation and apply it. It may insert only under `client`, if that is given."""
        initial, update = operation
        if initial:
            digest, planting = seed(initial)
            if self._ledger.is_new_seed(digest):
                self.apply(("", planting))
        parsed = parse(update)
        if parsed[2] and client is not None and parsed[0] != client:
            raise ValidationError("the text update inserts under another writer's client id")
        self._ledger.admit(parsed)
        self.text = self._typing = None
        self._transact(self._doc.apply_update, update)

    def edit(self, edits: Sequence[Edit]) -> bytes:
        """Make edits that are within bounds, and return them as one update."""
        text = self.read()
        if self._typing and len(edits) == 1 and (typed := self._typing.take(edits[0])):
            position, count, insertion = edits[0]
            self._ledger.admit(typed[1])
            self._transact(self._doc.apply_update, typed[0])
            self.text = f"{text[:position]}{insertion}{text[position + count :]}"
            return typed[0]
        updates: list[bytes] = []
        self._typing = None
        # `get_update` would repeat every deletion ever made; an observer sees only the new ones.
        subscription = self._doc.observe(lambda event: updates.append(event.update))
        try:
            self.text = self._transact(self._splice, text, edits)
        finally:
            subscription.drop()
            del subscription  # A traceback could carry it to another thread.
        if not updates:
            return EMPTY_UPDATE
        parsed = parse(updates[0])
        self._ledger.admit(parsed)
        if edits[-1][2]:
            self._typing = Typing(edits[-1], parsed)
        return updates[0]

    def _splice(self, transaction: Any, text: str, edits: Iterable[Edit]) -> str:
        try:
            for position, count, insertion in edits:
                # Yrs counts UTF-8 bytes. Measuring from the last edit keeps typing cheap.
                offset, size = position, count
                if not text.isascii():
                    known, offset = self._cursor
                    if position >= known:
                        offset += len(text[known:position].encode())
                    else:
                        offset -= len(text[position:known].encode())
                    size = len(text[position : position + count].encode())
                self._cursor = (position, offset)
                if count:
                    self._root.remove_range(transaction, offset, size)
                if insertion:
                    self._root.insert(transaction, offset, insertion)
                text = f"{text[:position]}{insertion}{text[position + count :]}"
        finally:
            del transaction
        return text

    def _transact(self, action: Callable[..., T], *arguments: Any) -> T:
        transaction = self._doc.create_transaction()
        try:
            try:
                result = action(transaction, *arguments)
                transaction.commit()
            finally:
                transaction.drop()
        except BaseException as error:
            # A Rust panic is no `Exception`, and its class cannot be imported.
            if isinstance(error, ValueError) or type(error).__name__ == "PanicException":
                raise ValidationError(f"Yrs refused the text update: {error}") from None
            raise
        finally:
            del transaction
        return result
