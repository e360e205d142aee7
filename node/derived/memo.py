"""What derived functions returned and read, kept up to a total weight.

An entry says only "these reads give this result", so dropping one, or replacing it with one from an
older moment, can cost a run but never makes a result stale.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Final, NamedTuple, TypeAlias

from ...proto.ids import Key
from ..drafts.change import DraftEdit
from ..query.journal import Journal
from ..query.overlay import Mark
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
    mark: Mark


class Fetched(NamedTuple):
    selector: Selector
    after: Sequence[bytes] | None
    marks: dict[Key, Mark]
    ceiling: bytes | None
    """If `LIMIT` was reached: the rank past which an entity makes no difference."""


class Called(NamedTuple):
    call: Call
    result: Any


Read: TypeAlias = Got | Fetched | Called


class Entry(NamedTuple):
    result: Any
    reads: Sequence[Read]
    """In the order that they were made."""
    collections: frozenset[str]
    """All that it rests on, through other derived functions too."""
    tick: int
    """The reads held at a moment that included the storage journal's changes up to here."""
    draft_tick: int
    """The same for a draft's journal. It is 0 in a node's memo, as for an empty draft."""


class Memo:
    """Thread-safe. The least recently used entries go first, and the newest always stays."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Entry, int]] = OrderedDict()
        self._weight = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Entry | None:
        with self._lock:
            found = self._entries.get(key)
            if found is None:
                return None
            self._entries.move_to_end(key)
            return found[0]

    def put(self, key: Hashable, entry: Entry) -> None:
        rows = sum([len(read.marks) for read in entry.reads if type(read) is Fetched])
        weight = _ENTRY_WEIGHT + len(entry.reads) + rows
        with self._lock:
            self._weight += weight - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = (entry, weight)
            while self._weight > CAPACITY and len(self._entries) > 1:
                self._weight -= self._entries.popitem(last=False)[1][1]

    def close(self) -> None:
        with self._lock:
            self._entries.clear()
            self._weight = 0


class Layer(NamedTuple):
    """What a draft adds to its node."""

    edits: Mapping[Key, DraftEdit]
    journal: Journal
    memo: Memo
