"""The workload for what a node works out from its entities: rule indexes and derived values.

Both must agree with the entities that the node holds now, however those came or went.
"""

from collections.abc import Mapping
from random import Random
from typing import Final

from ..node.derived.function import derived
from ..node.derived.recorder import View
from ..node.node import Node
from ..proto.errors import ValidationError
from ..proto.values import Ref
from .cluster import Cluster, rig_of
from .errors import InvariantError
from .topology import Name
from .workload import Workload

_SOURCES: Final = "pins"
_TARGETS: Final = "boards"
_SOURCE_IDS: Final = ("f", "g", "h")
_TARGET_IDS: Final = ("m", "n", "o")
_FOLLOWED: Final = (None, "ORDER BY rank LIMIT 1")


def _targets(reader: Node | View) -> dict[str, str]:
    """What each source refers to."""
    sources = filter(None, (reader.get(_SOURCES, id) for id in _SOURCE_IDS))
    return {source.id: source["to"].id for source in sources}


_derived_targets = derived(_targets)


class ReferenceWorkload(Workload):
    """Entities in `pins` that each refer to one in `boards`, under `require_reference`."""

    weight = 0.3
    allows_light_nodes = True

    def __init__(self) -> None:
        self._checked: dict[Name, object] = {}
        self._followed: dict[Name, str | None] = {}

    def on_start(self, name: Name, node: Node) -> None:
        self._checked.pop(name, None)
        node.require_reference(_SOURCES, "to", _TARGETS)
        node.require_reference(_SOURCES, "dangling", on_delete="allow")
        if name in self._followed:
            self._follow(name, node)

    def _follow(self, name: Name, node: Node) -> None:
        node.live(_SOURCES, self._followed[name])
        node.live(_TARGETS)

    def setup(self, cluster: Cluster) -> None:
        first, *others = (cluster[name] for name in cluster.full)
        with first.begin(timeout=None) as tx:
            for source, target in zip(_SOURCE_IDS, _TARGET_IDS, strict=True):
                tx.create(_TARGETS, id=target)
                tx.create(_SOURCES, {"to": Ref(_TARGETS, target), "rank": 5}, id=source)
        for node in others:
            node.apply(tx.events)
        for name in cluster.light:
            self._followed[name] = rig_of(cluster).world.random("pins", name).choice(_FOLLOWED)
            self._follow(name, cluster[name])

    def step(self, cluster: Cluster, name: Name, rng: Random) -> str:
        done = []
        with cluster[name].begin(timeout=None) as tx:
            for id in rng.sample(_SOURCE_IDS, rng.choice((1, 1, 2))):
                source, target = tx.get(_SOURCES, id), rng.choice(_TARGET_IDS)
                if source is not None and rng.random() < 0.2:
                    tx.delete(_SOURCES, id)
                    done.append(f"deletes pin {id}")
                    continue
                if tx.get(_TARGETS, target) is None:
                    tx.create(_TARGETS, id=target)
                source = tx.create(_SOURCES, id=id) if source is None else source
                source["to"], source["rank"] = Ref(_TARGETS, target), rng.randrange(10)
                done.append(f"points pin {id} at {target}")
        return "; ".join(done)

    def check(self, cluster: Cluster) -> None:
        holdings = rig_of(cluster).world.ledger.holdings
        for name, node in cluster.running.items():
            seen = holdings[name].seen(_SOURCES, _SOURCE_IDS)
            if self._checked.get(name) != seen:
                self._checked[name] = seen
                _compare(name, node, _targets(node))


def _compare(name: Name, node: Node, targets: Mapping[str, str]) -> None:
    if (found := _derived_targets(node)) != targets:
        raise InvariantError("derived", f"node {name} derives {found} from the pins {targets}")
    held = [id for id in _TARGET_IDS if node.get(_TARGETS, id) is not None]
    free = [id for id in held if id not in targets.values()]
    for ids in ([id] for id in held if id not in free):
        if _may_delete(node, ids):
            text = f"node {name} would delete the board {ids[0]}, although its pins are {targets}"
            raise InvariantError("rules", text)
    if free and not _may_delete(node, free):
        text = f"node {name} would not delete the boards {free}, although its pins are {targets}"
        raise InvariantError("rules", text)


def _may_delete(node: Node, ids: list[str]) -> bool:
    """Try it in a transaction that breaks the next rule too, and so stores nothing either way."""
    try:
        with node.begin(timeout=None) as tx:
            for id in ids:
                tx.delete(_TARGETS, id)
            tx.create(_SOURCES, {"dangling": Ref(_TARGETS, "absent")}, id="probe")
    except ValidationError as error:
        return "cannot delete" not in str(error)
    raise InvariantError("rules", "a reference to an absent entity was committed")
