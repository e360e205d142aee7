"""Rules about fields that point at other entities: they exist, and they form no cycle.

Only the links that a transaction adds are judged. One that a merge has broken blocks nothing.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...proto.errors import ValidationError
from ...proto.ids import Key, describe
from ...proto.values import Ref, Value
from ..engine.follower import Follower
from ..engine.replica import Replica
from ..storage.storage import Record
from ..write.change import Change
from ..write.commit_view import CommitView


class LinkField(NamedTuple):
    """A field that holds a `Ref`, a list of them, or nothing."""

    collection: str
    field: str

    def targets(self, fields: Mapping[str, Value] | None) -> list[Key]:
        items = _items(fields and fields.get(self.field))
        return [(item.collection, item.id) for item in items if type(item) is Ref]

    def added(self, changes: Iterable[Change], to: str | None = None) -> list[tuple[Key, Key]]:
        """The new links, from source to target. Refuses a value that is no link (into `to`)."""
        links = []
        for change in changes:
            if self.field in change.edits:
                self.check_kinds(change)
                source, old = change.read.key, set(self.targets(change.base.fields))
                for target in self.targets(change.fields):
                    if target not in old:
                        if to not in (None, target[0]):
                            raise self.error(source, f"{describe(target)} is not in {to!r}")
                        links.append((source, target))
        return links

    def check_kinds(self, change: Change) -> None:
        old = _items(change.base.fields.get(self.field))
        for item in _items(change.fields.get(self.field)):
            if item is not None and type(item) is not Ref and item not in old:
                problem = f"it takes a Ref, a list of Refs or None, not {type(item).__name__}"
                raise self.error(change.read.key, problem)

    def error(self, source: Key, problem: str) -> ValidationError:
        return ValidationError(f"field {self.field!r} of {describe(source)}: {problem}")

    def check_targets_exist(self, view: CommitView, links: Sequence[tuple[Key, Key]]) -> None:
        for source, target in links:
            if view.fields(target) is None:
                problem = f"it refers to {describe(target)}, which does not exist here"
                raise self.error(source, problem)

    def check_acyclic(self, view: CommitView, links: Sequence[tuple[Key, Key]]) -> None:
        above: dict[Key, list[Key]] = {}
        pending = [target for _, target in links]
        while pending:
            key = pending.pop()
            if key not in above and key[0] == self.collection:
                above[key] = self.targets(view.fields(key))
                pending += above[key]
        if suspects := [(source, target) for source, target in links if source in above]:
            import networkx

            graph: networkx.DiGraph[Key] = networkx.DiGraph(above)
            parts = networkx.strongly_connected_components(graph)
            part_of = {key: number for number, part in enumerate(parts) for key in part}
            for source, target in suspects:
                if part_of[source] == part_of[target]:
                    raise self.error(source, f"the link to {describe(target)} would form a cycle")


def _items(value: Value) -> list[Value]:
    return value if type(value) is list else [value]


class Referrers:
    """Who points at what through one field. It is built when a deletion first needs it."""

    def __init__(self, replica: Replica, link: LinkField) -> None:
        self._link = link
        self._targets: dict[Key, list[Key]] = {}
        self._sources: dict[Key, set[Key]] = {}
        self._follower = Follower(replica, link.collection, self._take)

    def check_none(self, view: CommitView, deleted: Iterable[Key]) -> None:
        """Raise if an entity would still refer to one of `deleted` after the commit."""
        with self._follower.current():
            stored = [(s, target) for target in deleted for s in self._sources.get(target, ())]
        for source, target in stored:
            if target in self._link.targets(view.fields(source)):
                raise ValidationError(
                    f"cannot delete {describe(target)}: field {self._link.field!r} of "
                    f"{describe(source)} refers to it; change or delete that first, or in the same "
                    "transaction"
                )

    def _take(self, records: Iterable[Record]) -> None:
        for record in records:
            for target in set(self._targets.pop(record.key, ())):
                self._sources[target].remove(record.key)
                if not self._sources[target]:
                    del self._sources[target]
            for target in self._link.targets(record.fields):
                self._targets.setdefault(record.key, []).append(target)
                self._sources.setdefault(target, set()).add(record.key)
