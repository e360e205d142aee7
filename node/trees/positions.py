"""Positions among siblings: tuples of 64-bit integers, compared as tuples are.

A run of inserts in one direction counts up or down in one digit, so its positions do not grow.
No position made here is a prefix of its upper bound, so there is always room after it.
"""

from typing import Final, TypeAlias
from zlib import crc32

from ...proto.values import MAX_INT, MIN_INT

Position: TypeAlias = tuple[int, ...]

_STEP: Final = 2**32


def between(low: Position, high: Position | None, id: str) -> Position | None:
    """A position for `id` above `low` and below `high`, or `None` if there is no room.

    `()` is below everything, and a `high` of `None` above. The id shifts the result a little, so
    that replicas which insert at one place seldom pick the same position.
    """
    shift = crc32(id.encode())
    step = _STEP + shift
    if high is None:
        return _after(low, 0, step)
    if low >= high:
        return None
    at = next((at for at, digit in enumerate(low) if digit != high[at]), len(low))
    if at == len(low):
        return (*low, high[at] - step) if high[at] - step >= MIN_INT else None
    free = high[at] - low[at] - 1
    if not free:
        return _after(low, at + 1, step)
    # Somewhere in the middle quarter of the gap.
    return (*low[:at], low[at] + 1 + free * (3 * _STEP + 2 * shift) // (8 * _STEP))


def _after(low: Position, at: int, step: int) -> Position:
    """A position above `low` that keeps its first `at` digits."""
    while at < len(low) and low[at] + step > MAX_INT:
        at += 1
    return (*low[:at], (low[at] if at < len(low) else 0) + step)
