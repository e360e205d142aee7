"""What a Yrs document holds, in enough detail to tell whether an update fits it.

Yrs checks none of this: it parks an update that names missing text, cuts characters in half, and
places a block with impossible neighbours differently in different orders of delivery. An update
that `Ledger.admit` accepts does none of these.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable
from typing import Final

import msgpack

from ...proto.errors import ValidationError
from ...proto.packing import pack
from .yrs_update import Id, Update

_ASTRAL: Final = re.compile("[\U00010000-\U0010ffff]")

_Neighbours = tuple[Id | None, Id | None]


class _Branch:
    """A run in the tree of origins. Skew-binary jumps reach any ancestor in logarithmic time."""

    __slots__ = ("depth", "fork", "jump", "parent")

    def __init__(self, parent: "_Branch | None" = None, fork: int = 0) -> None:
        self.fork = fork
        """The clock of the unit in the parent that is this run's origin."""
        self.parent: _Branch = parent or self
        self.jump: _Branch = self.parent
        self.depth: int = parent.depth + 1 if parent else 0
        if parent and parent.depth + parent.jump.jump.depth == 2 * parent.jump.depth:
            self.jump = parent.jump.jump


_TRUNK: Final = _Branch()


class Ledger:
    """The units of one document. After `admit` has raised, the ledger must not be used again."""

    __slots__ = ("_branches", "_clocks", "_halves", "_neighbours", "_seeds", "_starts")

    def __init__(self, data: bytes = b"") -> None:
        self._clocks: dict[int, int] = {}
        # A run is a stretch of one client's units, each the origin of the next, with one right
        # origin. For each client: the clocks at which its runs start, and their neighbours.
        self._starts: dict[int, list[int]] = {}
        self._neighbours: dict[int, list[_Neighbours]] = {}
        # The second units of surrogate pairs. They outlive deletion, which Yrs's copy does not.
        self._halves: set[Id] = set()
        self._seeds: set[bytes] = set()
        self._branches: dict[Id, _Branch] = {}
        if data:
            clients, clocks, starts, neighbours, halves, seeds = msgpack.unpackb(
                data, use_list=False
            )
            self._clocks.update(zip(clients, clocks, strict=True))
            self._starts.update(zip(clients, map(list, starts), strict=True))
            self._neighbours.update(zip(clients, map(list, neighbours), strict=True))
            self.remember(halves, seeds)

    def dump(self) -> bytes:
        columns = (self._clocks.values(), self._starts.values(), self._neighbours.values())
        return pack([list(part) for part in (self._clocks, *columns, self._halves, self._seeds)])

    def clock(self, client: int) -> int:
        """The clock of the client's next unit."""
        return self._clocks.get(client, 0)

    def remember(self, halves: Iterable[Id], seeds: Iterable[bytes]) -> None:
        self._halves.update(halves)
        self._seeds.update(seeds)

    def is_new_seed(self, digest: bytes) -> bool:
        """Note an initial text's hash, and tell whether this is the first time."""
        new = digest not in self._seeds
        self._seeds.add(digest)
        return new

    def admit(self, update: Update) -> None:
        """Record an update, or raise `ValidationError` if it does not follow from the others."""
        client, clock, blocks, deleted = update
        clocks, halves = self._clocks, self._halves
        if blocks:
            if clock != clocks.get(client, 0):
                raise ValidationError("the text update skips or repeats some of its writer's text")
            if not clock:
                clocks[client], self._starts[client], self._neighbours[client] = 0, [], []
            runs = self._neighbours[client]
            for origin, right, length, text in blocks:
                if not (clock and origin == (client, clock - 1) and right == runs[-1][1]):
                    self._check_neighbours(origin, right)
                    self._starts[client].append(clock)
                    runs.append((origin, right))
                if text and length != len(text):
                    for earlier, match in enumerate(_ASTRAL.finditer(text)):
                        halves.add((client, clock + match.start() + earlier + 1))
                clocks[client] = clock = clock + length
        for owner, start, end in deleted:
            if end > clocks.get(owner, 0):
                raise ValidationError("the text update deletes text that does not exist")
            if halves and ((owner, start) in halves or (owner, end) in halves):
                raise ValidationError("the text update deletes half of a character")

    def _check_neighbours(self, origin: Id | None, right: Id | None) -> None:
        for unit in (origin, right):
            if unit and unit[1] >= self._clocks.get(unit[0], 0):
                raise ValidationError("the text update inserts next to text that does not exist")
        if right in self._halves or (origin and (origin[0], origin[1] + 1) in self._halves):
            raise ValidationError("the text update inserts into the middle of a character")
        if right and not self._can_adjoin(origin, right):
            raise ValidationError("the text update inserts between places that never adjoined")

    def _can_adjoin(self, left: Id | None, right: Id) -> bool:
        """Whether Yrs places a block between these two units the same way in every order.

        Origins form a tree, and the text is that tree in preorder. So the unit after `left` is a
        child of it or lies outside its subtree, and is not an earlier unit of its own run.
        """
        start, (parent, _) = self._run(right)
        if left == (parent if start == right[1] else (right[0], right[1] - 1)):
            return True
        if left is None:
            return False
        if self._run(left)[1][1] == right:  # Then `right` is the older one, and so no descendant.
            return True
        # What remains is rare: the two units were inserted concurrently, or the writer lies.
        upper, lower = self._branch(left), self._branch(right)
        if upper is lower:
            return False
        while lower.depth > upper.depth + 1:
            lower = lower.jump if lower.jump.depth > upper.depth else lower.parent
        return lower.parent is not upper or lower.fork < left[1]

    def _branch(self, unit: Id | None) -> _Branch:
        """The place of a unit's run in the tree of origins, worked out once."""
        path = []
        branch = _TRUNK
        while unit:
            start, (origin, _) = self._run(unit)
            if known := self._branches.get((unit[0], start)):
                branch = known
                break
            path.append(((unit[0], start), origin[1] if origin else 0))
            unit = origin
        for run, fork in reversed(path):
            branch = self._branches[run] = _Branch(branch, fork)
        return branch

    def _run(self, unit: Id) -> tuple[int, _Neighbours]:
        client, clock = unit
        starts = self._starts[client]
        index = bisect_right(starts, clock) - 1
        return starts[index], self._neighbours[client][index]
