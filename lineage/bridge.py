"""Bridges: the events that a peer lacks, with every parent before its children.

`have` is any ids that both the peer and the source hold. Each is read once, for its generation,
and the walk ends with the bridge, however far back they reach.
"""

from collections.abc import Iterable

from ..proto.ids import EventId
from .comparison import as_clock
from .result import compare
from .skeleton import Skeleton
from .source import BATCH, E, EventSource, read
from .visitors import EventAccumulator
from .walks import OTHER, Descent


def bridge(source: EventSource[E], have: Iterable[EventId], head: Iterable[EventId]) -> list[E]:
    """The events in the history of `head` and not in that of `have`, oldest first."""
    accumulator: EventAccumulator[E] = EventAccumulator()
    compare(source, have, head, visitors=[accumulator])
    return accumulator.events


def bridge_ids(
    source: EventSource[E], have: Iterable[EventId], head: Iterable[EventId]
) -> list[EventId]:
    """The ids of the bridge, by generation. Of an event that it has passed it keeps just the id."""
    skeleton = Skeleton()
    descent = Descent(skeleton, as_clock(have), as_clock(head), forget=True)
    while needed := descent.advance(OTHER, BATCH):
        skeleton.add(read(source, needed))
    ids = descent.only[OTHER]
    ids.reverse()
    return ids
