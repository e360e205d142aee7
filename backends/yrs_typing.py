"""Edits at the end of the last insertion, written as updates without asking Yrs.

Yrs finds a position by walking the whole document, deleted text included, but finds an id at once.
Most edits continue the one before, and then the ids are known: the last unit that was inserted and
its right origin are still neighbours, so they are the origins that a walk would have found, or
equal to them but for tombstones. Any other change to the document ends the run.
"""

from typing import Final

from .text_edits import Edit
from .yrs_update import MAX_CLOCK, Id, Update, spell_deletion, spell_insertion

_REMEMBERED: Final = 64
"""Characters of each insertion that can be rubbed out by id."""


class Typing:
    __slots__ = ("_client", "_clock", "_end", "_right", "_visible")

    def __init__(self, edit: Edit, update: Update) -> None:
        """Continue after `edit`, an insertion and the last edit in `update`."""
        self._client, clock, blocks, _ = update
        self._clock = clock + sum([block[2] for block in blocks])
        self._right: Id | None = blocks[-1][1]
        self._end = edit[0] + len(edit[2])
        self._visible: list[tuple[int, int]] = []
        """The first and the next clock of each of the characters just before the end."""
        self._remember(edit[2])

    def take(self, edit: Edit) -> tuple[bytes, Update] | None:
        """The update for an edit that continues the run, spelt and parsed; else `None`."""
        position, count, insertion = edit
        client, clock = self._client, self._clock
        if position + count != self._end:
            return None
        if count == 1 and not insertion and self._visible:
            start, end = self._visible.pop()
            self._end = position
            return spell_deletion(client, start, end), (0, 0, [], [(client, start, end)])
        if count or not insertion or clock + 2 * len(insertion) > MAX_CLOCK:
            return None
        block = ((client, clock - 1), self._right, _units(insertion), insertion)
        self._clock += block[2]
        self._end += len(insertion)
        self._remember(insertion)
        return spell_insertion(client, clock, block), (client, clock, [block], [])

    def _remember(self, insertion: str) -> None:
        if len(insertion) > _REMEMBERED or len(self._visible) > 16 * _REMEMBERED:
            self._visible, insertion = [], insertion[-_REMEMBERED:]
        clock = self._clock - _units(insertion)
        for character in insertion:
            start, clock = clock, clock + 1 + (character > "\uffff")
            self._visible.append((start, clock))


def _units(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2
