"""One query's result, kept up a record at a time. It has no lock, no thread and no callback.

A window holds every match up to its horizon: those that it shows, and a few spares behind them, so
that most departures from a `LIMIT` are made good without asking storage.
"""

from collections.abc import Iterator, Sequence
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
    """Use: `put` each changed record, `fill` if `settle` asks for it, then `take_delta`."""

    def __init__(
        self, selector: Selector, after: Sequence[bytes] | None = None, most: int | None = None
    ) -> None:
        """It starts past the position `after`, and shows `most` rows whatever the `LIMIT` says."""
        self.selector = selector
        self._after = after
        self._floor = b"" if after is None else selector.rank(after)
        self._limit = min([n for n in (selector.query.limit, most) if n is not None], default=None)
        self._rows: dict[bytes, Row] = {}
        self._ranks: dict[str, bytes] = {}
        self._shown: SortedList[bytes] = SortedList()
        self._spares: SortedList[bytes] = SortedList()
        self._horizon: bytes | None = b""
        """The rank past which matches are not known. `None` if all are."""
        self._before: dict[str, Row | None] = {}
        self._holders: Holders | None = None

    def __iter__(self) -> Iterator[Row]:
        return map(self._rows.__getitem__, self._shown)

    def attach(self, holders: Holders | None) -> None:
        """From now on, note in `holders` which entities this window holds."""
        for id in self._ranks:
            self._unnote(id)
        self._holders = holders
        for id in self._ranks:
            self._note(id)

    def clear(self) -> None:
        """Forget every row, however inconsistent an interruption has left them. A `fill` is due."""
        for row in filter(None, map(self._rows.get, self._shown)):
            self._before.setdefault(row.record.id, row)
        self._rows, self._ranks, self._holders = {}, {}, None
        self._shown, self._spares, self._horizon = SortedList(), SortedList(), b""

    def put(self, record: Record) -> None:
        """Take in an entity's newest record, which has its fields. Repeating it does no harm."""
        row = self.selector.row(record) if self.selector.matches(record) else None
        if record.id in self._ranks:
            self._drop(self._ranks[record.id])
        if row is None or row.rank <= self._floor:
            return
        if self._horizon is None or row.rank <= self._horizon:
            self._add(row)

    def settle(self) -> bool:
        """Bring the window to its size. `False` if it needs a `fill` for that."""
        shown, spares, limit = self._shown, self._spares, self._limit
        if limit is None:
            return self._horizon is None
        while len(shown) > limit:
            self._move(shown[-1], shown, spares)
        while len(shown) < limit and spares:
            self._move(spares[0], spares, shown)
        while len(spares) > 2 * _SPARES:
            self._drop(spares[-1])
            self._horizon = spares[-1]
        return len(shown) == limit or self._horizon is None

    def fill(self, reader: Reader, load: Loader) -> None:
        """Fetch what is missing from a snapshot whose changes have all been `put`."""
        if self.settle():
            return
        after = self._after
        if self._shown:
            last = self._rows[self._shown[-1]].record
            after = self.selector.position(last.id, last.fields or {})
        wanted = None if self._limit is None else self._limit - len(self._shown) + _SPARES
        rows = select(reader, load, self.selector, wanted, after)
        self._horizon = rows[-1].rank if len(rows) == wanted else None
        for row in rows:
            self._add(row)
        self.settle()

    def take_delta(self) -> Delta:
        """The entities that came, went or got another head since the last call."""
        delta: Delta = {}
        for id, before in self._before.items():
            after = self._shown_row(id)
            if _version(before) != _version(after):
                delta[id] = before, after
        self._before = {}
        return delta

    def _is_spare(self, rank: bytes) -> bool:
        return bool(self._spares) and rank >= self._spares[0]

    def _shown_row(self, id: str) -> Row | None:
        rank = self._ranks.get(id)
        return None if rank is None or self._is_spare(rank) else self._rows[rank]

    def _remember(self, id: str) -> None:
        if id not in self._before:
            self._before[id] = self._shown_row(id)

    def _move(self, rank: bytes, source: "SortedList[bytes]", target: "SortedList[bytes]") -> None:
        self._remember(self._rows[rank].record.id)
        source.remove(rank)
        target.add(rank)

    def _add(self, row: Row) -> None:
        id = row.record.id
        self._remember(id)
        (self._spares if self._is_spare(row.rank) else self._shown).add(row.rank)
        self._rows[row.rank], self._ranks[id] = row, row.rank
        self._note(id)

    def _drop(self, rank: bytes) -> None:
        id = self._rows[rank].record.id
        self._remember(id)
        (self._spares if self._is_spare(rank) else self._shown).remove(rank)
        del self._rows[rank], self._ranks[id]
        self._unnote(id)

    def _note(self, id: str) -> None:
        if self._holders is not None:
            self._holders.setdefault(id, set()).add(self)

    def _unnote(self, id: str) -> None:
        if self._holders is not None:
            self._holders[id].remove(self)
            if not self._holders[id]:
                del self._holders[id]


def _version(row: Row | None) -> object:
    return row and (row.record.head, row.record.revision)
