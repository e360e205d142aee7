"""The built-in workload for ordered trees: concurrent inserts, moves and deletions.

The tree that a node shows is held to the rule of `specs/trees.md`, worked out afresh from the
places that the node holds, with none of the engine's code.
"""

from collections.abc import Mapping
from random import Random
from typing import Any, Final, TypeAlias

from ..node.node import Node
from ..node.write.transaction import Transaction
from .cluster import Cluster, rig_of
from .errors import InvariantError
from .topology import Name
from .workload import Workload

_COLLECTION: Final = "outline"
_IDS: Final = tuple("pqrstuv")
"""Few, so that moves cross, and so that a deleted id is used again."""
_FOLLOWED: Final = (None, "ORDER BY place.move DESC LIMIT 4")

Walk: TypeAlias = list[tuple[int, str]]
"""Depths and ids in document order."""


class TreeWorkload(Workload):
    """One small tree in the collection `outline`. A light node has all of it, or a window."""

    weight = 0.25
    allows_light_nodes = True

    def __init__(self) -> None:
        self._checked: dict[Name, object] = {}
        self._shown: dict[object, tuple[Name, Walk]] = {}
        self._followed: dict[Name, str | None] = {}

    def on_start(self, name: Name, node: Node) -> None:
        self._checked.pop(name, None)
        if name in self._followed:
            node.live(_COLLECTION, self._followed[name])

    def setup(self, cluster: Cluster) -> None:
        first, *others = (cluster[name] for name in cluster.full)
        with first.begin(timeout=None) as tx:
            for id, parent in zip(_IDS, (None, None, None, "p"), strict=False):
                first.tree(_COLLECTION).append(parent, id=id, tx=tx)
        for node in others:
            node.apply(tx.events)
        for name in cluster.light:
            self._followed[name] = rig_of(cluster).world.random("outline", name).choice(_FOLLOWED)
            self.on_start(name, cluster[name])

    def step(self, cluster: Cluster, name: Name, rng: Random) -> str:
        if rng.random() < 0.2 and (text := self._cross(cluster, name, rng)):
            return text
        node = cluster[name]
        with node.begin(timeout=None) as tx:
            text = "; ".join(_operate(name, node, tx, rng) for _ in range(rng.choice((1, 1, 2))))
            if rng.random() < 0.15:  # What peers send meanwhile must not fail the commit.
                cluster.run(rng.uniform(0.01, 0.5))
                text = f"slowly: {text}"
        return text

    def _cross(self, cluster: Cluster, name: Name, rng: Random) -> str | None:
        """Two moves that form a cycle together."""
        other = rng.choice([other for other in cluster.running if other != name] or [name])
        ours, theirs = _walk(cluster[name]), _walk(cluster[other])
        pairs = [(a, b) for a in _IDS for b in _targets(ours, a) if a in _targets(theirs, b)]
        if other == name or not pairs:
            return None
        a, b = rng.choice(pairs)
        for node, id, parent in ((cluster[name], a, b), (cluster[other], b, a)):
            with node.begin(timeout=None) as tx:
                node.tree(_COLLECTION).move(id, parent, tx=tx)
        return f"moves {a} under {b}, while node {other} moves {b} under {a}"

    def check(self, cluster: Cluster) -> None:
        holdings = rig_of(cluster).world.ledger.holdings
        for name, node in cluster.running.items():
            seen = holdings[name].seen(_COLLECTION, _IDS)
            if self._checked.get(name) != seen:
                self._checked[name] = seen
                shown = _walk(node)
                first, same = self._shown.setdefault(tuple(seen), (name, shown))
                held = filter(None, (node.get(_COLLECTION, id) for id in _IDS))
                expected = _by_the_rule({entity.id: entity["place"] for entity in held})
                if shown != expected:
                    raise _breach(name, shown, f"its places make {_spell(expected)}")
                if shown != same:
                    raise _breach(name, shown, f"node {first} showed {_spell(same)} at these heads")


def _operate(name: Name, node: Node, tx: Transaction, rng: Random) -> str:
    """One operation, which must do what it says to the tree that shows, and move nothing else."""
    tree, before = node.tree(_COLLECTION), _walk(node, tx)
    children: dict[str | None, list[str]] = {None: []}
    path: list[str | None] = [None]
    for depth, id in before:
        path[depth + 1 :] = [id]
        children[path[depth]].append(id)
        children[id] = []
    present, absent = [id for _, id in before], [id for id in _IDS if id not in children]
    chance = rng.random()
    is_new = not present or (bool(absent) and chance > 0.15 + len(present) / 10)
    id = rng.choice(absent if is_new else present)
    children = {parent: [child for child in ids if child != id] for parent, ids in children.items()}
    if chance < 0.15 and not is_new:
        tree.delete(id, tx=tx)
        text = f"deletes {id} from the tree"
    else:
        parent = rng.choice([None, *(present if is_new else _targets(before, id))])
        index = rng.randint(0, len(children[parent]))
        children[parent].insert(index, id)
        if is_new:
            tree.insert(parent, index=index, id=id, tx=tx)
        else:
            tree.move(id, parent, index=index, tx=tx)
        text = f"{'inserts' if is_new else 'moves'} {id} at {index} under {parent or 'the top'}"
    if (after := _walk(node, tx)) != _flatten(children):
        raise _breach(name, after, f"it had {_spell(before)} and {text}")
    return text


def _walk(node: Node, tx: Transaction | None = None) -> Walk:
    return [(depth, entity.id) for depth, entity in node.tree(_COLLECTION).walk(tx=tx)]


def _targets(walk: Walk, moved: str) -> list[str]:
    """The entities outside the subtree of `moved`, or none if that is not in the tree."""
    for start, (depth, id) in enumerate(walk):
        if id == moved:
            end = next(
                (at for at in range(start + 1, len(walk)) if walk[at][0] <= depth), len(walk)
            )
            return [other for _, other in walk[:start] + walk[end:]]
    return []


def _by_the_rule(places: Mapping[str, Any]) -> Walk:
    """A forest that has each of `places` once."""
    children: dict[str | None, list[str]] = {}
    for id in sorted(places, key=lambda id: (places[id]["position"], id)):
        parent = above = places[id]["parent"]
        path = [id]
        while above in places and above not in path:
            path.append(above)
            above = places[above]["parent"]
        cuts_cycle = above == id and id == max(path, key=lambda each: (places[each]["move"], each))
        children.setdefault(None if cuts_cycle or parent not in places else parent, []).append(id)
    return _flatten(children)


def _flatten(
    children: Mapping[str | None, list[str]], top: str | None = None, depth: int = 0
) -> Walk:
    ids = children.get(top, ())
    return [line for id in ids for line in [(depth, id), *_flatten(children, id, depth + 1)]]


def _spell(walk: Walk) -> str:
    return "[" + " ".join("." * depth + id for depth, id in walk) + "]"


def _breach(name: Name, shown: Walk, objection: str) -> InvariantError:
    return InvariantError("tree", f"node {name} shows the tree {_spell(shown)}, but {objection}")
