"""A live Yrs document: the only code that touches pycrdt.

A `Document` changes in place and cannot roll back, so it has one user at a time and is thrown
away once any method has raised. It may move between threads: pycrdt's transactions and
subscriptions may not, and none outlives the call that made it.

It uses pycrdt's compiled classes directly. The Python wrappers around them cost more than the
edit does, and keep subscriptions in reference cycles, which any thread may come to collect.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from ...proto.errors import ValidationError
from .edits import Edit
from .yrs_ledger import Ledger
from .yrs_typing import Typing
from .yrs_update import EMPTY_UPDATE, ROOT, Update, encode_update, parse, seed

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
        text, first = self.read(), self._ledger.clock(self.client)
        steps: list[Update] = []
        encoded = EMPTY_UPDATE
        for edit in edits:
            position, count, insertion = edit
            typed = self._typing.take(edit) if self._typing else None
            if typed is None and (count or insertion):
                steps.append(self._seek(text, edit))
                typed = self._typing.insert(insertion) if self._typing else None
            if typed is not None:
                self._ledger.admit(typed)
                self._transact(self._doc.apply_update, encoded := encode_update(typed))
                steps.append(typed)
            text = f"{text[:position]}{insertion}{text[position + count :]}"
        self.text = text
        if len(steps) == 1 and encoded != EMPTY_UPDATE:
            return encoded
        blocks = [block for step in steps for block in step[2]]
        encoded = encode_update(
            (self.client, first, blocks, [span for step in steps for span in step[3]])
        )
        parse(encoded)  # What a commit accepts, every peer must accept.
        return encoded

    def _seek(self, text: str, edit: Edit) -> Update:
        """Have Yrs make the edit's deletion, and if it inserts, put the caret where it does.

        Yrs would insert text after any deleted text at that place, where it ties with whatever a
        peer has typed behind that, and the writers' random ids decide the order. It puts an embed
        before deleted text. So an embed, deleted at once, marks the place and shows its neighbours.
        """
        position, count, insertion = edit
        # Yrs counts UTF-8 bytes. Measuring from the last place keeps that cheap.
        offset, size = position, count
        if not text.isascii():
            known, offset = self._cursor
            if position >= known:
                offset += len(text[known:position].encode())
            else:
                offset -= len(text[position:known].encode())
            size = len(text[position : position + count].encode())
        self._cursor = (position, offset)
        clock = self._ledger.clock(self.client)
        mark = (self.client, clock, clock + 1)

        def change(transaction: Any) -> None:
            try:
                if count:
                    self._root.remove_range(transaction, offset, size)
                if insertion:
                    self._root.insert_embed(transaction, offset, 0)
                    self._doc.apply_update(transaction, encode_update((0, 0, [], [mark])))
            finally:
                del transaction

        updates: list[bytes] = []
        # `get_update` would repeat every deletion ever made; an observer sees only the new ones.
        subscription = self._doc.observe(lambda event: updates.append(event.update))
        try:
            self._transact(change)
        finally:
            subscription.drop()
            del subscription  # A traceback could carry it to another thread.
        update = parse(updates[0])
        self._ledger.admit(update)
        self._typing = (
            Typing(position, (self.client, clock), update[2][0][1]) if insertion else None
        )
        # The mark travels as a block that is deleted already, so it needs no deletion as well.
        trimmed = [(o, s, min(e, clock) if o == self.client else e) for o, s, e in update[3]]
        return (*update[:3], [span for span in trimmed if span[1] < span[2]])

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
