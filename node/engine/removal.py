"""Writes that make a node forget events: a snapshot in their place, an eviction, a discard.

None of them is an event, so none of them ever replicates.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from ...proto.event import Event, load_event
from ...proto.ids import Clock, EventId, Key
from ...proto.values import same_value
from ..storage.storage import DROP_STEP, Reader, Record, Write
from .feed import LOCAL
from .replica import Replica
from .source import places, stored_events
from .state import EMPTY_STATE, EntityState, advance, one_by_one

if TYPE_CHECKING:
    from ..sync.light.interests import Interests


def rebase(
    reader: Reader, record: Record, kept: Sequence[Event], state: EntityState, *, partial: bool
) -> Write:
    """The write after which the entity has `state`, and no events but those in `kept`."""
    stored = {place.id for place in places(reader, record.key, 0, record.length)}
    new = [event for event in kept if event.id not in stored]
    ids = {event.id for event in kept}
    unchanged = record.fields is not None and same_value(dict(record.fields), dict(state.fields))
    after = record._replace(
        head=Clock(ids.difference(*[event.parents for event in kept])),
        generation=max([event.generation for event in kept], default=0),
        life=state.life,
        length=record.length + max(len(new), 1),  # So that a reader of the old record notices.
        revision=record.revision + (not unchanged or state.life % 2 != record.life % 2),
        partial=partial,
        fields=state.fields,
        state=state,
        row=None,
    )
    return Write(record, after, new, rebased=True, dropped=stored - ids)


def store(replica: Replica, writes: Sequence[Write]) -> bool:
    """`Storage.write`, with the events in the order of the writes."""
    return not writes or replica.storage.write(writes, [e for w in writes for e in w.events])


def _shrink(replica: Replica, record: Record, kept: Sequence[Event]) -> Write:
    state = advance(EMPTY_STATE, one_by_one(kept), replica.registry)
    write = rebase(replica.storage, record, kept, state, partial=False)
    # A transaction that read the old head has lost its parents, so it has to conflict.
    return write._replace(after=write.after._replace(commits=record.commits + DROP_STEP))


def evict(replica: Replica, interests: "Interests", heads: Mapping[Key, Clock]) -> int:
    """Drop those entities whose head is still the one that a peer holds, and count them."""
    while heads:
        writes = [
            _shrink(replica, record, [])
            for key, record in replica.storage.records(heads).items()
            if record.head and record.head == heads[key] and not interests.in_use(key)
        ]
        if store(replica, writes):
            if writes:
                replica.counters["evictions"] += len(writes)
                interests.forget_fetched(each for write in writes for each in write.dropped)
                interests.dropped([write.after.key for write in writes])
                replica.announce(writes, [], LOCAL)
            return len(writes)
    return 0


def discard(replica: Replica, ids: Collection[EventId]) -> list[Event] | None:
    """Drop the events and return them; or `None`, if something that is to stay builds on them.

    An entity that began as a snapshot cannot be rebuilt without them, so all of it is dropped.
    """
    stored = sorted(replica.storage.events(ids))
    events = [load_event(each.id, each.data) for each in stored]
    doomed: defaultdict[Key, set[EventId]] = defaultdict(set)
    for event in events:
        doomed[event.key].add(event.id)
    writes = []
    for key, record in replica.storage.records(doomed).items():
        history = stored_events(replica.storage, key, 0, record.length)
        kept = [event for event in history if event.id not in doomed[key]]
        if any(not doomed[key].isdisjoint(event.parents) for event in kept):
            return None
        writes.append(_shrink(replica, record, [] if record.partial else kept))
    if not store(replica, writes):
        return None
    if replica.interests is not None:
        replica.interests.dropped([write.after.key for write in writes if not write.after.head])
    if writes:
        replica.announce(writes, [], LOCAL)
    return events
