"""Where a string may be cut without splitting what a reader sees as one character.

Those places are the boundaries of Unicode's extended grapheme clusters. Only the text near a
position is read, and `regex` is not imported for a position between two Latin characters.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, Final

_FIRST_COMBINING_MARK: Final = "\u0300"
"""Of the characters below it, only CR and LF join."""


def boundaries(text: str, position: int) -> Iterator[int]:
    """The last boundary at or before `position`, then each later one. Both ends are boundaries."""
    pair = text[position - 1 : position + 1]
    if position not in (0, len(text)) and (max(pair) >= _FIRST_COMBINING_MARK or pair == "\r\n"):
        position = _cluster_start(text, position)
    yield position
    for cluster in _patterns()[0].finditer(text, position):
        yield cluster.end()


def boundary_before(text: str, position: int) -> int:
    """The last boundary at or before `position`."""
    return next(boundaries(text, position))


def _cluster_start(text: str, position: int) -> int:
    """Segment from a base character, and from an earlier one if no cluster ends in between."""
    cluster, last_base = _patterns()
    reach = 1
    while True:
        base = last_base.search(text, 0, max(position - reach, 0))
        start = base.start() if base else 0
        clusters = cluster.findall(text[start : position + 1])
        if len(clusters) > 1 or start == 0:
            return position + 1 - len(clusters[-1])
        reach = 2 * (position - start)


@cache
def _patterns() -> tuple[Any, Any]:
    """A cluster, and a backward search for a base: a character that no rule looks back past."""
    import regex

    return (
        # `\X` alone counts back to the start of a row of flags for each one, which is quadratic.
        regex.compile(r"\p{GCB=RI}{2}(?=\p{GCB=RI})|\X"),
        regex.compile(r"(?r)[^\p{GCB=Extend}\p{GCB=ZWJ}\p{GCB=RI}]"),
    )
