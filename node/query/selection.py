"""Running a query on any storage: choosing an index, and walking as little of it as will do.

An index only yields candidates. Each is tested and ranked by its own fields, so the choice of index
changes the cost and never the result.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from heapq import nsmallest
from itertools import chain, islice
from operator import attrgetter
from typing import Final, Protocol, runtime_checkable

from ...proto.ordering import NULL_KEY, TOP
from ...proto.paths import ID, Path
from ...proto.query import Order
from ..storage.indexes import COLUMN_BYTES, UNSURE, columns_of
from ..storage.storage import Index, Loader, Reader, Record, Sieve
from .conditions import EVERYTHING, Span, Spans, are_points, holds, intersection, is_bounded, union
from .selector import Row, Selector

_FEW_TIES: Final = 16
"""Up to this many entities with one value are sorted. Among more, the search goes a column on."""
_MAX_SEEKS: Final = 4096
"""Lists of values on several columns multiply. Past this, the later ones only filter."""
_FEW_SPANS: Final = 16
_SIEVE_BUDGET: Final = 20_000
"""A storage may read all the spans of the sieve for each walk. Once a search has sent this
many, its sieve keeps only the paths with few, or a long list would cost its length squared."""

_rank: Final = attrgetter("rank")


@runtime_checkable
class RangeReader(Protocol):
    """A reader for which each walk is a round trip, and that can make many at once."""

    def walk_ranges(
        self, index: Index, ranges: Spans, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        """`Reader.walk` for each range, in any order."""


def select(
    reader: Reader,
    load: Loader,
    selector: Selector,
    limit: int | None,
    after: Sequence[bytes] | None = None,
) -> list[Row]:
    """The first `limit` matches past the position `after`, in order. `reader` is a snapshot."""
    if limit == 0 or not all(selector.constraints.values()):
        return []
    return _Search(reader, load, selector, choose_index(reader, selector), after).run(limit)


def choose_index(reader: Reader, selector: Selector) -> Index:
    """The index that should need the least reading. One without paths is the order by id."""
    declared = [index for index in reader.indexes() if index.collection == selector.collection]
    by_id = Index(selector.collection)
    if not declared or are_points(selector.constraints.get(ID, EVERYTHING)):
        return by_id
    order = _open_order(selector)
    limited = selector.query.limit is not None

    def score(index: Index) -> tuple[int, ...]:
        columns, wanted = [*index.paths, ID], [term.path for term in order]
        fixed = 0
        while are_points(spans := selector.constraints.get(columns[fixed], EVERYTHING)):
            if columns[fixed] == wanted[0]:
                del wanted[0]
            fixed += 1
        in_order = 0
        for column, path in zip(columns[fixed:], wanted, strict=False):
            if column != path or not limited:
                break
            in_order += 1
        sorts = in_order > 0 and wanted[0] != ID
        # A range on ids is how one pages or splits work, and says little about how many match.
        ranged = is_bounded(spans) and columns[fixed] != ID
        return fixed, ranged + sorts, in_order, spans != EVERYTHING, -len(columns)

    return max([by_id, *declared], key=score)


def _constant(selector: Selector, path: Path) -> bytes | None:
    spans = selector.constraints.get(path, EVERYTHING)
    return spans[0][0] if path != ID and len(spans) == 1 and are_points(spans) else None


def _open_order(selector: Selector) -> list[Order]:
    """The order without the paths at which all matches have the same value."""
    return [term for term in selector.order if _constant(selector, term.path) is None]


def _first(rows: Iterable[Row], count: int | None) -> list[Row]:
    return sorted(rows, key=_rank) if count is None else nsmallest(count, rows, key=_rank)


class _Search:
    """One run of a query on one index.

    Its steps take `prefix`, the columns fixed so far; `order`, the terms that still tell the
    entities under it apart; and `seek`, the cursor's keys for those terms if it lies among them.
    """

    def __init__(
        self,
        reader: Reader,
        load: Loader,
        selector: Selector,
        index: Index,
        after: Sequence[bytes] | None,
    ) -> None:
        self._reader = reader
        self._load = load
        self._selector = selector
        self._index = index
        self._sieve = Sieve(selector.accepts, selector.needles, [*selector.constraints.items()])
        self._spans_sent = 0
        self._after = after
        self._after_rank = selector.rank(after) if after else b""
        self._paths = [*index.paths, ID]
        self._spans = [selector.constraints.get(path, EVERYTHING) for path in self._paths]
        self._spans[:-1] = map(_clipped, self._spans[:-1])
        seeks = 1
        for column, spans in enumerate(self._spans):
            seeks *= len(spans)
            if column and len(spans) > 1 and seeks > _MAX_SEEKS:
                self._spans[column] = [(spans[0][0], spans[-1][1])]

    def run(self, limit: int | None) -> list[Row]:
        seek: list[bytes] = []
        for term, key in zip(self._selector.order, self._after or (), strict=False):
            constant = _constant(self._selector, term.path)
            if constant is None:
                seek.append(key)
            elif constant != key:  # The cursor is no match, so only its earlier keys place it.
                break
        order = _open_order(self._selector)
        rows = None if seek or limit is None else self._first_of_few(order, limit)
        if rows is None:
            rows = self._under((), order, seek, limit)
        if self._index.paths and (unsure := self._gather((), [(UNSURE, NULL_KEY)], limit)):
            return _first(chain(rows, unsure), limit)
        return rows

    def _first_of_few(self, order: list[Order], limit: int) -> list[Row] | None:
        """Read every match of a long list at once, where a round trip for each value costs more.

        Returns `None` if that does not apply, or if the values prove to have many matches each.
        """
        if max(map(len, self._spans)) <= _FEW_SPANS or not isinstance(self._reader, RangeReader):
            return None
        ranges = list(self._ranges(()))
        ends_soon = order[0].path == self._paths[0] and limit * _FEW_SPANS < len(ranges)
        if ends_soon or len(ranges) <= _FEW_SPANS:
            return None
        most = _FEW_TIES * len(ranges)
        walk = self._reader.walk_ranges(self._index, ranges, self._sieve_for(len(ranges)))
        with closing(self._matches(walk)) as matches:
            rows = [row for _, row in islice(matches, most)]
        return _first(rows, limit) if len(rows) < most else None

    def _under(
        self, prefix: tuple[bytes, ...], order: list[Order], seek: list[bytes], count: int | None
    ) -> list[Row]:
        """The first `count` matches among the entries that start with `prefix`."""
        if count is None and not seek:  # Every match is read, so the order of reading is free.
            return self._gather((), list(self._ranges(prefix)), None)
        column = len(prefix)
        spans = self._spans[column]
        is_last = column == len(self._index.paths)
        if not order or order[0].path != self._paths[column]:
            if is_last or not are_points(spans):
                return self._gather(prefix, spans, count)
            parts = (self._under((*prefix, key), order, seek, count) for key, _ in spans)
            return _first(chain.from_iterable(parts), count)

        rows: list[Row] = []
        descending = order[0].descending
        if seek:
            key = seek[0] if is_last else seek[0][:COLUMN_BYTES]
            if holds(spans, key):
                rows += self._ties(prefix, key, order, seek[1:], count)
            spans = intersection(spans, [(b"", key)] if descending else [(key + TOP, TOP)])
        for span in reversed(spans) if descending else spans:
            missing = None if count is None else count - len(rows)
            if missing == 0:
                break
            if are_points([span]):
                rows += self._ties(prefix, span[0], order, [], missing)
            elif missing is None:
                rows += self._gather(prefix, [span], None)
            else:
                rows += self._in_order(prefix, *span, order, missing)
        return rows

    def _ranges(self, prefix: tuple[bytes, ...]) -> Iterator[Span]:
        """The ranges of entries that start with `prefix` and may match."""
        spans, start = self._spans[len(prefix)], b"".join(prefix)
        if len(prefix) < len(self._index.paths) and are_points(spans):
            return chain.from_iterable(self._ranges((*prefix, key)) for key, _ in spans)
        return ((start + low, start + high) for low, high in spans)

    def _ties(
        self,
        prefix: tuple[bytes, ...],
        key: bytes,
        order: list[Order],
        seek: list[bytes],
        count: int | None,
    ) -> list[Row]:
        """`_under` for the entries whose next column, that of `order[0]`, is `key`."""
        if len(prefix) == len(self._index.paths):
            return self._gather(prefix, [(key, key + TOP)], count)
        if len(key) == COLUMN_BYTES:  # Clipped values may differ, so later columns tell nothing.
            return self._under((*prefix, key), [], [], count)
        return self._under((*prefix, key), order[1:], seek, count)

    def _in_order(
        self, prefix: tuple[bytes, ...], low: bytes, high: bytes, order: list[Order], count: int
    ) -> list[Row]:
        """Walk one span of the column that `order` starts with, a value at a time."""
        column, descending = len(prefix), order[0].descending
        is_last = column == len(self._index.paths)
        rows: list[Row] = []
        while len(rows) < count:
            key, ties = b"", list[Row]()
            with closing(self._walk(prefix, low, high, descending)) as walk:
                for entry, row in walk:
                    value = entry if is_last else columns_of(self._index, entry)[column]
                    if value != key:
                        rows += _first(ties, None)
                        key, ties = value, []
                    ties.append(row)
                    if len(rows) + is_last >= count or len(ties) > _FEW_TIES:
                        break
            if len(ties) <= _FEW_TIES:
                return (rows + _first(ties, None))[:count]
            rows += self._ties(prefix, key, order, [], count - len(rows))
            low, high = (low, key) if descending else (key + TOP, high)
        return rows

    def _gather(self, prefix: tuple[bytes, ...], spans: Spans, count: int | None) -> list[Row]:
        """The first `count` matches in `spans`, all of which are read."""
        if len(spans) > _FEW_SPANS and isinstance(self._reader, RangeReader):
            start = b"".join(prefix)
            ranges = [(start + low, start + high) for low, high in spans]
            walk = self._reader.walk_ranges(self._index, ranges, self._sieve_for(len(ranges)))
            return _first((row for _, row in self._matches(walk)), count)
        return _first((row for span in spans for _, row in self._walk(prefix, *span)), count)

    def _sieve_for(self, walks: int) -> Sieve:
        """The sieve for the next `walks` walks. The first of all gets the whole one."""
        is_first = walks == 1 and not self._spans_sent
        listed = self._sieve.spans
        if long := sum([len(spans) for _, spans in listed if len(spans) > _FEW_SPANS]):
            self._spans_sent += walks * long
            if self._spans_sent > _SIEVE_BUDGET and not is_first:
                short = [(path, spans) for path, spans in listed if len(spans) <= _FEW_SPANS]
                self._sieve = self._sieve._replace(spans=short)
        return self._sieve

    def _walk(
        self, prefix: tuple[bytes, ...], low: bytes, high: bytes, reverse: bool = False
    ) -> Generator[tuple[bytes, Row]]:
        start, sieve = b"".join(prefix), self._sieve_for(1)
        return self._matches(
            self._reader.walk(self._index, start + low, start + high, reverse, sieve)
        )

    def _matches(self, walk: Generator[tuple[bytes, Record]]) -> Generator[tuple[bytes, Row]]:
        with closing(walk):
            for entry, record in walk:
                if record.fields is None:
                    record = self._load(self._reader, record)
                    if not self._selector.matches(record):
                        continue
                row = self._selector.row(record)
                if row.rank > self._after_rank:
                    yield entry, row


def _clipped(spans: Spans) -> Spans:
    """The spans of columns that cover these spans of keys, and no `UNSURE` entry."""
    return union(
        (
            max(low[:COLUMN_BYTES], NULL_KEY),
            high[:COLUMN_BYTES] + TOP if len(high) > COLUMN_BYTES else high,
        )
        for low, high in spans
    )
