"""A simulated computer that runs a light node, whose writes may also forget events.

As on any machine, what it holds is read back from its storage after every write.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Final, NamedTuple

from ..node.engine.feed import Batch
from ..node.node import role_of
from ..node.storage.storage import Write
from ..node.sync.light.merge import Merge
from ..node.sync.light.role import LightRole
from .ledger import Key
from .light_ledger import account
from .machine import Machine

_COUNTERS: Final = ("snapshots", "attestations_refused", "budget_resumes", "undecided", "evictions")


class Change(NamedTuple):
    key: Key
    brought: frozenset[bytes]
    """The events that the entity now reflects and did not before: none, if it was evicted."""


class LightMachine(Machine):
    light = True

    def start(self) -> None:
        self.changes: list[Change] = []
        """Each eviction, and each change that a peer's answer made, since the node started."""
        self._written: list[Key] = []
        super().start()

    def stop(self) -> None:
        if self.node is not None:
            self._world.trace.counts += self.figures()
        super().stop()

    def figures(self) -> Counter[str]:
        counters = self.node.counters if self.node else {}
        return Counter({name: counters.get(name, 0) for name in _COUNTERS})

    @property
    def queries(self) -> dict[int, str]:
        """The collection of each query that the node follows, by its number."""
        role = self.node and role_of(self.node)
        current = role.current if isinstance(role, LightRole) else {}
        return {number: interest.selector.collection for number, interest in current.items()}

    def _after_write(self, writes: Sequence[Write]) -> None:
        self._written += [write.after.key for write in writes]
        self.on_growth()

    def _audit_batch(self, batch: Batch, committed: bool) -> None:
        world = self._world
        holding = world.ledger.holdings[self.name]
        keys, self._written = self._written, []
        for key, record in sorted(self.storage.records(keys).items()):
            stored = frozenset(each.id for each in self.storage.history(key, 0, record.length))
            before = holding.by_key.get(key, frozenset())
            if record.head and not holding.refused and not (before & holding.ids) <= stored:
                world.trace.counts["attestations"] += 1
            for breach in account(world.ledger, self.name, key, frozenset(record.head), stored):
                world.fail(*breach)
            if isinstance(batch.source, Merge) or not record.head:
                self.changes.append(Change(key, holding.by_key.get(key, before) - before))
        if committed:
            holding.own.update(event.id for event in batch.events)
