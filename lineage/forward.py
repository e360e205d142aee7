"""The forward view: what only one side has, oldest first, as ready sets.

It holds the skeleton of the divergence and one batch of payloads for each side. No edge joins the
two sides' own events, so each side's layers are found without looking at the other's.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Generic, overload

from ..proto.ids import EventId
from ..proto.ready import ReadySet
from .comparison import Comparison, Goal
from .source import BATCH, E, EventSource, read
from .visitors import Side


class ForwardView(Generic[E]):
    """An iterable of `ReadySet`s. Each iteration starts again and reads its own payloads."""

    __slots__ = ("_comparison", "_layers", "_primary", "_source")

    def __init__(
        self, source: EventSource[E], comparison: Comparison[E], *, primary: bool = True
    ) -> None:
        self._source = source
        self._comparison = comparison
        self._primary = primary
        self._layers = comparison.layers(Side.OTHER)

    def __iter__(self) -> Iterator[ReadySet[E]]:
        primary = _Primary(self._source, self._comparison) if self._primary else None
        depth = 0
        while depth < len(self._layers):
            for events in _load(self._source, self._layers, depth):
                yield ReadySet([] if primary is None else _LazyLayer(primary, depth), events)
                depth += 1
        if primary is not None:
            for depth in range(len(self._layers), len(primary.layers)):
                yield ReadySet(_LazyLayer(primary, depth), [])


def _load(source: EventSource[E], layers: list[list[EventId]], start: int) -> list[list[E]]:
    """The events of layer `start`, and of as many later layers as fit the batch."""
    ids, end = list(layers[start]), start + 1
    while end < len(layers) and len(ids) + len(layers[end]) <= BATCH:
        ids += layers[end]
        end += 1
    events: list[E] = []
    for at in range(0, len(ids), BATCH):
        events += read(source, ids[at : at + BATCH])
    loaded, at = [], 0
    for layer in layers[start:end]:
        loaded.append(events[at : at + len(layer)])
        at += len(layer)
    return loaded


class _Primary(Generic[E]):
    """The subject's side, which is walked and loaded only when someone looks."""

    def __init__(self, source: EventSource[E], comparison: Comparison[E]) -> None:
        self._source = source
        self._comparison = comparison
        self._start = 0
        self._loaded: list[list[E]] = []

    @cached_property
    def layers(self) -> list[list[EventId]]:
        while needed := self._comparison.needs(Goal.SUBJECT_ONLY):
            self._comparison.feed(read(self._source, needed))
        return self._comparison.layers(Side.SUBJECT)

    def size(self, depth: int) -> int:
        return len(self.layers[depth]) if depth < len(self.layers) else 0

    def events(self, depth: int) -> list[E]:
        if depth >= len(self.layers):
            return []
        if not 0 <= depth - self._start < len(self._loaded):
            self._start, self._loaded = depth, _load(self._source, self.layers, depth)
        return self._loaded[depth - self._start]


class _LazyLayer(Sequence[E]):
    """The primary events of one ready set. It reads like a list, and loads on first use."""

    __slots__ = ("_depth", "_events", "_primary")

    def __init__(self, primary: _Primary[E], depth: int) -> None:
        self._primary = primary
        self._depth = depth
        self._events: list[E] | None = None

    def _list(self) -> list[E]:
        if self._events is None:
            self._events = self._primary.events(self._depth)
        return self._events

    def __len__(self) -> int:
        return self._primary.size(self._depth)

    def __iter__(self) -> Iterator[E]:
        return iter(self._list())

    @overload
    def __getitem__(self, index: int) -> E: ...

    @overload
    def __getitem__(self, index: slice) -> list[E]: ...

    def __getitem__(self, index: int | slice) -> E | list[E]:
        return self._list()[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple | _LazyLayer) and self._list() == list(other)

    def __add__(self, other: Sequence[E]) -> list[E]:
        return [*self, *other]

    def __radd__(self, other: Sequence[E]) -> list[E]:
        return [*other, *self]

    def __repr__(self) -> str:
        return repr(self._list())
