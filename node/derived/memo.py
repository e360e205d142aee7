"""What derived functions returned and read, kept up to a total weight.

An entry says only "these reads give this result", so dropping one, or replacing it with one from an
older moment, can cost a run but never makes a result stale.
"""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Final, NamedTuple, TypeAlias

from cachetools import LRUCache

from ...proto.ids import Key
from ..query.overlay import Seen
from ..query.selector import Selector

CAPACITY: Final = 500_000
_ENTRY_WEIGHT: Final = 4
"""Beside this, an entry weighs one for each read, and one for each entity that a query returned."""


class Call(NamedTuple):
    key: Hashable
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __str__(self) -> str:
        named = [f"{name}={value!r:.40}" for name, value in self.kwargs.items()]
        arguments = ", ".join([*[f"{value!r:.40}" for value in self.args], *named])
        return f"{getattr(self.function, '__name__', self.function)}({arguments})"


class Got(NamedTuple):
    key: Key
    seen: Seen


class Fetched(NamedTuple):
    selector: Selector
    after: Sequence[bytes] | None
    seen: dict[Key, Seen]
    ceiling: bytes | None
    """If `LIMIT` was reached: the rank past which an entity makes no difference."""


class Called(NamedTuple):
    call: Call
    result: Any


Read: TypeAlias = Got | Fetched | Called


class Entry(NamedTuple):
    result: Any
    reads: Mapping[Hashable, Read]
    """By what was asked for, in the order that they were made."""
    collections: frozenset[str]
    """All that it rests on, through other derived functions too."""
    tick: int
    """The reads held at a moment that included the storage journal's changes up to here."""
    draft_tick: int
    """The same for a draft's journal. It is 0 in a node's memo, as for an empty draft."""


class Memo:
    """Thread-safe. The least recently used entries go first, and the newest always stays."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: LRUCache[Hashable, Entry] = LRUCache(CAPACITY, _weight)

    def get(self, key: Hashable) -> Entry | None:
        with self._lock:
            return self._entries.get(key)

    def put(self, key: Hashable, entry: Entry) -> None:
        with self._lock:
            self._entries[key] = entry

    def close(self) -> None:
        self._entries = LRUCache(CAPACITY, _weight)


def _weight(entry: Entry) -> int:
    rows = sum([len(read.seen) for read in entry.reads.values() if type(read) is Fetched])
    return min(_ENTRY_WEIGHT + len(entry.reads) + rows, CAPACITY)
