"""A stateful Hypothesis test of a simulated cluster, for applications to add their own rules to."""

import sys
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from random import Random
from typing import ClassVar, Final

from hypothesis import note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from ...node.node import Node
from ..cluster import Cluster, StorageKind
from ..disk import InjectedError
from ..faults import FAULTS, Faults
from ..mixed import MixedWorkload
from ..simulation import Simulation
from ..topology import Name, Topology
from ..workload import Workload

_SEEDS: Final = st.integers(0, 2**32)
_SLOW_LINKS: Final = (0.001, 0.5)
_FAST_LINKS: Final = (0.001, 0.001)


class ClusterMachine(RuleBasedStateMachine):
    """Interleaves faults, the passing of time and workloads with the rules of a subclass.

    The cluster checks its invariants all along. At the end it is healed, and must converge.
    """

    nodes: ClassVar[int] = 3
    topology: ClassVar[Topology] = "mesh"
    storage: ClassVar[StorageKind] = "memory"
    faults: ClassVar[Collection[str]] = tuple(name for name in FAULTS if name != "failed-write")
    """With "failed-write", the rules of a subclass must expect `StorageError` from a commit."""
    workloads: ClassVar[Sequence[type[Workload]]] = (MixedWorkload,)

    def __init__(self) -> None:
        super().__init__()
        # Its constructor refuses unknown faults and the like, in the simulator's words.
        Simulation(nodes=self.nodes, faults=self.faults, workloads=self.workloads)
        self._workloads = [workload() for workload in self.workloads]
        self._writers = [w for w in self._workloads if type(w).step is not Workload.step]
        self.cluster = Cluster(
            self.nodes,
            topology=self.topology,
            storage=self.storage,
            delay=_SLOW_LINKS if "delay" in self.faults else _FAST_LINKS,
            backends=[backend for workload in self.workloads for backend in workload.backends],
            on_start=self._on_start,
        )
        self._handled = sys.exception()
        self._faults = [fault for fault, _ in Faults(self.cluster, self.faults).weighted()]
        for workload in self._workloads:
            workload.setup(self.cluster)

    @staticmethod
    def running() -> st.SearchStrategy[Name]:
        """For the arguments of a rule: the name of a node that is up. There always is one."""
        return st.runner().flatmap(lambda self: st.sampled_from(list(self.cluster.running)))

    def check_settled(self) -> None:
        """Override it to assert what must hold whenever every fault is over and all nodes agree."""

    @initialize(connected=st.booleans())
    def connect(self, connected: bool) -> None:
        if connected:
            self.cluster.settle()

    @precondition(lambda self: self._writers)
    @rule(name=running(), seeds=st.lists(_SEEDS, min_size=1, max_size=3))
    def work(self, name: Name, seeds: list[int]) -> None:
        for rng in map(Random, seeds):
            with suppress(InjectedError):
                if name in self.cluster.running:
                    note(f"# {rng.choice(self._writers).step(self.cluster, name, rng)}")
        self._keep_one_running(name)

    @precondition(lambda self: self._faults)
    @rule(name=running(), seed=_SEEDS)
    def fault(self, name: Name, seed: int) -> None:
        rng = Random(seed)
        with suppress(InjectedError):
            note(f"# {rng.choice(self._faults)(name, rng)}")
        self._keep_one_running(name)

    @rule(seconds=st.sampled_from([0.01, 0.1, 1, 20]))
    def wait(self, seconds: float) -> None:
        self.cluster.run(seconds)

    @rule()
    def heal_and_settle(self) -> None:
        self.cluster.heal()
        self.cluster.settle()
        for workload in self._workloads:
            workload.check_settled(self.cluster)
        self.check_settled()

    @invariant()
    def nothing_is_broken(self) -> None:
        self.cluster.check()
        for workload in self._workloads:
            workload.check(self.cluster)

    def teardown(self) -> None:
        with closing(self.cluster):
            if sys.exception() is self._handled:  # A second failure would only hide the first.
                self.heal_and_settle()

    def _on_start(self, name: Name, node: Node) -> None:
        for workload in self._workloads:
            workload.on_start(name, node)

    def _keep_one_running(self, name: Name) -> None:
        if not self.cluster.running:
            self.cluster.restart(name)
