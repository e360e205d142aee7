"""The write loop, which alone writes entities to storage: plan, compare and set, retry, announce.

A write is planned against the records as they were read, with no lock held, and stored only if no
head has moved since; otherwise it is planned again. Plans build new immutable states, so a failure
at any step leaves memory as it was.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Final, TypeAlias

from ...proto.event import Event
from ...proto.ids import Key
from ..storage.storage import Record, Storage, Write
from .feed import UNKNOWN, Batch, Observers
from .state import EntityState, Registry
from .states import DEFAULT_CACHE_BYTES, StaleRecordError, States

_ATTEMPTS_BEFORE_LOCKING: Final = 3

Plan: TypeAlias = tuple[Sequence[Write], Sequence[Event], Iterable[Record]]
"""The arguments of `Storage.write`: the writes, their events in the log's order, and guards."""
Planner: TypeAlias = Callable[[Mapping[Key, Record]], Plan]


def plan_of(writes: Sequence[Write]) -> Plan:
    """The plan without guards whose events go entity by entity."""
    return writes, [event for write in writes for event in write.events], ()


class Replica:
    """One copy of the data: storage, the states loaded from it, and those who observe it."""

    def __init__(
        self, storage: Storage, registry: Registry, cache_bytes: int = DEFAULT_CACHE_BYTES
    ) -> None:
        self.storage = storage
        self.registry = registry
        self.states = States(registry, cache_bytes)
        self.observers = Observers(storage)
        self.counters: defaultdict[str, int] = defaultdict(int)

    def write(
        self,
        keys: Collection[Key],
        planner: Planner,
        source: object,
        records: Mapping[Key, Record] | None = None,
        lock: bool = False,
    ) -> Sequence[Write]:
        """Store what `planner` makes of the current records of `keys`, and return the writes.

        `records` saves the first attempt from reading them. The entities are locked while it plans
        if `lock` is set, and after three failed attempts, so that quicker writers cannot starve it.
        """
        attempts = _ATTEMPTS_BEFORE_LOCKING if lock else 0
        try:
            while True:
                if attempts < _ATTEMPTS_BEFORE_LOCKING:
                    plan = self._attempt(planner, records or self.storage.records(keys))
                else:
                    with self.storage.hold(keys):
                        plan = self._attempt(planner, self.storage.records(keys))
                if plan is not None:
                    break
                attempts, records = attempts + 1, None
                self.counters["replans"] += 1
            writes, events, _ = plan
            for write in writes:
                # A storage that hands back state objects needs no cache.
                if type(write.before.state) is not EntityState:
                    self.states.remember(write.after, write.after.state)
            if writes and self.observers.all:
                self.observers.notify(Batch([write.after for write in writes], events, source))
            return writes
        except KeyboardInterrupt:
            self.observers.notify(UNKNOWN)
            raise

    def _attempt(self, planner: Planner, records: Mapping[Key, Record]) -> Plan | None:
        """The plan once it is stored, or `None` if another writer was quicker."""
        try:
            plan = planner(records)
        except StaleRecordError:
            for key in records:  # This raises only if a state is missing for good.
                self.states.current(self.storage, key)
            return None
        return plan if not plan[0] or self.storage.write(*plan) else None

    def close(self) -> None:
        self.observers.close()
        self.storage.close()
