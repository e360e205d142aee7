"""Edits to plain strings: checking one, and finding those that turn one string into another."""

from collections.abc import Callable
from typing import Any, Final, TypeAlias

from ...proto.errors import ValidationError
from ...proto.values import normalise, plain
from .graphemes import boundaries, boundary_before

Edit: TypeAlias = tuple[int, int, str]
"""A position, a count of characters to delete there, and the text to insert."""

_LONGEST_ANCHOR: Final = 32
# Unrelated strings share shorter stretches by chance, and keeping those would shred a rewrite.
_SHORTEST_ANCHOR: Final = 4
_PROBES: Final = (4, 2, 6, 3, 5, 1, 7, 0, 8)
"""Where to look for an anchor, in eighths of the stretch."""
_EFFORT: Final = 64
"""How many times `splices` may scan its input before it settles for coarser edits."""


def check_edit(edit: Any, length: int) -> Edit:
    """The edit with plain values in it. Refuses one that does not fit `length` characters."""
    if type(edit) is not tuple or len(edit) != 3:
        raise ValidationError("a text edit is a position, a delete count and an insertion")
    position, count, insertion = edit
    if not (type(position) is type(count) is int and type(insertion) is str):
        position, count, insertion = map(plain, edit)
    if type(position) is not int or type(count) is not int:
        kinds = f"{type(position).__name__} and {type(count).__name__}"
        raise ValidationError(f"a position and a delete count must be integers, not {kinds}")
    if not isinstance(insertion, str):
        raise ValidationError(f"text must be a string, not {type(insertion).__name__}")
    if not insertion.isascii():
        insertion = normalise(insertion)
    if not 0 <= position <= length:
        raise ValidationError(f"position {position} is outside a text of {length} characters")
    if not 0 <= count <= length - position:
        raise ValidationError(
            f"cannot delete {count} characters at position {position} of a text of {length}"
        )
    return position, count, insertion


def splices(old: str, new: str) -> list[Edit]:
    """Small edits that, made in order, turn `old` into `new`. Equal strings need none.

    What both strings share is left alone, so that concurrent edits to it keep their place. Each
    differing stretch is cut in two at an anchor, a piece of text found on both sides, until none
    has one or the effort is spent. The time is linear, and the edits are not always the fewest.

    Every cut is between grapheme clusters in both strings. Otherwise the halves of two concurrent
    changes to one cluster, such as a flag, would merge into a character that nobody wrote.
    """
    if not isinstance(new, str):
        raise ValidationError(f"text must be a string, not {type(new).__name__}")
    edits: list[Edit] = []
    effort = _EFFORT * (len(old) + len(new) + 1024)
    stack = [(0, old, new)]
    while stack:
        position, old, new = stack.pop()
        head, tail = _shared_ends(old, new)
        position += head
        old, new = old[head : len(old) - tail], new[head : len(new) - tail]
        cut, spent = _anchor(old, new, effort)
        effort -= spent
        if cut:
            stack.append((position + cut[1], old[cut[0] :], new[cut[1] :]))
            stack.append((position, old[: cut[0]], new[: cut[1]]))
        elif old or new:
            edits.append((position, len(old), new))
    return edits


def _shared_ends(old: str, new: str) -> tuple[int, int]:
    """The lengths of the whole clusters that both strings start with, and end with."""
    m, n = len(old), len(new)
    head = _agreement(min(m, n), lambda a, b: old[a:b] == new[a:b])
    head = min(boundary_before(old, head), boundary_before(new, head))
    tail = _agreement(min(m, n) - head, lambda a, b: old[m - b : m - a] == new[n - b : n - a])
    # What precedes the tail decides how it starts to divide, so the two may agree only later.
    in_old, in_new = boundaries(old, m - tail), boundaries(new, n - tail)
    old_tail, new_tail = m - next(in_old), n - next(in_new)
    while old_tail != new_tail or old_tail > tail:
        if old_tail >= new_tail:
            old_tail = m - next(in_old)
        else:
            new_tail = n - next(in_new)
    return head, old_tail


def _agreement(high: int, agree: Callable[[int, int], bool]) -> int:
    """The longest agreeing length up to `high`, by bisection, so that C does the comparing."""
    low = 0
    while low < high:
        middle = (low + high + 1) // 2
        if agree(low, middle):
            low = middle
        else:
            high = middle - 1
    return low


def _anchor(old: str, new: str, effort: int) -> tuple[tuple[int, int] | None, int]:
    """Where one run of whole clusters starts in each string, if any does, and the effort spent."""
    spent = 0
    shorter = min(len(old), len(new))
    size = min(_LONGEST_ANCHOR, shorter)
    while size >= max(_SHORTEST_ANCHOR, min(shorter, 256) // 32):
        for eighth in _PROBES:
            if spent >= effort:
                return None, spent
            spent += len(new)
            start = (len(old) - size) * eighth // 8
            at = boundary_before(old, start)
            piece = old[at : next(b for b in boundaries(old, start + size) if b >= start + size)]
            expected = (len(new) - size) * eighth // 8
            places = (new.find(piece, expected), new.rfind(piece, 0, expected + len(piece)))
            for _, place in sorted([(abs(p - expected), p) for p in places if p >= 0]):
                if all(boundary_before(new, end) == end for end in (place, place + len(piece))):
                    return (at, place), spent
        size = max(size // 2, _SHORTEST_ANCHOR) if size > _SHORTEST_ANCHOR else 0
    return None, spent
