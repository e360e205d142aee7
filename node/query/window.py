"""One query's result, kept up a record at a time. It has no lock, no thread and no callback.

A window holds every match up to its horizon: those that it shows, and a few spares behind them, so
that most departures from a `LIMIT` are made good without asking storage.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Final, TypeAlias

from sortedcontainers import SortedList

from ..storage.storage import Loader, Reader, Record
from .selection import select
from .selector import Row, Selector

_SPARES: Final = 16

Delta: TypeAlias = dict[str, tuple[Row | None, Row | None]]
"""By id: what was shown before, and what is shown now. `None` is "not shown"."""
Holders: TypeAlias = dict[str, set["Window"]]
"""By id: the windows of one collection that hold the entity."""


class Window:
    """Use: `put` each changed record, `fill` if `trim` asks for it, then `take_delta`."""

    def __init__(
        self, selector: Selector, after: Sequence[bytes] | None = None, most: int | None = None
    ) -> None:
        """It starts past the position `after`, and shows `most` rows whatever the `LIMIT` says."""
        self.selector = selector
        self._after = after
        self._start = selector.rank_of_cursor(after)
        self._limit = min([n for n in (selector.query.limit, most) if n is not None], default=None)
        self._rows: dict[bytes, Row] = {}
        self._ranks: dict[str, bytes] = {}
        self._order: SortedList[bytes] = SortedList()
        """The ranks of the rows that are shown, and then of the spares."""
        self._last_shown = b""
        """The greatest rank that was shown at the last `take_delta`."""
        self._horizon: bytes | None = b""
        """The rank past which matches are not known. `None` if all are."""
        self._before: dict[str, Row | None] = {}
        """For each entity that may have changed since the last `take_delta`: what that showed."""
        self._holders: Holders | None = None

    def __iter__(self) -> Iterator[Row]:
        return map(self._rows.__getitem__, islice(self._order, self._limit))

    def attach(self, holders: Holders | None) -> None:
        """From now on, note in `holders` which entities this window holds."""
        for id in self._ranks:
            self._unnote(id)
        self._holders = holders
        for id in self._ranks:
            self._note(id)

    def clear(self) -> None:
        """Forget every row, however inconsistent an interruption has left them. A `fill` is due."""
        for rank, row in self._rows.items():
            if rank <= self._last_shown:
                self._before.setdefault(row.record.id, row)
        self._rows, self._ranks, self._holders = {}, {}, None
        self._order, self._horizon = SortedList(), b""

    def put(self, record: Record) -> None:
        """Take in an entity's newest record, which has its fields. Repeating it does no harm."""
        id, horizon = record.id, self._horizon
        old = self._ranks.get(id)
        row = self.selector.row(record) if self.selector.matches(record) else None
        if row is None or row.rank <= self._start or (horizon is not None and row.rank > horizon):
            if old is not None:
                self._drop(id)
        elif old is None:
            self._add(id, row)
        else:
            self._remember(id)
            if row.rank != old:
                self._order.remove(old)
                self._order.add(row.rank)
                del self._rows[old]
            self._rows[row.rank], self._ranks[id] = row, row.rank

    def trim(self) -> bool:
        """Drop the spares that are too many. `False` if rows are missing, so a `fill` is due."""
        if self._limit is None:
            return self._horizon is None
        while len(self._rows) > self._limit + 2 * _SPARES:
            self._drop(self._rows[self._order[-1]].record.id)
            self._horizon = self._order[-1]
        return len(self._rows) >= self._limit or self._horizon is None

    def fill(self, reader: Reader, load: Loader) -> None:
        """Fetch what is missing from a snapshot whose changes have all been `put`."""
        if self.trim():
            return
        after = self._after
        if self._rows:
            last = self._rows[self._order[-1]].record
            after = self.selector.position(last.id, last.fields or {})
        wanted = None if self._limit is None else self._limit - len(self._rows) + _SPARES
        rows = select(reader, load, self.selector, wanted, after)
        self._horizon = rows[-1].rank if len(rows) == wanted else None
        for row in rows:
            self._add(row.record.id, row)

    def take_delta(self) -> Delta:
        """The entities that came, went or got another head since the last call."""
        count, limit = len(self._rows), self._limit
        spares = 0 if limit is None or count < limit else count - limit
        last = self._order[-1 - spares] if count > spares else b""  # The ends are quick to index.
        if limit is not None and last != self._last_shown:  # Others' moves push rows in and out.
            low, high = sorted([last, self._last_shown])
            for rank in self._order.irange(low, high, inclusive=(False, True)):
                self._remember(self._rows[rank].record.id)
        delta: Delta = {}
        for id, before in self._before.items():
            held = self._ranks.get(id)
            after = self._rows[held] if held and held <= last else None
            if _head_of(before) != _head_of(after):
                delta[id] = before, after
        self._before, self._last_shown = {}, last
        return delta

    def _remember(self, id: str) -> None:
        """Note what was shown of a held entity, before that changes."""
        if id not in self._before:
            rank = self._ranks[id]
            self._before[id] = self._rows[rank] if rank <= self._last_shown else None

    def _add(self, id: str, row: Row) -> None:
        self._before.setdefault(id, None)
        self._order.add(row.rank)
        self._rows[row.rank], self._ranks[id] = row, row.rank
        self._note(id)

    def _drop(self, id: str) -> None:
        self._remember(id)
        rank = self._ranks.pop(id)
        self._order.remove(rank)
        del self._rows[rank]
        self._unnote(id)

    def _note(self, id: str) -> None:
        if self._holders is not None:
            self._holders.setdefault(id, set()).add(self)

    def _unnote(self, id: str) -> None:
        if self._holders is not None:
            self._holders[id].remove(self)
            if not self._holders[id]:
                del self._holders[id]


def _head_of(row: Row | None) -> object:
    return row and (row.record.head, row.record.revision)
