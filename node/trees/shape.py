"""The tree that a set of places shows. `specs/trees.md` is the rule.

Whatever the places are, each entity is shown once and has a path to a root. The result depends on
the places alone, never on the order of the updates that brought them.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping, Sequence
from typing import Final, NamedTuple, TypeAlias

from ...proto.limits import MAX_NAME_BYTES
from ...proto.values import Value
from .positions import Position

Sibling: TypeAlias = tuple[Position, str]


class Place(NamedTuple):
    """Where an entity asks to be. It is one register, so its parts merge together."""

    parent: str | None
    position: Position
    move: int
    """0 until the entity is moved; then above that of each ancestor that the mover saw."""

    def to_value(self) -> Value:
        return {"parent": self.parent, "position": list(self.position), "move": self.move}


_UNPLACED: Final = Place(None, (), 0)


def place_of(value: Value) -> Place:
    """The place that a value stands for. A peer may write anything, so bad parts take defaults."""
    if type(value) is not dict:
        return _UNPLACED
    parent, position, move = value.get("parent"), value.get("position"), value.get("move")
    is_id = type(parent) is str and 0 < len(parent.encode()) <= MAX_NAME_BYTES
    is_position = type(position) is list and all(type(digit) is int for digit in position)
    return Place(
        parent if is_id else None,
        tuple(position or ()) if is_position else (),
        move if type(move) is int else 0,
    )


class Shape:
    """Places, and the tree that they show, kept up at a cost that follows the change."""

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}
        self._children: dict[str | None, list[Sibling]] = {}
        self._lifted: dict[str, set[str]] = {}
        """For a parent that is missing or closes a cycle: its children that show as roots."""
        self._cycles: dict[str, str] = {}
        """For each member of a cycle: the member that shows as a root."""

    def parent(self, id: str) -> str | None:
        parent = self.places[id].parent
        return parent if parent in self.places and self._cycles.get(id) != id else None

    def children(self, parent: str | None) -> Sequence[Sibling]:
        return self._children.get(parent, ())

    def index(self, id: str) -> int:
        return bisect_left(self.children(self.parent(id)), (self.places[id].position, id))

    def ancestors(self, id: str) -> Iterator[str]:
        parent = self.parent(id)
        while parent is not None:
            yield parent
            parent = self.parent(parent)

    def walk(self, top: str | None) -> Iterator[tuple[int, str]]:
        """Depths and ids in document order: `top` and all below it, or the whole forest."""
        stack = [(0, id) for _, id in reversed(self.children(None))] if top is None else [(0, top)]
        while stack:
            depth, id = stack.pop()
            yield depth, id
            stack += [(depth + 1, child) for _, child in reversed(self.children(id))]

    def claimed_path(self, id: str | None) -> list[str]:
        """`id` and the parents that places name from there on, a missing one included."""
        path: dict[str, None] = {}
        while id is not None and id not in path:
            path[id] = None
            id = self.places.get(id, _UNPLACED).parent
        return list(path)

    def roots_due_to(self, id: str) -> list[str]:
        """The entities that show as roots only because `id` is missing or is on their cycle."""
        return [self._cycles[id]] if id in self._cycles else sorted(self._lifted.get(id, ()))

    def update(self, changes: Mapping[str, Place | None]) -> None:
        """Give entities new places, or with `None`, take them out."""
        changes = {id: place for id, place in changes.items() if self.places.get(id) != place}
        affected = set(changes)
        for id, place in changes.items():
            if place is None:
                affected.update(child for _, child in self.children(id))
            affected.update(self.roots_due_to(id))
        for id in affected & self.places.keys():
            self._unlink(id)
        for id in changes.keys() & self._cycles.keys():
            while self._cycles.pop(id, None) is not None:
                id = self.places[id].parent or id
        for id, place in changes.items():
            if place is None:
                del self.places[id]
            else:
                self.places[id] = place

        # A new cycle passes through a changed entity that something names as its parent.
        named = {self.places[id].parent for id in affected if id in self.places}
        starts = [id for id in changes if id in named or id in self._children]
        for cycle in self._find_cycles(starts):
            top = max(cycle, key=lambda id: (self.places[id].move, id))
            if top not in affected:
                self._unlink(top)
                affected.add(top)
            self._cycles.update(dict.fromkeys(cycle, top))
        # In order, so that loading a long list of siblings only ever appends.
        for sibling in sorted(
            (self.places[id].position, id) for id in affected if id in self.places
        ):
            self._link(sibling)

    def _find_cycles(self, starts: list[str]) -> Iterator[list[str]]:
        """The cycles above `starts` that are not known yet."""
        seen: set[str] = set()
        for start in starts:
            path: list[str] = []
            id: str | None = start
            while id is not None and id not in seen:
                seen.add(id)
                path.append(id)
                id = self.places.get(id, _UNPLACED).parent
            if id in path and id not in self._cycles:
                yield path[path.index(id) :]

    def _link(self, sibling: Sibling) -> None:
        id = sibling[1]
        shown, claimed = self.parent(id), self.places[id].parent
        insort(self._children.setdefault(shown, []), sibling)
        if shown is None and claimed is not None:
            self._lifted.setdefault(claimed, set()).add(id)

    def _unlink(self, id: str) -> None:
        shown, claimed = self.parent(id), self.places[id].parent
        del self._children[shown][self.index(id)]
        if not self._children[shown]:
            del self._children[shown]
        if shown is None and claimed is not None:
            self._lifted[claimed].remove(id)
            if not self._lifted[claimed]:
                del self._lifted[claimed]
