"""The steps of a run with mirrors: flushing, tearing a file's tail, and loading another's file.

A flushed mirror rebuilds its node, whatever parts of transactions that holds. The one thing that it
may add is work that the node discarded after the file had it.
"""

import os
import shutil
from dataclasses import dataclass, field
from random import Random
from typing import Final

from ..node.mirror.file import MirrorFile
from ..node.node import Node
from ..node.runtime.core import core_of
from .disk import read_log
from .errors import InvariantError
from .faults import Fault
from .rig import Rig
from .topology import Name

_MIRRORED_NODES: Final = 2
"""Few, so that a file is written many times."""
_LONGEST_TEAR: Final = 1500


@dataclass(slots=True)
class _Mirror:
    path: str
    opened: tuple[Node, MirrorFile] | None = None
    written: set[bytes] = field(default_factory=set)
    """All that the node held at some flush."""
    unoffered: set[bytes] = field(default_factory=set)
    """Events that the file need not have together with the rest of their transactions."""


class Mirrors:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._full = [name for name, machine in rig.machines.items() if not machine.light]
        names = rig.world.random("mirrors").sample(
            self._full, min(_MIRRORED_NODES, len(self._full))
        )
        self._mirrors = {name: _Mirror(rig.folder.new_path(".jsonl")) for name in names}

    def weighted(self) -> list[tuple[Fault, float]]:
        return [(self._flush, 3), (self._tear, 1.5), (self._load, 2)]

    def check_settled(self) -> None:
        name = next(iter(self._mirrors))
        self._flush_and_rebuild(name, full=False)

    def _flush(self, name: Name, rng: Random) -> str:
        name, full = rng.choice(list(self._mirrors)), rng.random() < 0.25
        if self._rig.machines[name].node is None:
            return f"node {name} is down, and does not flush its mirror"
        self._flush_and_rebuild(name, full)
        return f"node {name} {'rewrites' if full else 'flushes'} its mirror"

    def _tear(self, name: Name, rng: Random) -> str:
        name = rng.choice(list(self._mirrors))
        path = self._mirrors[name].path
        if not os.path.exists(path):
            if self._rig.machines[name].node is None:
                return f"node {name} is down, and has no mirror to tear"
            self._flush_and_rebuild(name, full=False)
        size = os.path.getsize(path)
        lost = min(rng.randint(1, _LONGEST_TEAR), size)
        os.truncate(path, size - lost)
        self._rig.world.mark(name, "torn mirror", "its mirror lost its tail")
        return f"the mirror of node {name} loses its last {lost} bytes"

    def _load(self, name: Name, rng: Random) -> str:
        owner, name = rng.choice(list(self._mirrors)), rng.choice(self._full)
        mirror, node = self._mirrors[owner], self._rig.machines[name].node
        if node is None or not os.path.exists(mirror.path):
            return f"node {name} cannot load the mirror of node {owner} now"
        self._rig.world.mark(name, "mirror", f"loaded the mirror of node {owner}")
        with self._rig.world.ledger.holdings[name].offered_without(mirror.unoffered):
            self._load_copy(mirror, node)
        return f"node {name} loads the mirror of node {owner}"

    def _load_copy(self, mirror: _Mirror, node: Node) -> None:
        path = self._rig.folder.new_path(".jsonl")
        shutil.copyfile(mirror.path, path)
        try:
            MirrorFile(core_of(node).replica, path).load()
        finally:
            os.remove(path)

    def _flush_and_rebuild(self, name: Name, full: bool) -> None:
        world, mirror, node = self._rig.world, self._mirrors[name], self._rig.machines[name].node
        assert node
        holding = world.ledger.holdings[name]
        if mirror.opened is None or mirror.opened[0] is not node:
            mirror.opened = node, MirrorFile(core_of(node).replica, mirror.path)
        with holding.offered_without(mirror.unoffered):  # A flush first loads what the file has.
            mirror.opened[1].flush(full)
        world.mark(name, "mirror", "flushed its mirror")
        mirror.written |= holding.ids
        mirror.unoffered |= holding.apart
        with Node() as rebuilt:
            self._load_copy(mirror, rebuilt)
            found = {stored.id for stored in read_log(core_of(rebuilt).replica.storage)}
            problem = None
            if lost := holding.ids - found:
                problem = f"lacks {world.ledger.first_of(lost)}"
            elif extra := found - holding.ids - (mirror.written & holding.discarded):
                problem = f"also has {world.ledger.first_of(extra)}"
            elif found == holding.ids and rebuilt.digest() != node.digest():
                problem = "has another digest"
        if problem:
            raise InvariantError("mirror", f"node {name}, rebuilt from its mirror, {problem}")
