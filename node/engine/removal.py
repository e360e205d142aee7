"""Evictions and discards. They make one node forget events, and never replicate."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from ...proto.event import Event
from ...proto.ids import Clock, EventId, Key
from ..storage.storage import Record, Write
from .feed import LOCAL
from .planning import replace
from .replica import Plan, Replica, plan_of
from .source import stored_events
from .state import EMPTY_STATE, advance, one_by_one


def evict(
    replica: Replica, heads: Mapping[Key, Clock], is_in_use: Callable[[Key], bool]
) -> Sequence[Write]:
    """Drop the entities that are not in use, and whose head is still the one in `heads`."""

    def plan(records: Mapping[Key, Record]) -> Plan:
        same = [r for key, r in records.items() if r.head and r.head == heads[key]]
        return plan_of([_shrink(replica, r, []) for r in same if not is_in_use(r.key)])

    return replica.write(heads, plan, LOCAL) if heads else ()


def discard(replica: Replica, ids: Collection[EventId]) -> list[Event] | None:
    """Drop the events and return them; or `None`, if something that is to stay builds on them.

    An entity with a floor cannot be rebuilt without them, so all of it is dropped.
    """
    events = [each.load() for each in sorted(replica.storage.events(ids))]
    doomed: defaultdict[Key, set[EventId]] = defaultdict(set)
    for event in events:
        doomed[event.key].add(event.id)

    def plan(records: Mapping[Key, Record]) -> Plan:
        writes = []
        for key, record in records.items():
            history = stored_events(replica.storage, key, 0, record.length)
            kept = [event for event in history if event.id not in doomed[key]]
            if any(not doomed[key].isdisjoint(event.parents) for event in kept):
                return plan_of([])
            writes.append(_shrink(replica, record, [] if record.floor else kept))
        return plan_of(writes)

    return events if not events or replica.write(doomed, plan, LOCAL) else None


def _shrink(replica: Replica, record: Record, kept: Sequence[Event]) -> Write:
    state = advance(EMPTY_STATE, one_by_one(kept), replica.registry)
    write = replace(replica.storage, record, kept, state, as_floor=False)
    return write._replace(after=write.after._replace(drops=record.drops + 1))
