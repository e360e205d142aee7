"""`Simulation`: a kind of cluster, its workloads and its faults. A seed makes one run of it."""

import shlex
import sys
import traceback
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Final, Literal

from ..node.engine.states import DEFAULT_CACHE_BYTES
from ..node.node import Node
from ..proto.errors import ValidationError
from .bulk import BulkWorkload
from .cluster import STORAGES, Cluster, StorageKind, rig_of
from .errors import InvariantError
from .faults import FAULTS
from .mixed import MixedWorkload
from .referrers import ReferenceWorkload
from .result import Run
from .runner import Runner
from .shrink import shrink
from .topology import TOPOLOGIES, Light, Name, Topology, lay_out
from .trace import Failure
from .trees import TreeWorkload
from .workload import Workload

WORKLOADS: Final[tuple[type[Workload], ...]] = (MixedWorkload, TreeWorkload, BulkWorkload)
DEFAULT_NODES: Final = (3, 8)
DEFAULT_STEPS: Final = 60
_LARGEST_MESH: Final = 12
"""A mesh sends each event over every link, so a seed does not choose one for more nodes."""
_BUILT_IN_ONLY: Final = frozenset({"policy", "mirror"})
"""Faults that show parts of transactions and undo commits, which an application need not expect."""
_BUILT_IN_ONLY_SHARE: Final = 0.125


@dataclass(frozen=True, slots=True, kw_only=True)
class Simulation:
    """What to simulate. Where a setting is "any" or a range, each seed chooses for itself."""

    nodes: int | tuple[int, int] = DEFAULT_NODES
    """A number, or the least and the most. A graph as `topology` brings its own nodes."""
    topology: Topology = "any"
    light: Light | Literal["any"] = "any"
    """How many of the nodes are light, or their names. A graph has none unless this says so."""
    storage: StorageKind | Literal["any"] = "any"
    steps: int = DEFAULT_STEPS
    faults: Collection[str] = FAULTS
    workloads: Sequence[type[Workload]] = WORKLOADS

    def __post_init__(self) -> None:
        bounds = self._bounds
        if [type(n) for n in bounds] != [int, int] or not 1 <= bounds[0] <= bounds[1]:
            raise ValidationError(f"nodes is a number from 1 or (least, most), not {self.nodes!r}")
        topology = "line" if self.topology == "any" else self.topology
        lay_out(topology, bounds[0], Random(0), 0 if self.light == "any" else self.light)
        if self.storage not in ("any", *STORAGES):
            choices = ", ".join(("any", *STORAGES))
            raise ValidationError(f"unknown storage {self.storage!r}; choose from {choices}")
        if type(self.steps) is not int or self.steps < 0:
            raise ValidationError(f"steps is a number from 0 up, not {self.steps!r}")
        if isinstance(self.faults, str):
            raise ValidationError(f"faults is a list of names, such as [{self.faults!r}]")
        if unknown := sorted(set(self.faults).difference(FAULTS)):
            raise ValidationError(f"unknown fault {unknown[0]!r}; choose from {', '.join(FAULTS)}")
        if not isinstance(self.workloads, Sequence) or not all(
            isinstance(kind, type) and issubclass(kind, Workload) for kind in self.workloads
        ):
            raise ValidationError(
                f"workloads is a list of subclasses of Workload, not {self.workloads!r}"
            )

    def run(self, seed: int = 0, *, only: Collection[int] | None = None) -> Run:
        """Run one seed, or `only` some of its steps. A failure is returned, not raised."""
        rng = Random(f"{seed}/settings")
        nodes = rng.randint(*self._bounds)
        shapes = [t for t in TOPOLOGIES if t != "mesh" or nodes <= _LARGEST_MESH]
        any_topology = rng.choice(shapes)
        any_storage: StorageKind = rng.choice(("memory", "memory", "mixed", "sqlite"))
        topology = any_topology if self.topology == "any" else self.topology
        storage = any_storage if self.storage == "any" else self.storage
        slowest = rng.choice((0.01, 0.1, 0.5, 2.0))
        cache_bytes = rng.choice((0, 4096, DEFAULT_CACHE_BYTES))
        any_light = rng.choice((0, rng.randint(min(1, nodes // 2), nodes // 2)))
        if not isinstance(topology, str) or not all(w.allows_light_nodes for w in self.workloads):
            any_light = 0
        light = any_light if self.light == "any" else self.light
        faults = self._faults_for(seed)
        workloads = [kind() for kind in self.workloads]
        if "policy" in faults:
            workloads.append(ReferenceWorkload())

        def on_start(name: Name, node: Node) -> None:
            for workload in workloads:
                workload.on_start(name, node)

        with Cluster(
            nodes,
            topology=topology,
            light=light,
            trusting=rng.randint(0, light if isinstance(light, int) else len(set(light))),
            seed=seed,
            storage=storage,
            delay=(0.001, slowest if "delay" in self.faults else 0.001),
            backends=dict.fromkeys(backend for w in workloads for backend in w.backends),
            cache_bytes=cache_bytes,
            on_start=on_start,
        ) as cluster:
            world = rig_of(cluster).world
            runner = Runner(cluster, workloads, faults)
            digest = failure = None
            try:
                runner.run(self.steps, None if only is None else set(only))
                digest = cluster[cluster.full[0]].digest()
            except Exception as error:
                # An invariant that broke earlier is the cause, and this error only its effect.
                cause = world.failure or error
                failure = _failure(cause, cluster.now, self._reproduce(seed, only))
        trace, ledger = world.trace, world.ledger
        counts = {
            **trace.counts,
            "events": len(ledger.entries),
            "destroyed": len(ledger.entries) - ledger.surviving,
        }
        shape = topology if isinstance(topology, str) else "graph"
        facts = (seed, len(cluster.names), shape, storage, cluster.now, counts, digest, failure)
        return Run(*facts, tuple(runner.steps), trace, light=len(cluster.light))

    def _faults_for(self, seed: int) -> set[str]:
        """Policies and mirrors come in some seeds only, unless no other fault is chosen."""
        others = set(self.faults) - _BUILT_IN_ONLY
        is_drawn = not others or Random(f"{seed}/policy and mirror").random() < _BUILT_IN_ONLY_SHARE
        is_built_in = bool(self.workloads) and set(self.workloads) <= set(WORKLOADS)
        return set(self.faults) if is_drawn and is_built_in else others

    def shrink(self, run: Run, *, attempts: int = 400) -> Run:
        """The same failure in as few of the run's steps as `attempts` further runs can find."""
        best = run

        def attempt(only: list[int]) -> list[int] | None:
            nonlocal best
            again = self.run(run.seed, only=only)
            if again.failure and run.failure and again.failure.invariant == run.failure.invariant:
                best = again
                return [step.number for step in again.steps]
            return None

        if run.failure:
            shrink([step.number for step in run.steps], attempt, attempts)
        return best

    def check(self, seeds: Iterable[int] = range(20)) -> None:
        """Run the seeds, and raise `InvariantError` with the first failure, shrunk."""
        for seed in seeds:
            run = self.shrink(self.run(seed))
            if run.failure:
                error = InvariantError(run.failure.invariant, run.failure.detail)
                error.add_note(str(run))
                raise error

    @property
    def _bounds(self) -> Sequence[int]:
        return self.nodes if isinstance(self.nodes, tuple | list) else (self.nodes, self.nodes)

    def _reproduce(self, seed: int, only: Collection[int] | None) -> str:
        names = [_import_name(kind) for kind in self.workloads]
        has_options = isinstance(self.topology, str | Path) and isinstance(self.light, int | str)
        if not has_options or not names or not all(names):
            return f"simulation.run({seed}{'' if only is None else f', only={sorted(only)}'})"
        words = ["anabranch", "sim", "--seed", str(seed)]
        if tuple(self._bounds) != DEFAULT_NODES:
            words += ["--nodes", "-".join(map(str, dict.fromkeys(self._bounds)))]
        if self.topology != "any":
            words += ["--topology", str(self.topology)]
        if self.light != "any":
            words += ["--light", str(self.light)]
        if self.storage != "any":
            words += ["--storage", self.storage]
        if self.steps != DEFAULT_STEPS:
            words += ["--steps", str(self.steps)]
        if set(self.faults) != set(FAULTS):
            words += ["--faults", ",".join(f for f in FAULTS if f in self.faults) or "none"]
        if tuple(self.workloads) != WORKLOADS:
            if tuple(self.workloads[: len(WORKLOADS)]) == WORKLOADS:
                names[: len(WORKLOADS)] = ["built-in"]
            words += [word for name in names for word in ("--workload", name)]
        if only is not None:
            words += ["--only", ",".join(map(str, sorted(only))) or "none"]
        return shlex.join(words)


def _import_name(kind: type[Workload]) -> str:
    """How the command line names the class, or nothing if another process could not find it."""
    found = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    return f"{kind.__module__}:{kind.__name__}" if found and kind.__module__ != "__main__" else ""


def _failure(error: Exception, time: float, reproduce: str) -> Failure:
    if not isinstance(error, InvariantError):
        trail = "".join(traceback.format_exception(error))
        return Failure("error", f"{type(error).__name__}: {error}", time, reproduce, trail)
    trail = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
    return Failure(error.invariant, error.detail, time, reproduce, trail)
