"""What was committed, and which disk holds it. It shares no code with the engine.

Events are opaque ids here. The ledger knows nothing of values, so it serves every workload.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, str]
Breach: TypeAlias = tuple[str, str]
"""The name of an invariant, and what broke it."""


class Entry(NamedTuple):
    id: bytes
    key: Key
    parents: frozenset[bytes]
    transaction: tuple[bytes, ...]
    author: Hashable

    def __str__(self) -> str:
        return f"event {self.id.hex()[:8]} of {'/'.join(self.key)} (from node {self.author})"


@dataclass(slots=True)
class Holding:
    """The events on one disk."""

    light: bool = False
    ids: set[bytes] = field(default_factory=set)
    by_key: dict[Key, frozenset[bytes]] = field(default_factory=dict)
    """On a light node's disk, also those that only a snapshot stands for."""
    tips: dict[Key, frozenset[bytes]] = field(default_factory=dict)
    own: set[bytes] = field(default_factory=set)
    """On a light node's disk: those of `ids` that were committed on it."""
    discarded: set[bytes] = field(default_factory=set)
    """All that a discard has ever dropped from it."""
    apart: set[bytes] = field(default_factory=set)
    """On a full node's disk: events that did not come, or stay, with the rest of a transaction."""
    unoffered: Collection[bytes] = ()
    """Events that the source of the present write need not bring with their transactions."""
    refused: Collection[bytes] = ()
    """The events that the present write may discard."""

    def seen(self, collection: str, ids: Iterable[str]) -> list[frozenset[bytes]]:
        return [self.by_key.get((collection, id), frozenset()) for id in ids]

    def copy(self) -> "Holding":
        tables = (dict(self.by_key), dict(self.tips))
        sets = (set(self.own), set(self.discarded), set(self.apart))
        return Holding(self.light, set(self.ids), *tables, *sets)

    @contextmanager
    def offered_without(self, ids: Collection[bytes]) -> Iterator[None]:
        self.unoffered = ids
        try:
            yield
        finally:
            self.unoffered = ()

    @contextmanager
    def discarding(self, refused: Collection[bytes]) -> Iterator[None]:
        self.refused = refused
        try:
            yield
        finally:
            self.refused = ()


class Ledger:
    def __init__(self, names: Iterable[Hashable], light: Collection[Hashable] = ()) -> None:
        self.entries: dict[bytes, Entry] = {}
        self.holdings = {name: Holding(name in light) for name in names}
        self.hosted: set[bytes] = set()
        """All that a full node has ever stored."""
        self._copies: Counter[bytes] = Counter()

    @property
    def surviving(self) -> int:
        """How many events at least one full node holds."""
        return len(self._copies)

    def commit(
        self, author: Hashable, events: Sequence[tuple[bytes, Key, Iterable[bytes]]]
    ) -> None:
        """One transaction: the id, entity and parents of each of its events."""
        transaction = tuple(id for id, _, _ in events)
        for id, key, parents in events:
            # An entity's root is a parent that nobody commits.
            known = frozenset(parent for parent in parents if parent in self.entries)
            self.entries[id] = Entry(id, key, known, transaction, author)

    def store(self, name: Hashable, ids: Sequence[bytes]) -> Iterator[Breach]:
        """Account for one atomic write to a disk, after which a reader could look."""
        holding = self.holdings[name]
        for id in ids:
            entry = self.entries.get(id)
            if entry is None:
                yield "invention", f"node {name} stored event {id.hex()[:8]}, which nobody wrote"
            elif id in holding.ids:
                yield "invention", f"node {name} stored {entry} twice"
            else:
                if not entry.parents <= holding.ids:
                    yield "causality", f"node {name} stored {entry} before its parents"
                self._add(holding, entry)
        written = set(ids)
        entries = filter(None, map(self.entries.get, ids))
        for _, (entry, *others) in groupby(entries, lambda entry: entry.transaction[0]):
            if len(others) + 1 == len(entry.transaction):
                continue
            rest = set(entry.transaction) - written
            has_shown = not (rest.isdisjoint(holding.ids) and rest.isdisjoint(holding.discarded))
            if has_shown or len(rest) + len(others) + 1 < len(entry.transaction):
                holding.apart.update(entry.transaction)  # It lies in several places in the log.
            if not has_shown:
                holding.apart |= rest
                if rest.difference(holding.unoffered):
                    text = f"node {name} shows {entry} without the rest of its transaction"
                    yield "atomicity", text

    def drop(self, name: Hashable, ids: set[bytes]) -> Iterator[Breach]:
        """Account for a write that took events from a full node's disk."""
        holding = self.holdings[name]
        if wanted := ids.difference(holding.refused):
            yield "discard", f"node {name} dropped {self.first_of(wanted)}, which was not refused"
        holding.ids -= ids
        holding.discarded |= ids
        self._copies -= Counter(ids)
        for id in ids:
            if not holding.ids.isdisjoint(transaction := self.entries[id].transaction):
                holding.apart.update(transaction)
        for key in sorted({self.entries[id].key for id in ids}):
            kept = holding.by_key[key] = holding.by_key[key] - ids
            parents = {parent for id in kept for parent in self.entries[id].parents}
            holding.tips[key] = kept - parents
            if needed := parents & ids:
                text = f"node {name} dropped {self.first_of(needed)}, and kept what builds on it"
                yield "discard", text

    def _add(self, holding: Holding, entry: Entry) -> None:
        holding.ids.add(entry.id)
        nothing: frozenset[bytes] = frozenset()
        holding.by_key[entry.key] = holding.by_key.get(entry.key, nothing) | {entry.id}
        holding.tips[entry.key] = holding.tips.get(entry.key, nothing) - entry.parents | {entry.id}
        self._copies[entry.id] += 1
        self.hosted.add(entry.id)

    def replace(self, name: Hashable, held: Holding) -> None:
        """A fault put another disk in the place of the node's own."""
        if not held.light:
            self._copies -= Counter(self.holdings[name].ids)
            self._copies.update(held.ids)
        self.holdings[name] = held.copy()

    def first_of(self, ids: Collection[bytes]) -> str:
        """The oldest of `ids`, in words."""
        known = (str(entry) for entry in self.entries.values() if entry.id in ids)
        return next(known, f"event {min(ids).hex()[:8]}")


def with_descendants(ledger: Ledger, ids: Iterable[bytes]) -> set[bytes]:
    found = set(ids)
    for entry in ledger.entries.values():  # Parents come first.
        if not entry.parents.isdisjoint(found):
            found.add(entry.id)
    return found
