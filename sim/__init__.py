"""Real nodes and the real protocol, on a virtual clock and network that one seed drives."""

from .cluster import Backup, Cluster
from .errors import InvariantError

__all__ = ["Backup", "Cluster", "InvariantError"]
