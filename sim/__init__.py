"""Real nodes and the real protocol, on a virtual clock and network that one seed drives."""

from .cluster import Cluster
from .errors import InvariantError
from .faults import FAULTS
from .result import Run
from .rig import Backup
from .simulation import WORKLOADS, Simulation
from .workload import Workload

__all__ = [
    "FAULTS",
    "WORKLOADS",
    "Backup",
    "Cluster",
    "InvariantError",
    "Run",
    "Simulation",
    "Workload",
]
