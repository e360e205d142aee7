"""The live queries of the built-in workload, and each of them again in plain Python."""

from collections.abc import Callable, Mapping
from random import Random
from typing import TYPE_CHECKING, Any, Final, NamedTuple, TypeAlias

from ..node.node import Node
from .errors import InvariantError
from .reference import Outcome
from .topology import Name

if TYPE_CHECKING:
    from ..node.engine.entity import Entity
    from ..node.query.live import Live

Rows: TypeAlias = Mapping[str, Outcome]
"""What the reference model makes of the entities on one node, by id."""


class Watched(NamedTuple):
    query: str
    matches: Callable[[str, Outcome], bool] = lambda id, row: True
    order: Callable[[Outcome], Any] = lambda row: 0
    limit: int | None = None

    def evaluate(self, rows: Rows) -> list[str]:
        found = [id for id, row in rows.items() if row.exists and self.matches(id, row)]
        return sorted(found, key=lambda id: (self.order(rows[id]), id))[: self.limit]


def _up(row: Outcome, field: str) -> tuple[bool, int]:
    return row.value(field) is not None, row.value(field) or 0


def _down(row: Outcome, field: str) -> tuple[bool, int]:
    return row.value(field) is None, -(row.value(field) or 0)


VIEWS: Final = (
    Watched("ORDER BY id"),
    Watched("rank >= 2", lambda id, row: (row.value("rank") or 0) >= 2),
    Watched(
        "rank != 1 AND id IN ('a', 'b')", lambda id, row: row.value("rank") != 1 and id in "ab"
    ),
    Watched(
        "rank IS NULL OR score < 0",
        lambda id, row: row.value("rank") is None or (row.value("score") or 0) < 0,
    ),
    Watched("ORDER BY score DESC LIMIT 2", order=lambda row: _down(row, "score"), limit=2),
    Watched(
        "ORDER BY rank DESC, score LIMIT 3",
        order=lambda row: (_down(row, "rank"), _up(row, "score")),
        limit=3,
    ),
    Watched(
        "rank != 3 ORDER BY rank LIMIT 1",
        lambda id, row: row.value("rank") != 3,
        lambda row: _up(row, "rank"),
        1,
    ),
)
_MOST_OPEN: Final = 3


class Views:
    """The queries that each node has open. A node opens them again when it restarts."""

    def __init__(self, collection: str) -> None:
        self._collection = collection
        self._open: dict[Name, dict[Watched, Live[Entity]]] = {}
        self._passed: dict[tuple[Name, Watched], tuple[Rows, list[Entity]]] = {}
        """The last check of each view. Entities are immutable, so the same ones pass again."""

    def on_start(self, name: Name, node: Node) -> None:
        views = self._open.get(name, ())
        self._open[name] = {view: node.live(self._collection, view.query) for view in views}

    def open(self, name: Name, node: Node, rng: Random) -> str:
        view = rng.choice([view for view in VIEWS if view not in self._open[name]])
        self._open[name][view] = node.live(self._collection, view.query)
        return f"follows `{view.query}`"

    def change(self, name: Name, node: Node, rng: Random) -> str:
        """Open a query, close one, or both."""
        lives, done = self._open[name], []
        if len(lives) == _MOST_OPEN or (lives and rng.random() < 0.6):
            view = rng.choice(list(lives))
            lives.pop(view).close()
            done.append(f"stops following `{view.query}`")
        if not done or rng.random() < 0.5:
            done.append(self.open(name, node, rng))
        return " and ".join(done)

    def check(self, name: Name, rows: Rows) -> None:
        """Each result is its query's on what the node holds, with the values that it holds."""
        for view, live in self._open[name].items():
            items = live.items
            old_rows, old_items = self._passed.get((name, view), (None, []))
            if rows is old_rows and list(map(id, items)) == list(map(id, old_items)):
                continue
            self._passed[name, view] = rows, items
            found, expected = [item.id for item in items], view.evaluate(rows)
            where = f"`{view.query}` on node {name}"
            if found != expected:
                raise InvariantError("live", f"{where} shows {found}, and not {expected}")
            for item in items:
                if objection := rows[item.id].objection(item):
                    raise InvariantError("live", f"{where} shows {item.id}: {objection}")

    def check_current(
        self, name: Name, rows: Rows, whole: Rows, is_current: Callable[[str], bool]
    ) -> None:
        """A light node is up to date on all that is in a result, its own or the `whole` one.

        Unless it reflects events that the full nodes lack, the two results are then the same.
        """
        for view in self._open[name]:
            found, expected = view.evaluate(rows), view.evaluate(whole)
            for id in found + expected:
                if not is_current(id):
                    text = f"`{view.query}` is {found} on node {name}, which is behind on {id}"
                    raise InvariantError("subscription", f"{text}; on full nodes it is {expected}")
