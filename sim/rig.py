"""The machines and the network behind a `Cluster`, for the parts of the simulator to work on."""

import os
import tempfile
from dataclasses import dataclass
from itertools import count
from typing import Final
from weakref import WeakKeyDictionary

from .disk import Disk
from .errors import InvariantError
from .invariants import check_group
from .ledger import Holding
from .machine import Machine, World
from .network import HEARTBEAT, Network
from .topology import Name

_QUIET_SECONDS: Final = 3 * HEARTBEAT + 1
"""Longer than a session takes to give up on a dead connection, and than any wait to dial again."""
_PATIENCE_SECONDS: Final = 120
_RAM_DISK: Final = "/dev/shm"


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Backup:
    """A copy of one node's database, for `Cluster.restore`. It lasts as long as its cluster."""

    time: float


class Folder:
    """A temporary folder, which is made when the first path is asked for."""

    def __init__(self) -> None:
        self.directory: tempfile.TemporaryDirectory[str] | None = None
        self._numbers = count()

    def new_path(self, suffix: str = ".db") -> str:
        if self.directory is None:
            parent = _RAM_DISK if os.access(_RAM_DISK, os.W_OK) else None
            self.directory = tempfile.TemporaryDirectory(prefix="anabranch-sim-", dir=parent)
        return os.path.join(self.directory.name, f"{next(self._numbers)}{suffix}")

    def close(self) -> None:
        if self.directory:
            self.directory.cleanup()


class Rig:
    def __init__(
        self, world: World, machines: dict[Name, Machine], network: Network, folder: Folder
    ) -> None:
        self.world = world
        self.machines = machines
        self.network = network
        self.folder = folder
        self.backups: WeakKeyDictionary[Backup, tuple[Disk, Holding]] = WeakKeyDictionary()

    def back_up(self, name: Name) -> Backup:
        backup = Backup(self.world.clock.now)
        disk, held = self.machines[name].disk, self.world.ledger.holdings[name]
        self.backups[backup] = (disk.copy(), held.copy())
        return backup

    def run(self, seconds: float) -> None:
        world = self.world
        world.raise_failure()
        self.network.notice_queries()
        world.clock.run_until(world.clock.now + seconds, world.raise_failure)

    def await_silence(self) -> None:
        network, clock = self.network, self.world.clock
        quiet = _QUIET_SECONDS + 2 * network.delay[1]
        patience = _PATIENCE_SECONDS + 10 * len(self.machines) * network.delay[1]
        start = clock.now
        network.note()
        while (remaining := network.last_noise + quiet - clock.now) > 1e-6:
            if network.last_noise - start > patience:
                failing = [name for name, m in self.machines.items() if m.failing_writes]
                hint = f"; the disk of node {failing[0]} still fails" if failing else ""
                raise InvariantError("silence", f"nodes still talk after {patience:.0f} s{hint}")
            self.run(remaining)

    def check_agreement(self) -> None:
        import networkx as nx

        network, light = self.network, self.world.trace.light
        graph: nx.Graph[Name] = nx.empty_graph(n for n, m in self.machines.items() if m.node)
        graph.add_edges_from(link for link in network.links if network.can_connect(*link))
        for names in nx.connected_components(nx.restricted_view(graph, light, ())):
            followers = nx.node_boundary(graph, names)
            check_group(self.world, self._in_order(names), self._in_order(followers))

    def _in_order(self, names: set[Name]) -> list[Machine]:
        return [machine for name, machine in self.machines.items() if name in names]
