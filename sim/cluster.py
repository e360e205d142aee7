"""`Cluster`: real nodes on a virtual clock and network, for scripts and for whole simulations.

Nothing moves between calls of `run` and `settle`, and all chance comes from the seed, so the same
script always has the same outcome. Every write and every frame is audited as it happens.
"""

import math
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import product
from random import Random
from typing import Final, Literal, Self, TypeAlias

from ..backends import PropertyBackend
from ..node.engine.states import DEFAULT_CACHE_BYTES
from ..node.node import Node
from ..node.sync.policy import TrustedSigners
from ..proto.errors import ClosedError, NotFoundError, ValidationError
from ..proto.event import Event
from .clock import VirtualClock
from .disk import LightMemoryDisk, MemoryDisk, SqliteDisk
from .ledger import Ledger
from .light_machine import LightMachine
from .machine import Machine, World
from .network import HEARTBEAT, Network
from .rig import Backup, Folder, Rig
from .topology import Light, Name, Topology, lay_out
from .trace import Span, Trace

StorageKind: TypeAlias = Literal["memory", "sqlite", "mixed"]

STORAGES: Final = ("memory", "sqlite", "mixed")


class Cluster:
    """Nodes that sync over simulated links. `cluster[name]` is a running `Node`."""

    def __init__(
        self,
        nodes: int = 3,
        *,
        topology: Topology = "mesh",
        light: Light = 0,
        trusting: int = 0,
        seed: int = 0,
        storage: StorageKind = "memory",
        delay: tuple[float, float] = (0.001, 0.05),
        backends: Iterable[type[PropertyBackend]] = (),
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        on_start: Callable[[Name, Node], object] | None = None,
    ) -> None:
        """Start the nodes, which are named 0, 1, 2... or as the nodes of a `topology` graph are.

        `light` names the light nodes among them, or says how many of the last are light. The first
        `trusting` of those take the snapshots that the full nodes attest.

        `delay` is the least and the most seconds that a frame takes. `on_start` is called with
        each node whenever it starts, before it syncs: the place for validators and live queries.
        """
        if storage not in STORAGES:
            raise ValidationError(f"unknown storage {storage!r}; choose from {', '.join(STORAGES)}")
        if not 0 < delay[0] <= delay[1] <= HEARTBEAT / 2:
            raise ValidationError(f"a delay is (least, most), above 0 and up to {HEARTBEAT / 2} s")
        names, links, light = lay_out(topology, nodes, Random(f"{seed}/topology"), light)
        if type(trusting) is not int or not 0 <= trusting <= len(light):
            raise ValidationError(
                f"trusting counts light nodes, from 0 to {len(light)}, not {trusting!r}"
            )
        trace = Trace(names, links, light)
        self._world = world = World(seed, VirtualClock(), Ledger(names, light), trace)
        self._on_start = on_start
        self._closed = False
        folder = Folder()
        self._partitions: list[tuple[Span, list[tuple[Name, Name]]]] = []
        self._machines: dict[Name, Machine] = {}
        backends = tuple(backends)
        for name in names:
            mixed = storage == "mixed" and world.random("storage", name).random() < 0.5
            on_file = mixed or storage == "sqlite"
            in_memory = LightMemoryDisk if name in light else MemoryDisk
            disk = SqliteDisk(folder.new_path) if on_file else in_memory(backends)
            options = {"backends": backends, "cache_bytes": cache_bytes}
            kind = LightMachine if name in light else Machine
            self._machines[name] = kind(world, name, disk, options)
        if trusting:
            self._hand_out_keys(light[:trusting])
        self._network = Network(world, self._machines, links, delay)
        self._rig = Rig(world, self._machines, self._network, folder)
        try:
            for machine in self._machines.values():
                self._start(machine)
        except BaseException:
            self.close()
            raise

    def __getitem__(self, name: Name) -> Node:
        """The node as it runs now. A restart makes a new one."""
        node = self._machine(name).node
        if node is None:
            raise ClosedError(f"node {name} is down; restart it first")
        return node

    @property
    def names(self) -> tuple[Name, ...]:
        return self._world.trace.names

    @property
    def light(self) -> tuple[Name, ...]:
        """The names of the light nodes."""
        return self._world.trace.light

    @property
    def full(self) -> tuple[Name, ...]:
        """The names of the others."""
        return tuple(name for name in self.names if name not in self.light)

    @property
    def running(self) -> dict[Name, Node]:
        """The nodes that are up, by name."""
        return {name: m.node for name, m in self._machines.items() if m.node is not None}

    @property
    def links(self) -> tuple[tuple[Name, Name], ...]:
        """The pairs of nodes that sync with each other. The first of each dials."""
        return self._network.links

    @property
    def now(self) -> float:
        """Virtual seconds since the cluster was made."""
        return self._world.clock.now

    @property
    def events(self) -> list[Event]:
        """Every event that any node has committed, oldest first."""
        return [event for commit in self._world.commits for event in commit]

    def seen(self, name: Name, collection: str, id: str) -> frozenset[bytes]:
        """The ids of the entity's events that are on the node's disk, or in a snapshot there."""
        holding = self._world.ledger.holdings[self._machine(name).name]
        return holding.by_key.get((collection, id), frozenset())

    def run(self, seconds: float) -> None:
        """Let virtual time pass. Raises `InvariantError` as soon as an invariant breaks."""
        self.check()
        self._rig.run(_duration(seconds))

    def check(self) -> None:
        """Raise `InvariantError` if any write or frame so far has broken an invariant."""
        self._check_open()
        self._world.raise_failure()

    def settle(self) -> None:
        """Run until only heartbeats are sent; then nodes that can reach each other must agree.

        It heals nothing, and raises `InvariantError` if the network does not fall silent.
        """
        self.check()
        self._rig.await_silence()
        self._rig.check_agreement()

    def partition(
        self,
        side: Collection[Name],
        others: Collection[Name] | None = None,
        *,
        one_way: bool = False,
        seconds: float | None = None,
    ) -> None:
        """Cut `side` off from `others`, or from all the rest, for `seconds` or until `heal`.

        With `one_way`, only what `side` sends is held up.
        """
        near = self._ordered(side)
        far = self._ordered(set(self.names).difference(near) if others is None else others)
        if not set(near).isdisjoint(far):
            raise ValidationError("a node cannot be on both sides of a partition")
        directions = [*product(near, far), *([] if one_way else product(far, near))]
        span = Span("one-way partition" if one_way else "partition", near, far, self.now)
        if seconds is not None:
            self._world.clock.after(_duration(seconds), partial(self._rejoin, span, directions))
        self._partitions.append((span, directions))
        self._world.trace.spans.append(span)
        self._world.trace.counts["partition"] += 1
        self._network.block(directions)

    def disconnect(self, name: Name, peer: Name, *, silently: bool = False) -> None:
        """Break the connection between two nodes, which then dial again.

        `name` notices at once, and `peer` only by its heartbeat, so its end lingers. With
        `silently` nobody is told: from now on the connection swallows what `name` sends.
        """
        target = self._machine(peer)
        for end in self._network.ends[self._machine(name).name].copy():
            if end.other.machine is target:
                end.swallowed = True
                if not silently:
                    end.close()
        kind = "black hole" if silently else "disconnect"
        self._world.mark(name, kind, f"{kind}: the connection to node {peer}")

    def crash(self, name: Name, *, silently: bool = False, seconds: float | None = None) -> None:
        """Kill a node, for `seconds` or until `restart`. With `silently`, no peer is told."""
        machine = self._machine(name)
        if machine.node is None:
            return
        wait = math.inf if seconds is None else _duration(seconds)
        self._world.mark(name, "crash", "crashed")
        self._stop(machine, silently)
        outage = machine.outage  # By then the node may be down for another reason.
        self._world.clock.after(
            wait, lambda: self._start(machine) if machine.outage is outage else None
        )

    def restart(self, name: Name) -> None:
        """Start a node from its disk, unless it is running."""
        machine = self._machine(name)
        if machine.node is None:
            self._start(machine)

    def backup(self, name: Name) -> Backup:
        """Copy a node's database, whether or not the node is running."""
        backup = self._rig.back_up(self._machine(name).name)
        self._world.mark(name, "backup", "backed up")
        return backup

    def restore(self, name: Name, backup: Backup) -> None:
        """Restart a node from a backup. What only its own disk held is lost, and is not missed."""
        if not isinstance(backup, Backup) or backup not in self._rig.backups:
            raise ValidationError("restore takes what backup() of the same cluster returned")
        self._replace(name, backup, "restore", f"restored from the backup of {backup.time:.2f} s")

    def clone(self, source: Name, target: Name) -> None:
        """Restart `target` from a copy of the database of `source`."""
        backup = self._rig.back_up(self._machine(source).name)
        self._replace(target, backup, "clone", f"became a clone of node {source}")

    def fail_writes(self, name: Name, count: int = 1) -> None:
        """Make the node's next `count` writes to storage raise `StorageError`."""
        if type(count) is not int or count < 0:
            raise ValidationError(f"the count of failing writes cannot be {count!r}")
        self._machine(name).failing_writes = count

    def skew_clock(self, name: Name, seconds: float) -> None:
        """Set the node's wall clock ahead of the true time, or behind it."""
        self._machine(name).skew = math.copysign(_duration(abs(seconds)), seconds)
        self._world.mark(name, "skew", f"its clock is off by {seconds:+.0f} s")

    def heal(self) -> None:
        """End every partition, mend every disk, and restart every node that is down."""
        self._check_open()
        for partition in self._partitions:
            self._rejoin(*partition)
        self._partitions.clear()
        self._world.trace.healed = self.now
        for name, machine in self._machines.items():
            machine.failing_writes = 0
            self.restart(name)

    def close(self) -> None:
        """Close every node and remove the files. It may be called again."""
        self._closed = True
        with ExitStack() as cleanup:
            cleanup.callback(self._rig.folder.close)
            for machine in self._machines.values():
                cleanup.callback(machine.stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError("the cluster is closed")

    def _machine(self, name: Name) -> Machine:
        self._check_open()
        if name not in self._machines:
            raise NotFoundError(f"there is no node {name!r}; the names are {self.names!r:.200}")
        return self._machines[name]

    def _ordered(self, names: Collection[Name]) -> tuple[Name, ...]:
        if isinstance(names, str) or not isinstance(names, Collection):
            raise ValidationError(f"a side of a partition is a list of names, such as [{names!r}]")
        chosen = {self._machine(name).name for name in names}
        return tuple(name for name in self.names if name in chosen)

    def _hand_out_keys(self, trusting: Iterable[Name]) -> None:
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        key = Ed25519PrivateKey.from_private_bytes(self._world.random("key").randbytes(32))
        policy = TrustedSigners(key.public_key().public_bytes_raw())
        for name in self.full:
            self._machines[name].link_options = {"signing_key": key}
        for name in trusting:
            self._machines[name].link_options = {"policy": policy}

    def _start(self, machine: Machine) -> None:
        machine.start()
        self._network.note()
        if self._on_start:
            self._on_start(machine.name, self[machine.name])

    def _stop(self, machine: Machine, silently: bool) -> None:
        for end in self._network.ends[machine.name].copy():
            end.swallowed |= silently
            end.lose_tail()
            end.close()
        machine.stop()

    def _replace(self, name: Name, backup: Backup, kind: str, text: str) -> None:
        machine = self._machine(name)
        disk, held = self._rig.backups[backup]
        if held.light != machine.light:
            ours, theirs = ("light", "full") if machine.light else ("full", "light")
            raise ValidationError(
                f"node {name} is a {ours} node, and cannot take a {theirs} node's database"
            )
        self._world.mark(name, kind, text)
        self._stop(machine, silently=False)
        machine.swap_disk(disk.copy(), held)
        self._start(machine)

    def _rejoin(self, span: Span, directions: list[tuple[Name, Name]]) -> None:
        if span.end is None:
            span.end = self.now
            self._network.unblock(directions)


def rig_of(cluster: Cluster) -> Rig:
    return cluster._rig  # noqa: SLF001 (an attribute would be a public name)


def _duration(seconds: float) -> float:
    if not isinstance(seconds, int | float) or not 0 <= seconds < math.inf:
        raise ValidationError(f"expected a finite number of seconds from 0 up, not {seconds!r}")
    return seconds
