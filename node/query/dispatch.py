"""Finding the windows that a changed entity concerns, without asking each of them.

An entity concerns the windows that hold it and those that it may now match. The second are found
by the values that a query fixes and the spans that it allows on one more path, which every match
satisfies, so a window that is passed over could not have changed.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from ...proto.ordering import value_key
from ...proto.paths import ID, Path, value_at
from ...proto.query import Condition, Or
from ..storage.storage import Record
from .conditions import EVERYTHING, Spans, are_points, constraints, is_bounded
from .window import Holders, Window

_Interval: TypeAlias = tuple[bytes, bytes, Window]
_Paths: TypeAlias = tuple[tuple[Path, ...], Path | None]
"""The paths whose values are fixed, and the path that has spans."""


class _IntervalTree(NamedTuple):
    """The intervals that hold `centre`, and those wholly to either side of it."""

    centre: bytes
    by_low: list[_Interval]
    by_high: list[_Interval]
    below: "_IntervalTree | None"
    above: "_IntervalTree | None"


def _build_tree(intervals: list[_Interval]) -> _IntervalTree | None:
    """The tree of intervals that are sorted by their starts."""
    if not intervals:
        return None
    centre = intervals[len(intervals) // 2][0]
    here = [each for each in intervals if each[0] <= centre < each[1]]
    return _IntervalTree(
        centre,
        here,
        sorted(here, key=lambda each: each[1], reverse=True),
        _build_tree([each for each in intervals if each[1] <= centre]),
        _build_tree([each for each in intervals if each[0] > centre]),
    )


class _Group:
    """The windows that fix the same values. The tree is built when it is first needed."""

    def __init__(self) -> None:
        self.spans: dict[Window, Spans] = {}
        self.tree: _IntervalTree | None = None

    def find(self, key: bytes, found: set[Window]) -> None:
        if self.tree is None:
            intervals = [(*span, window) for window, spans in self.spans.items() for span in spans]
            self.tree = _build_tree(sorted(intervals, key=lambda each: each[0]))
        tree = self.tree
        while tree is not None:
            is_below = key < tree.centre
            for low, high, window in tree.by_low if is_below else tree.by_high:
                if not low <= key < high:
                    break
                found.add(window)
            tree = tree.below if is_below else tree.above


def _filings(where: Condition) -> Iterator[tuple[_Paths, tuple[bytes, ...], Spans]]:
    """Where a query is filed: once, or once for each side of an OR over different paths."""
    allowed = constraints(where)
    if not allowed and isinstance(where, Or):
        for part in where.parts:
            yield from _filings(part)
        return
    fixed = sorted(path for path, spans in allowed.items() if len(spans) == 1 and are_points(spans))
    others = sorted(allowed.keys() - fixed)
    ranged = max(
        others,
        key=lambda path: (are_points(allowed[path]), is_bounded(allowed[path])),
        default=None,
    )
    keys = tuple([allowed[path][0][0] for path in fixed])
    yield (tuple(fixed), ranged), keys, EVERYTHING if ranged is None else allowed[ranged]


class Dispatcher:
    """The windows on one collection."""

    def __init__(self) -> None:
        self.windows: set[Window] = set()
        self._holders: Holders = {}
        self._groups: dict[_Paths, dict[tuple[bytes, ...], _Group]] = {}

    def add(self, window: Window) -> None:
        self.windows.add(window)
        window.attach(self._holders)
        for paths, keys, spans in _filings(window.selector.query.where):
            group = self._groups.setdefault(paths, {}).setdefault(keys, _Group())
            group.spans.setdefault(window, []).extend(spans)
            group.tree = None

    def remove(self, window: Window) -> None:
        self.windows.remove(window)
        window.attach(None)
        for paths, keys in {filing[:2] for filing in _filings(window.selector.query.where)}:
            groups = self._groups[paths]
            del groups[keys].spans[window]
            groups[keys].tree = None
            if not groups[keys].spans:
                del groups[keys]
            if not groups:
                del self._groups[paths]

    def concerned(self, record: Record) -> set[Window]:
        id, fields = record.id, record.fields
        found = set(self._holders.get(id, ()))
        if fields is not None and record.exists:
            for (fixed, ranged), groups in self._groups.items():
                group = groups.get(tuple([value_key(value_at(p, id, fields)) for p in fixed]))
                if group is not None:
                    group.find(value_key(value_at(ranged or ID, id, fields)), found)
        return found
