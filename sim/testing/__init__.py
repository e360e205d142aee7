"""Test kits for applications, backends and storages. `docs/kits.md` shows their use."""

try:
    import hypothesis as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        'the test kits need Hypothesis; install it with: pip install "anabranch[testing]"',
        name="hypothesis",
    ) from error

from .backend import BackendConformance
from .machine import ClusterMachine
from .storage import StorageConformance
from .strategies import Dag, dags, deliveries, histories, values, writes

__all__ = [
    "BackendConformance",
    "ClusterMachine",
    "Dag",
    "StorageConformance",
    "dags",
    "deliveries",
    "histories",
    "values",
    "writes",
]
