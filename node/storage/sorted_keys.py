"""A sorted set of byte strings, kept in blocks so that a change never moves more than one block."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Final

_BLOCK: Final = 512


class SortedKeys:
    """No block is empty, and `_lasts[i]` is the last key of block `i`. It is not thread-safe."""

    __slots__ = ("_blocks", "_count", "_lasts")

    def __init__(self, keys: Iterable[bytes] = ()) -> None:
        ordered = sorted(keys)
        self._count = len(ordered)
        self._blocks = [ordered[at : at + _BLOCK] for at in range(0, len(ordered), _BLOCK)]
        self._lasts = [block[-1] for block in self._blocks]

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        return chain.from_iterable(self._blocks)

    @property
    def first(self) -> bytes:
        return self._blocks[0][0]

    @property
    def last(self) -> bytes:
        return self._lasts[-1]

    def add(self, key: bytes) -> None:
        """Insert a key that is absent."""
        self._count += 1
        if not self._blocks:
            self._blocks, self._lasts = [[key]], [key]
            return
        at = min(bisect_left(self._lasts, key), len(self._lasts) - 1)
        block = self._blocks[at]
        insort(block, key)
        self._lasts[at] = block[-1]
        if len(block) > 2 * _BLOCK:
            self._blocks[at : at + 1] = block[:_BLOCK], block[_BLOCK:]
            self._lasts.insert(at, block[_BLOCK - 1])

    def remove(self, key: bytes) -> None:
        """Take out a key that is present."""
        self._count -= 1
        at = bisect_left(self._lasts, key)
        block = self._blocks[at]
        del block[bisect_left(block, key)]
        if block:
            self._lasts[at] = block[-1]
        else:
            del self._blocks[at], self._lasts[at]

    def between(self, low: bytes, high: bytes, reverse: bool = False) -> Iterator[bytes]:
        """The keys with `low <= key < high`. Nothing may change while they are read."""
        end = min(bisect_left(self._lasts, high) + 1, len(self._blocks))
        numbers = range(bisect_left(self._lasts, low), end)
        for number in reversed(numbers) if reverse else numbers:
            block = self._blocks[number]
            places = range(bisect_left(block, low), bisect_left(block, high))
            yield from map(block.__getitem__, reversed(places) if reverse else places)
