"""Storing a batch of other nodes' transactions. Each is applied whole, or left out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain

from ...proto.errors import BackendError
from ...proto.event import Event
from ...proto.ids import EventId, Key
from ..storage.storage import Record, Write
from .admission import Admission, Group, Rejection
from .planning import extend
from .replica import Plan, Replica
from .state import advance, one_by_one


def receive(replica: Replica, groups: Sequence[Group], source: object = None) -> Admission:
    """Returns the verdicts. What they admit has been stored."""
    culprits: list[Rejection] = []
    verdict: Admission

    def plan(records: Mapping[Key, Record]) -> Plan:
        nonlocal groups, verdict
        while True:
            verdict = Admission(groups, records, replica.storage.events, replica.registry)
            writes, failures = _extend_all(replica, verdict.events, records)
            if not failures:
                return writes, verdict.events, ()
            culprits.extend(_find_culprits(replica, verdict.admitted, records, failures))
            rejected = {event.id for culprit in culprits for event in culprit.events}
            groups = [group for group in groups if not any(e.id in rejected for e in group)]

    replica.write({(e.collection, e.entity) for group in groups for e in group}, plan, source)
    verdict.rejections[:0] = culprits
    replica.counters["refusals"] += len(verdict.rejections)
    replica.counters["duplicates"] += verdict.duplicates
    return verdict


def _extend_all(
    replica: Replica, events: Sequence[Event], records: Mapping[Key, Record]
) -> tuple[list[Write], dict[Key, BackendError]]:
    by_entity: defaultdict[Key, list[Event]] = defaultdict(list)
    for event in events:
        by_entity[event.collection, event.entity].append(event)
    writes, failures = [], {}
    for key, fresh in by_entity.items():
        try:
            writes.append(extend(replica, records[key], fresh))
        except BackendError as error:
            failures[key] = error
    return writes, failures


def _find_culprits(
    replica: Replica,
    admitted: Sequence[Group],
    records: Mapping[Key, Record],
    failures: Mapping[Key, BackendError],
) -> list[Rejection]:
    """Which transactions a backend cannot apply, found by trying them one at a time."""
    if len(admitted) == 1:
        return [Rejection(admitted[0], next(iter(failures.values())))]
    states = {key: replica.states.of(replica.storage, records[key]) for key in failures}
    culprits: list[Rejection] = []
    left_out: set[EventId] = set()
    for group in admitted:
        if left_out.isdisjoint(chain.from_iterable(event.parents for event in group)):
            try:
                states |= {
                    event.key: advance(states[event.key], one_by_one([event]), replica.registry)
                    for event in group
                    if event.key in states
                }
                continue
            except BackendError as error:
                culprits.append(Rejection(group, error))
        left_out.update(event.id for event in group)
    # A backend that fails only in company leaves nobody in particular to blame.
    return culprits or [
        Rejection(group, failures[key])
        for group in admitted
        for key in [event.key for event in group if event.key in failures][:1]
    ]
