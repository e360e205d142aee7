"""What a run leaves behind. Nothing in it depends on the process or on the real time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .trace import Failure, Step, Trace


@dataclass(frozen=True, slots=True)
class Run:
    """The outcome of one seed."""

    seed: int
    nodes: int
    topology: str
    storage: str
    seconds: float
    """Virtual time."""
    counts: Mapping[str, int]
    """Commits, frames, bytes, faults of each kind, and more."""
    digest: str | None
    """What every node's `digest()` came to, if the run passed."""
    failure: Failure | None
    steps: tuple[Step, ...] = field(repr=False)
    _trace: Trace = field(repr=False, compare=False)
    light: int = 0
    """How many of the nodes were light."""

    @property
    def ok(self) -> bool:
        return self.failure is None

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        nodes = f"{self.nodes} nodes" + f", {self.light} light" * bool(self.light)
        title = f"seed {self.seed} ({nodes}, {self.topology}, {self.storage} storage)"
        if self.failure is None:
            return f"{title} passed"
        failure, count = self.failure, len(self.steps)
        lines = [
            f"{title} failed at {failure.time:.2f} s",
            f"{failure.invariant}: {failure.detail}",
            *filter(None, [failure.traceback.rstrip()]),
            f"After {count} step{'s' * (count != 1)}:",
            *map(str, self.steps),
            f"To reproduce: {failure.reproduce}",
        ]
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        """Plain data, which is the same in any process."""
        failure = self.failure and {
            "invariant": self.failure.invariant,
            "detail": self.failure.detail,
            "time": round(self.failure.time, 6),
            "reproduce": self.failure.reproduce,
            "steps": [
                {"number": number, "time": round(time, 6), "text": text}
                for number, time, text in self.steps
            ],
        }
        return {
            "seed": self.seed,
            "ok": self.ok,
            "nodes": self.nodes,
            "light": self.light,
            "topology": self.topology,
            "storage": self.storage,
            "seconds": round(self.seconds, 6),
            "counts": dict(sorted(self.counts.items())),
            "digest": self.digest,
            "failure": failure,
        }

    def to_html(self) -> str:
        """One self-contained page: each node's timeline, the partitions, and the divergence."""
        from .report import Subject, render

        facts = (self.seed, self.topology, self.storage, self.seconds, self.counts)
        return render(Subject(*facts, self.failure, self.steps, self._trace))
