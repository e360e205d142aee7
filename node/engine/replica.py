"""The one apply path, for local commits and for everything that arrives.

Each batch is planned against the records as they were read, with no lock held, and written only if
no head has moved since; otherwise it is planned again. Plans build new immutable states, so a
failure at any step leaves memory as it was.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import TYPE_CHECKING, Any, Final, NamedTuple, TypeAlias

from ...proto.errors import BackendError, ConflictError
from ...proto.event import Event
from ...proto.ids import Clock, EventId, Key, describe
from ...proto.ready import ReadySet
from ...proto.values import Value, same_value
from ..storage.storage import Record, Storage, Write
from .admission import Admission, Group, Orphan, Refusal
from .feed import LOCAL, UNCERTAIN, Batch, Observers
from .source import StoredEvents
from .state import EntityState, Registry, advance, one_by_one
from .states import DEFAULT_CACHE_BYTES, StaleRecordError, States

if TYPE_CHECKING:
    from ..sync.light.interests import Interests

_RACES_BEFORE_HOLDING: Final = 3
_new: Final[Any] = tuple.__new__

Rule: TypeAlias = Callable[[Sequence[Write]], Iterable[Record]]
"""Raises if a local commit's planned writes are invalid; returns the records that it relied on."""


class Receipt(NamedTuple):
    """What became of a batch of transactions."""

    stored: Sequence[Event]
    duplicates: int
    orphans: Sequence[Orphan]
    refusals: Sequence[Refusal]


class Replica:
    """One copy of the data: storage, the states loaded from it, and those who watch it."""

    def __init__(
        self, storage: Storage, registry: Registry, cache_bytes: int = DEFAULT_CACHE_BYTES
    ) -> None:
        self.storage = storage
        self.registry = registry
        self.states = States(registry, cache_bytes)
        self.observers = Observers(storage)
        self.interests: Interests | None = None
        """Set on a light node."""
        self.counters: defaultdict[str, int] = defaultdict(int)

    def commit(
        self,
        reads: Sequence[Record],
        events: Sequence[Event],
        rule: Rule | None = None,
        hold: bool = False,
    ) -> list[Write]:
        """Store a local transaction, whose events follow the records that it read.

        `events` has one for each of `reads`, in their order, after any that carry a counter.
        With `hold`, other writers of these entities wait while `rule` runs.
        """
        try:
            writes = None if hold else self._write_commit(reads, events, rule)
            attempt = _RACES_BEFORE_HOLDING if hold else 0
            while writes is None:
                attempt += 1
                with self.turn([read.key for read in reads], attempt):
                    writes = self._write_commit(self.check_reads(reads), events, rule)
            self.announce(writes, events, LOCAL)
            return writes
        except KeyboardInterrupt:
            self.observers.notify(UNCERTAIN)
            raise

    def check_reads(self, reads: Sequence[Record]) -> list[Record]:
        """The current records, or `ConflictError` if a local commit has written one since."""
        current = self.storage.records([read.key for read in reads])
        for read in reads:
            if current[read.key].commits != read.commits:
                self.counters["conflicts"] += 1
                raise ConflictError(
                    f"another transaction wrote {describe(read.key)} first; run this one again, "
                    "or let Node.transact do that"
                )
        return [current[read.key] for read in reads]

    def _write_commit(
        self, records: Sequence[Record], events: Sequence[Event], rule: Rule | None
    ) -> list[Write] | None:
        try:
            if len(events) == len(records):
                writes = [self.plan(records[at], (event,), 1) for at, event in enumerate(events)]
            else:
                fresh = _by_entity(events)
                writes = [self.plan(record, fresh[record.key], 1) for record in records]
            guards = rule(writes) if rule else ()
        except StaleRecordError:
            self._check_states(records)
            return None
        return writes if self.storage.write(writes, events, guards) else None

    def receive(self, groups: Sequence[Group], source: object = None) -> Receipt:
        """Store those of the transactions that can be applied, as one batch."""
        try:
            return self._receive(groups, source)
        except KeyboardInterrupt:
            self.observers.notify(UNCERTAIN)
            raise

    def _receive(self, groups: Sequence[Group], source: object) -> Receipt:
        keys = {(event.collection, event.entity) for group in groups for event in group}
        refusals: list[Refusal] = []
        attempt = 0
        while True:
            with self.turn(keys, attempt):
                records = self.storage.records(keys)
                admission = Admission(groups, records, self.storage.events, self.registry)
                events = list(chain.from_iterable(admission.admitted))
                try:
                    writes, failures = self._plan_all(events, records)
                    if failures:
                        culprits = self._find_culprits(admission.admitted, records, failures)
                        refusals += culprits
                        refused = {event.id for culprit in culprits for event in culprit.events}
                        groups = [g for g in groups if not any(e.id in refused for e in g)]
                        continue
                    if not writes or self.storage.write(writes, events):
                        break
                except StaleRecordError:
                    self._check_states(records.values())
            attempt += 1
        refusals += admission.refusals
        self.counters["refusals"] += len(refusals)
        self.counters["duplicates"] += admission.duplicates
        if writes:
            self.announce(writes, events, source)
        return Receipt(events, admission.duplicates, admission.orphans, refusals)

    def turn(self, keys: Collection[Key], attempt: int) -> AbstractContextManager[None]:
        """Optimism, until quicker writers have won so often that this plan might starve."""
        if attempt:
            self.counters["replans"] += 1
        return self.storage.hold(keys) if attempt >= _RACES_BEFORE_HOLDING else nullcontext()

    def _check_states(self, records: Iterable[Record]) -> None:
        """Tell a lost race from damage: this raises only if a state is missing for good."""
        for record in records:
            self.states.current(self.storage, record.key)

    def _plan_all(
        self, events: Sequence[Event], records: Mapping[Key, Record]
    ) -> tuple[list[Write], dict[Key, BackendError]]:
        writes, failures = [], {}
        for key, fresh in _by_entity(events).items():
            try:
                writes.append(self.plan(records[key], fresh))
            except BackendError as error:
                failures[key] = error
        return writes, failures

    def plan(self, record: Record, fresh: Sequence[Event], commits: int = 0) -> Write:
        """The write that adds `fresh`: admitted events in causal order that `record` lacks."""
        # Events that form a chain from the head are all of the other side's own history, and the
        # head is their only meet, so a comparison could only say StrictAscends, one to a layer.
        tips: Sequence[EventId] = record.head or (record.root,)
        ready_sets: Iterable[ReadySet[Event]]
        layers = []
        for event in fresh:
            if event.parents != tips:
                head, ready_sets = self._compare(record, fresh)
                generation = max(record.generation, *[event.generation for event in fresh])
                break
            tips = (event.id,)
            layers.append(_new(ReadySet, ((), (event,))))
        else:
            self.counters["StrictAscends"] += 1
            head, ready_sets, generation = _new(Clock, tips), layers, event.generation

        old = self.states.of(self.storage, record)
        new = advance(old, ready_sets, self.registry)
        changed = new.life % 2 != old.life % 2 or _differ(old.fields, new.fields, event)
        after = Record(
            record.key,
            record.root,
            head,
            generation,
            new.life,
            record.length + len(fresh),
            record.revision + changed,
            record.commits + commits,
            record.partial,
            new.fields,
            new,
        )
        return Write(record, after, fresh)

    def _compare(
        self, record: Record, fresh: Sequence[Event]
    ) -> tuple[Clock, Iterable[ReadySet[Event]]]:
        from ...lineage import (
            LayeredSource,  # A script that only commits never needs it.
            compare,  # A script that only commits never needs it.
        )

        staged = {event.id: event for event in fresh}
        tips = staged.keys() - chain.from_iterable([event.parents for event in fresh])
        source = LayeredSource(staged, StoredEvents(self.storage, record))
        # Admission has shown that whatever is not staged is in the subject's history.
        result = compare(
            source, record.head or (record.root,), tips, known=lambda event: event not in staged
        )
        self.counters[result.kind.__name__] += 1
        return result.merged, result.forward_view(primary=False)

    def _find_culprits(
        self,
        admitted: Sequence[Group],
        records: Mapping[Key, Record],
        failures: Mapping[Key, BackendError],
    ) -> list[Refusal]:
        """Which transactions a backend cannot apply, found by trying them one at a time."""
        if len(admitted) == 1:
            return [Refusal(admitted[0], next(iter(failures.values())))]
        states = {key: self.states.of(self.storage, records[key]) for key in failures}
        culprits: list[Refusal] = []
        left_out: set[EventId] = set()
        for group in admitted:
            if left_out.isdisjoint(chain.from_iterable(event.parents for event in group)):
                try:
                    states |= {
                        event.key: advance(states[event.key], one_by_one([event]), self.registry)
                        for event in group
                        if event.key in states
                    }
                    continue
                except BackendError as error:
                    culprits.append(Refusal(group, error))
            left_out.update(event.id for event in group)
        # A backend that fails only in company leaves nobody in particular to blame.
        return culprits or [
            Refusal(group, failures[key])
            for group in admitted
            for key in [event.key for event in group if event.key in failures][:1]
        ]

    def announce(self, writes: Sequence[Write], events: Sequence[Event], source: object) -> None:
        """After `Storage.write` has succeeded: cache the new states and tell the observers."""
        for write in writes:
            # A storage that hands back state objects needs no cache.
            if type(write.before.state) is not EntityState:
                assert type(write.after.state) is EntityState
                self.states.remember(write.after, write.after.state)
        if self.observers.all:
            self.observers.notify(Batch([write.after for write in writes], events, source))

    def close(self) -> None:
        self.observers.close()
        self.storage.close()


def _by_entity(events: Iterable[Event]) -> dict[Key, list[Event]]:
    by_entity: defaultdict[Key, list[Event]] = defaultdict(list)
    for event in events:
        by_entity[event.collection, event.entity].append(event)
    return by_entity


def _differ(old: Mapping[str, Value], new: Mapping[str, Value], hint: Event) -> bool:
    """Whether any field differs. One that `hint` writes usually does, which spares the rest."""
    for operations in hint.operations.values():
        for field in operations:
            if not same_value(old.get(field), new.get(field)):
                return True
    return not same_value(old, new)
