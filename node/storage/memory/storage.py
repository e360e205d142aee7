"""Storage in this process's memory. Records are immutable, so it keeps the objects themselves."""

import threading
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter
from typing import Any, Final

from ....proto.errors import ClosedError
from ....proto.event import Event
from ....proto.fingerprint import Fingerprint, total
from ....proto.ids import EventId, Key
from ..indexes import audit, entry_of
from ..rows import BUCKET_DIGITS, prefix_range, totals_by_digit, until_bytes
from ..storage import (
    UNNUMBERED,
    EventPlace,
    Head,
    Index,
    Loader,
    Reader,
    Record,
    Sieve,
    Storage,
    Stored,
    Watermark,
    Write,
)
from .tables import Tables

_FIRST_PAGE: Final = 32
_LARGEST_PAGE: Final = 8192


class MemoryReader:
    """Reads of the tables, with `overridden` records in place of the current ones."""

    def __init__(self, tables: Tables) -> None:
        self._unchecked_tables = tables
        self.overridden: dict[Key, Record] = {}
        self._indexes = tables.indexes

    @property
    def _tables(self) -> Tables:
        if self._unchecked_tables.closed:
            raise ClosedError("the node is closed")
        return self._unchecked_tables

    def record(self, key: Key) -> Record:
        tables = self._tables
        with tables.lock:
            return self.overridden.get(key) or tables.records.get(key) or Record.absent(key)

    def records(self, keys: Collection[Key]) -> dict[Key, Record]:
        with self._tables.lock:
            return {key: self.record(key) for key in keys}

    def scan(self, collection: str) -> Iterator[Record]:
        records = self.records(self._tables.collections.get(collection, ()))
        return (records[key] for key in sorted(records) if records[key].exists)

    def indexes(self) -> list[Index]:
        with self._tables.lock:
            return sorted(index for group in self._indexes.values() for index in group)

    def walk(
        self, index: Index, low: bytes, high: bytes, reverse: bool, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        size = _FIRST_PAGE
        while low < high:
            page, low, high = self._page(index, low, high, reverse, size)
            for entry, record in page:
                if record.fields is None or sieve.accepts(record.id, record.fields):
                    yield entry, record
            size = min(4 * size, max(_LARGEST_PAGE, len(self.overridden)))

    def _page(
        self, index: Index, low: bytes, high: bytes, reverse: bool, size: int
    ) -> tuple[list[tuple[bytes, Record]], bytes, bytes]:
        """The first entries of a walk, and the bounds of the rest."""
        tables = self._tables
        with tables.lock:
            if index.paths:
                kept = self._indexes.get(index.collection, {}).get(index)
            else:
                kept = tables.by_id.get(index.collection)
                if kept is None and index.collection in tables.collections:
                    kept = tables.by_id[index.collection] = tables.build(index)
            if kept is None:
                return [], high, high
            entries = list(islice(kept.keys.irange(low, high, (True, False), reverse), size))
            keys = zip(entries, map(kept.keys.__getitem__, entries), strict=True)
            page = [(e, tables.records[key]) for e, key in keys if key not in self.overridden]
            older = list(self.overridden.values())
        if len(entries) < size:
            rest = high, high
        elif reverse:
            rest, low = (low, entries[-1]), entries[-1]
        else:
            rest, high = (entries[-1] + b"\0", high), entries[-1] + b"\0"
        for record in older:
            entry = record.collection == index.collection and entry_of(index, record)
            if entry and low <= entry < high:
                page.append((entry, record))
        page.sort(key=itemgetter(0), reverse=reverse)
        return page, *rest

    def collections(self) -> list[str]:
        with self._tables.lock:
            named = self._tables.collections.items()
            return sorted(name for name, keys in named if any(self.record(k).exists for k in keys))

    def checkpoint(self, key: Key) -> tuple[int, bytes]:
        with self._tables.lock:  # Only to raise once it is closed: every record has its state.
            return UNNUMBERED, b""

    def events(self, ids: Collection[EventId]) -> list[Stored]:
        with self._tables.lock:
            return list(filter(None, map(self._tables.events.get, ids)))

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        with self._tables.lock:
            return self._tables.history(key, after, through)

    def places(self, key: Key, after: int, through: int) -> list[EventPlace]:
        return [EventPlace(*each[:3], len(each.data)) for each in self.history(key, after, through)]

    def heads(self, prefix: str) -> Iterator[Head]:
        tables = self._tables
        first, last = prefix_range(prefix, BUCKET_DIGITS)
        with tables.lock:
            tables.count_heads()
            buckets = filter(None, map(tables.buckets.get, range(first, last + 1)))
            heads = {root: head for bucket in buckets for root, head in bucket.items()}
            heads |= {r.root: Head(r.root, r.key, r.head) for r in self.overridden.values()}
        return iter(
            sorted(h for h in heads.values() if h.clock and h.root.hex().startswith(prefix))
        )

    def fingerprints(self, prefix: str) -> list[Fingerprint]:
        tables = self._tables
        with tables.lock:
            if len(prefix) >= BUCKET_DIGITS or self.overridden:
                return totals_by_digit(prefix, self.heads(prefix))
            tables.count_heads()
            first, last = prefix_range(prefix, BUCKET_DIGITS)
            groups: list[list[Fingerprint]] = [[] for _ in range(16)]
            for bucket, part in tables.totals.items():
                if first <= bucket <= last:
                    groups[(bucket - first) * 16 // (last + 1 - first)].append(part)
        return [total(group) for group in groups]


class MemoryStorage(MemoryReader, Storage):
    shared = False

    def __init__(self) -> None:
        super().__init__(Tables())
        self._write_lock = threading.RLock()
        self._snapshots: list[MemoryReader] = []
        self._watermarks: dict[str, Watermark] = {}
        self._metadata: dict[str, bytes] = {}

    def write(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record] = ()
    ) -> bool:
        tables = self._tables
        with self._write_lock, tables.lock:
            for guard in guards:
                if not self._is_current(guard):
                    return False
            for write in writes:
                if not self._is_current(write.before):
                    return False
            for snapshot in self._snapshots:
                for write in writes:
                    snapshot.overridden.setdefault(write.after.key, write.before)
            end = len(tables.log)
            try:
                tables.add(writes, log)
            except BaseException:  # Ctrl-C, or memory has run out.
                tables.take_back(writes, log, end)
                raise
            for write in writes:
                if write.dropped:
                    tables.drop(write.after.key, write.dropped)
        return True

    def _is_current(self, record: Record) -> bool:
        current = self._unchecked_tables.records.get(record.key)
        if current is None:
            return not record.head and not record.length
        return current.length == record.length and current.head == record.head

    @contextmanager
    def hold(self, keys: Collection[Key]) -> Iterator[None]:
        with self._write_lock:
            self.check_health()
            yield

    @contextmanager
    def snapshot(self) -> Iterator[Reader]:
        tables = self._tables
        with tables.lock:
            snapshot = MemoryReader(tables)
            self._snapshots.append(snapshot)
        try:
            yield snapshot
        finally:
            with tables.lock:
                self._snapshots.remove(snapshot)

    def log_end(self) -> int:
        with self._tables.lock:
            return len(self._tables.log)

    def log_at(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        log = self._tables.log
        return until_bytes(filter(None, (log[at - 1] for at in positions)), max_bytes)

    def changes(self, after: int) -> set[Key]:
        with self._tables.lock:
            return set(self._tables.log_keys[after:])

    def metadata(self) -> dict[str, bytes]:
        with self._tables.lock:
            return self._metadata.copy()

    def set_metadata(self, name: str, value: bytes) -> None:
        with self._tables.lock:
            self._metadata[name] = value

    def wait_for_others(self, timeout: float) -> bool:
        return False

    def watermarks(self) -> dict[str, Watermark]:
        with self._tables.lock:
            return self._watermarks.copy()

    def set_watermark(self, name: str, watermark: Watermark, *, lower: bool = False) -> None:
        with self._tables.lock:
            if lower or watermark.position >= self._watermarks.get(name, watermark).position:
                self._watermarks[name] = watermark

    def create_index(self, index: Index, load: Loader) -> None:
        tables = self._tables
        with self._write_lock:  # It keeps writers out, and lets readers carry on.
            group = tables.indexes.get(index.collection, {})
            if index not in group:
                self._declare(index.collection, group | {index: tables.build(index)})

    def drop_index(self, index: Index) -> bool:
        with self._write_lock:
            group = self._tables.indexes.get(index.collection, {})
            self._declare(index.collection, {i: kept for i, kept in group.items() if i != index})
            return index in group

    def _declare(self, collection: str, group: dict[Index, Any]) -> None:
        tables = self._tables
        with tables.lock:
            self._indexes = tables.indexes = tables.indexes | {collection: group}

    def verify(self, load: Loader | None = None) -> list[str]:
        tables = self._tables
        problems: list[str] = []
        with self._write_lock:
            for collection, group in tables.indexes.items():
                records = self.records(tables.collections.get(collection, ())).values()
                for index, kept in group.items():
                    entries = {key: entry for entry, key in kept.keys.items()}
                    problems += audit(self, index, [(entries.get(r.key), r) for r in records], load)
        return problems

    def check_health(self) -> None:
        self.log_end()

    def close(self) -> None:
        with self._write_lock:
            self._unchecked_tables.closed = True
