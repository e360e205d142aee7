"""One simulated computer: a disk, the node that runs on it, and the audit of each write.

What a machine holds is read back from its storage after every write, never taken on trust.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, ClassVar, Final

from ..node.engine.feed import LOCAL, Batch
from ..node.node import Node
from ..node.runtime.core import core_of
from ..node.storage.storage import Storage, Stored, Write
from ..node.sync.receiver import Receiver
from ..proto.event import Event
from .clock import VirtualClock
from .disk import Disk, Drive, InjectedError, read_log
from .errors import InvariantError
from .ledger import Holding, Ledger
from .limits import LimitedPolicy, Limits
from .topology import Name
from .trace import Level, Span, Trace

_EPOCH: Final = 1_800_000_000


@dataclass(slots=True)
class World:
    """What the parts of a cluster share."""

    seed: int
    clock: VirtualClock
    ledger: Ledger
    trace: Trace
    commits: list[tuple[Event, ...]] = field(default_factory=list)
    failure: InvariantError | None = None
    """The first breach. It is raised later, because the engine would catch it where it is seen."""

    def random(self, *purpose: object) -> Random:
        """A stream of its own for each purpose, so that leaving out a step shifts no other."""
        return Random("/".join(map(str, (self.seed, *purpose))))

    def fail(self, invariant: str, detail: str) -> None:
        self.failure = self.failure or InvariantError(invariant, detail)

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure

    def mark(self, name: Name, kind: str, text: str) -> None:
        self.trace.mark(self.clock.now, name, kind, text)


class Machine:
    light: ClassVar[bool] = False

    def __init__(self, world: World, name: Name, disk: Disk, options: dict[str, Any]) -> None:
        self.name = name
        self.disk = disk
        self.node: Node | None = None
        self.storage: Storage
        self.log: list[Stored] = []
        self.failing_writes = 0
        self.skew = 0.0
        self.on_growth: Callable[[], object] = lambda: None
        self.outage: Span | None = None
        self.link_options: dict[str, Any] = {}
        """For each of its sessions: a signing key, or a policy."""
        self.policies: dict[Name, LimitedPolicy] = {}
        """By peer, in a run with policies."""
        self.received: set[bytes] = set()
        """The events that links have stored since somebody last cleared this."""
        self._world = world
        self._options = options
        self._entropy = world.random("entropy", name)
        self._unaudited: list[list[bytes]] = []
        self._has_dropped = False

    def limits_for(self, peer: Name) -> Limits:
        return self.policies[peer].limits if peer in self.policies else Limits()

    def start(self) -> None:
        self.storage = self.disk.open()
        self.audit_disk()
        self.node = Node(
            Drive(self.storage, self._before_write, self._after_write).storage,
            ephemeral=self.light,
            clock=lambda: _EPOCH + self._world.clock.now + self.skew,
            entropy=self._entropy.randbytes,
            **self._options,
        )
        core_of(self.node).replica.observers.add(self._on_batch)
        if self.outage:
            self.outage.end, self.outage = self._world.clock.now, None

    def stop(self) -> None:
        if self.node is not None:
            node, self.node = self.node, None
            self.outage = Span("down", (self.name,), (), self._world.clock.now)
            self._world.trace.spans.append(self.outage)
            try:
                node.close()
            finally:
                self.disk.crash()

    def swap_disk(self, disk: Disk, held: Holding) -> None:
        self.disk = disk
        self._world.ledger.replace(self.name, held)
        if not self.light:
            self._note_level()

    def audit_disk(self) -> None:
        """Everything that was ever written to the disk is still there, and nothing else."""
        world = self._world
        self.log = read_log(self.storage)
        found, held = {stored.id for stored in self.log}, world.ledger.holdings[self.name].ids
        if lost := held - found:
            world.fail("durability", f"node {self.name} has lost {world.ledger.first_of(lost)}")
        if extra := found - held:
            text = f"node {self.name} has {world.ledger.first_of(extra)}, which it never stored"
            world.fail("invention", text)

    def audit_heads(self, keys: Sequence[tuple[str, str]]) -> None:
        """A head is exactly the held events that no held event follows: an antichain."""
        tips = self._world.ledger.holdings[self.name].tips
        records = self.storage.records(keys)
        for key in keys:
            head, expected = list(records[key].head), sorted(tips.get(key, ()))
            if head != expected:
                self._world.fail(
                    "heads",
                    f"node {self.name} has the head {_spell(head)} for {'/'.join(key)}, "
                    f"but the tips of its events are {_spell(expected)}",
                )

    def _before_write(self) -> None:
        if self.failing_writes:
            self.failing_writes -= 1
            self._world.mark(self.name, "failed write", "a write to storage failed")
            raise InjectedError(f"the simulated disk of node {self.name} failed")

    def _after_write(self, writes: Sequence[Write]) -> None:
        fresh = read_log(self.storage, self.log[-1].position if self.log else 0)
        self.log += fresh
        self._has_dropped |= any(write.dropped for write in writes)
        self._unaudited.append([stored.id for stored in fresh])
        self.on_growth()

    def _on_batch(self, batch: Batch) -> None:
        """The audit waits until here, where a commit can be told from an event out of nowhere."""
        world = self._world
        committed = batch.source == LOCAL and bool(batch.events)  # An eviction has no events.
        if committed:
            world.commits.append(tuple(batch.events))
            world.ledger.commit(self.name, [(e.id, e.key, e.parents) for e in batch.events])
            keys = ", ".join("/".join(event.key) for event in batch.events[:4])
            world.mark(self.name, "commit", f"committed {keys}{', ...' * (len(batch.events) > 4)}")
        elif isinstance(batch.source, Receiver):
            self.received.update(event.id for event in batch.events)
        self._audit_batch(batch, committed)
        if not world.ledger.holdings[self.name].ids.issuperset(e.id for e in batch.events):
            world.fail("durability", f"node {self.name} reported a write that is not in its log")
        self.audit_heads(sorted({record.key for record in batch.records}))

    def _audit_batch(self, batch: Batch, committed: bool) -> None:
        world = self._world
        writes, self._unaudited = self._unaudited, []
        for ids in writes:
            for breach in world.ledger.store(self.name, ids):
                world.fail(*breach)
        if self._has_dropped:
            self._has_dropped, self.log = False, read_log(self.storage)
            gone = world.ledger.holdings[self.name].ids - {stored.id for stored in self.log}
            for breach in world.ledger.drop(self.name, gone):
                world.fail(*breach)
        self._note_level()

    def _note_level(self) -> None:
        world = self._world
        held = len(world.ledger.holdings[self.name].ids)
        world.trace.levels.append(Level(world.clock.now, self.name, held, world.ledger.surviving))


def _spell(ids: Sequence[bytes]) -> str:
    return "[" + ", ".join(id.hex()[:8] for id in ids) + "]"
