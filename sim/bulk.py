"""A rare, heavy workload, for the parts of the protocol that small writes never reach.

Those are messages of several frames, a full window, reconciliation over many entities, and
histories that have diverged deeply or that leave a light node far behind.
"""

from random import Random
from typing import Final

from ..node.node import Node
from ..node.sync.light.answer import LONG_GAP
from ..proto.limits import MAX_FRAME_PAYLOAD
from .cluster import Cluster
from .errors import InvariantError
from .topology import Name
from .workload import Workload

_COLLECTION: Final = "bulk"


class BulkWorkload(Workload):
    """Large values, wide transactions and long chains, in the collection `bulk`.

    Every event adds one to a counter, which must therefore equal the number of events held.
    """

    weight = 0.006
    allows_light_nodes = True

    def __init__(self) -> None:
        self._ids: set[str] = set()
        self._light: tuple[Name, ...] = ()

    def on_start(self, name: Name, node: Node) -> None:
        if name in self._light:
            node.live(_COLLECTION, "id IN ('deep', 'large0', 'wide1', 'wide2')")

    def setup(self, cluster: Cluster) -> None:
        self._light = cluster.light
        if self._light:
            self._write(cluster, cluster.full[0], ["deep"])
        for name in self._light:
            self.on_start(name, cluster[name])

    def step(self, cluster: Cluster, name: Name, rng: Random) -> str:
        kind = rng.choice(("large", "wide", "deep", *["long"] * bool(self._light)))
        if kind == "long":
            writer = next((other for other in cluster.full if other in cluster.running), name)
            for _ in range(LONG_GAP + 4):
                self._write(cluster, writer, ["deep"])
            return f"node {writer} writes one entity {LONG_GAP + 4} times"
        if kind == "large":
            for number in range(5):
                self._write(cluster, name, [f"large{number}"], rng.randbytes(MAX_FRAME_PAYLOAD))
            return "writes 5 values that are each larger than a frame"
        if kind == "wide":
            self._write(cluster, name, [f"wide{n}" for n in rng.sample(range(200), 120)])
            return "writes 120 entities at once"
        writers = rng.sample(list(cluster.running), min(len(cluster.running), 2))
        for writer in writers:
            for _ in range(50):
                self._write(cluster, writer, ["deep"])
        return f"nodes {' and '.join(map(str, writers))} each write one entity 50 times"

    def _write(self, cluster: Cluster, name: Name, ids: list[str], data: bytes = b"") -> None:
        self._ids.update(ids)
        with cluster[name].begin(timeout=None) as tx:
            for id in ids:
                edit = tx.get(_COLLECTION, id) or tx.create(_COLLECTION, id=id)
                edit.increment("writes")
                edit["data"] = data

    def check_settled(self, cluster: Cluster) -> None:
        for name, node in cluster.running.items():
            found = {entity.id: entity["writes"] for entity in node.fetch(_COLLECTION)}
            for id in sorted(self._ids):
                held, counted = len(cluster.seen(name, _COLLECTION, id)), found.get(id, 0)
                if held != counted:
                    text = f"{_COLLECTION}/{id} on node {name} counts {counted} of {held} writes"
                    raise InvariantError("model", text)
