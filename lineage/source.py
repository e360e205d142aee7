"""Where events come from. `read` returns all that was asked for, or raises."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Final, Generic, Protocol, TypeVar

from ..proto.errors import MissingEventError, ValidationError
from ..proto.ids import EventId, short

BATCH: Final = 256
"""The most ids that one call asks of a source."""


class LineageEvent(Protocol):
    """All that a comparison knows of an event."""

    @property
    def id(self) -> EventId: ...

    @property
    def parents(self) -> Iterable[EventId]: ...

    @property
    def generation(self) -> int:
        """Greater than the generation of every parent."""


E = TypeVar("E", bound=LineageEvent)
E_co = TypeVar("E_co", bound=LineageEvent, covariant=True)


class EventSource(Protocol[E_co]):
    def get_events(self, ids: Sequence[EventId], /) -> Iterable[E_co]:
        """Those of the events that the source holds, in any order."""


class LayeredSource(Generic[E]):
    """Staged events first, then storage, then a peer. Each layer is asked once a batch.

    An event costs 1 against a budget, or `peer_cost` when the peer has to send it.
    """

    __slots__ = ("_peer", "_staged", "_storage", "fetched", "peer_cost")

    def __init__(
        self,
        staged: Mapping[EventId, E],
        storage: EventSource[E],
        peer: EventSource[E] | None = None,
        *,
        peer_cost: int = 4,
    ) -> None:
        if peer_cost < 1:
            raise ValidationError(f"peer_cost must be at least 1, not {peer_cost}")
        self._staged = staged
        self._storage = storage
        self._peer = peer
        self.peer_cost = 1 if peer is None else peer_cost
        self.fetched: dict[EventId, E] = {}
        """The events that the peer supplied. It is not asked for them again."""

    def get_events(self, ids: Sequence[EventId], /) -> list[E]:
        staged, fetched = self._staged, self.fetched
        events, rest = [], []
        for event_id in ids:
            if event_id in staged:
                events.append(staged[event_id])
            elif event_id in fetched:
                events.append(fetched[event_id])
            else:
                rest.append(event_id)
        if not rest:
            return events
        events.extend(self._storage.get_events(rest))
        if self._peer is not None:
            absent = set(rest).difference([event.id for event in events])
            for event in self._peer.get_events(sorted(absent)) if absent else ():
                if event.id in absent:
                    absent.remove(event.id)
                    fetched[event.id] = event
                    events.append(event)
        return events


def read(source: EventSource[E], ids: Sequence[EventId]) -> list[E]:
    """The events in the order of `ids`, or `MissingEventError`."""
    found = {}
    try:
        for event in source.get_events(ids):
            found[event.id] = event
        return [found[event_id] for event_id in ids]
    except KeyError as error:  # Ours, or that of a source which indexes a dict.
        missing = error.args[0] if error.args else None
        if not isinstance(missing, bytes) or missing not in ids:
            raise
        raise MissingEventError(
            f"the source does not hold event {short(missing)}; it must hold the events of both "
            "clocks and their ancestors"
        ) from None
