"""The database as the checks of one commit see it, and the checks of links between entities.

What the transaction read or wrote counts as it has it, whatever peers have done since, so a peer's
change never fails it. All else, and whatever another local commit changed, counts as it is stored.
Only the links that a transaction adds are judged. One that a merge has broken blocks nothing.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...proto.errors import ValidationError
from ...proto.ids import Key, describe
from ...proto.values import Ref, Value
from ..storage.storage import Record
from .change import Change
from .changeset import ChangeSet


class CommitView:
    def __init__(self, changes: ChangeSet) -> None:
        self._replica = changes.core.replica
        self._pending = changes.pending
        self.guards: dict[Key, Record] = {}
        """The stored records that the answers rest on."""
        self.raced = False
        """Whether another local commit has changed something that the transaction read."""

    def fields(self, key: Key) -> Mapping[str, Value] | None:
        """`None` if the entity does not exist."""
        storage, change = self._replica.storage, self._pending.get(key)
        if change is None or not change.is_written:
            if key not in self.guards:
                self.guards[key] = storage.record(key)
            record = self.guards[key]
            if change is None or record.local_writes != change.read.local_writes:
                self.raced |= change is not None
                states = self._replica.states
                return states.with_fields(storage, record).fields if record.exists else None
        return change.fields if change.exists else None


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
