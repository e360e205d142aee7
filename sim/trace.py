"""What happened in a cluster and when, for statistics and for the report."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from .topology import Name


class Step(NamedTuple):
    number: int
    time: float
    text: str

    def __str__(self) -> str:
        return f"{self.number:>5}  {self.time:6.2f} s  {self.text}"


class Failure(NamedTuple):
    invariant: str
    detail: str
    time: float
    reproduce: str
    """A command, or a line of Python if the simulation cannot be put as one."""
    traceback: str = ""
    """Where the error came from, if it was not one of the simulator's own invariants."""


class Mark(NamedTuple):
    time: float
    node: Name
    kind: str
    text: str


@dataclass(slots=True)
class Span:
    """A time for which `nodes` were down, or could not reach `others`."""

    kind: str
    nodes: tuple[Name, ...]
    others: tuple[Name, ...]
    start: float
    end: float | None = None


class Level(NamedTuple):
    """How many events a node held after a change, out of all that any full node held."""

    time: float
    node: Name
    held: int
    surviving: int


@dataclass(slots=True)
class Trace:
    names: tuple[Name, ...]
    links: tuple[tuple[Name, Name], ...]
    light: tuple[Name, ...] = ()
    healed: float | None = None
    """When every fault was last ended."""
    marks: list[Mark] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def mark(self, time: float, node: Name, kind: str, text: str) -> None:
        self.marks.append(Mark(time, node, kind, text))
        self.counts[kind] += 1
