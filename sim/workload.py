"""The seam between a simulation and what its nodes do. Several workloads can share one run."""

from collections.abc import Sequence
from random import Random
from typing import ClassVar

from ..backends import PropertyBackend
from ..node.node import Node
from .cluster import Cluster
from .topology import Name


class Workload:
    """What nodes do, and what must hold while they do it. Override any of the methods.

    Each run makes its own instance, without arguments. An `AssertionError` from any method fails
    the run. All chance must come from `rng`, or a failure cannot be reproduced.
    """

    weight: ClassVar[float] = 1.0
    """Its share of the steps, against the other workloads. It gets none if it has no `step`."""
    backends: ClassVar[Sequence[type[PropertyBackend]]] = ()
    """Every node is opened with these."""
    allows_light_nodes: ClassVar[bool] = False
    """Whether a seed may make some nodes light by itself. It does if every workload allows it."""

    def on_start(self, name: Name, node: Node) -> None:
        """Called whenever a node starts or restarts."""

    def setup(self, cluster: Cluster) -> None:
        """Called once, before the first step and the first fault."""

    def step(self, cluster: Cluster, name: Name, rng: Random) -> str | None:
        """Do one thing on the running node `name`, and perhaps say what it was.

        A commit may raise `StorageError`, which ends the step and does not fail the run.
        """
        return None

    def check(self, cluster: Cluster) -> None:
        """Assert what must always hold. Called after every step, while nodes may be down."""

    def check_settled(self, cluster: Cluster) -> None:
        """Assert what must hold at the end, when every fault is over and the full nodes agree."""
