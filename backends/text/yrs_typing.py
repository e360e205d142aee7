"""A caret whose neighbours are known by id, so that edits at it are written without asking Yrs.

Yrs finds a position by walking the whole document, deleted text included, but finds an id at once.
Most edits continue the one before. Each character goes directly after the one to its left, so when
it is rubbed out, the caret's neighbours are its origin and itself.
Any other change to the document ends the run.
"""

from typing import Final

from ...proto.errors import LimitError
from .edits import Edit
from .yrs_update import MAX_CLOCK, Id, Update

_REMEMBERED: Final = 64
"""Characters of each insertion that can be rubbed out by id."""


class Typing:
    __slots__ = ("_client", "_clock", "_left", "_position", "_right", "_visible")

    def __init__(self, position: int, mark: Id, right: Id | None) -> None:
        """A caret between this writer's newest unit, `mark`, and the unit that follows it."""
        self._client, self._clock = mark[0], mark[1] + 1
        self._position, self._left, self._right = position, mark, right
        self._visible: list[tuple[Id, int, int]] = []
        """Of each character just before the caret: its origin, its first clock and the next."""

    def take(self, edit: Edit) -> Update | None:
        """The update for an insertion at the caret, or for a backspace; else `None`."""
        position, count, insertion = edit
        if position + count != self._position:
            return None
        if count == 1 and not insertion and self._visible:
            self._left, start, end = self._visible.pop()
            self._position, self._right = position, (self._client, start)
            return (0, 0, [], [(self._client, start, end)])
        return self.insert(insertion) if insertion and not count else None

    def insert(self, text: str) -> Update:
        client, first, length = self._client, self._clock, _units(text)
        if first + length > MAX_CLOCK:
            raise LimitError("this writer has inserted all that one text can take; reopen the node")
        block = (self._left, self._right, length, text)
        self._clock += length
        self._position += len(text)
        if len(self._visible) > 16 * _REMEMBERED:
            self._visible = []
        clock = first
        if len(text) > _REMEMBERED:
            self._visible, text = [], text[-_REMEMBERED:]
            clock = self._clock - _units(text)
            self._left = (client, clock - 1)
        for character in text:
            start, clock = clock, clock + 1 + (character > "\uffff")
            self._visible.append((self._left, start, clock))
            self._left = (client, clock - 1)
        return (client, first, [block], [])


def _units(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2
