"""The trees that one node has declared, and the check that a commit leaves them whole.

Only the parents that a transaction sets are judged. A place that a merge has broken blocks nothing.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...proto.errors import ConflictError, ValidationError
from ...proto.ids import describe
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.change import Change
from ..write.changeset import ChangeSet, Check, Hook
from ..write.commit_view import CommitView
from .outline import Outline, TreeWork
from .shape import cycles_above, place_of


class Forest(Hook):
    def __init__(self, core: Core) -> None:
        self._replica = core.replica
        self._outlines: dict[tuple[str, str], Outline] = {}
        core.hooks.append(self)

    def outline(self, collection: str, field: str) -> Outline:
        known = self._outlines.get(name := (collection, field))
        return known or self._outlines.setdefault(name, Outline(self._replica, *name))

    def check(self, changes: ChangeSet) -> Check | None:
        trees = [
            (outline, written)
            for outline in list(self._outlines.values())
            if (written := _written(changes, outline.collection))
        ]

        def run(_: Sequence[Write]) -> Iterable[Record]:
            view = CommitView(changes)
            for outline, written in trees:
                tree = _TreeCheck(outline, view)
                try:
                    tree.check_parents([c for c in written if outline.field in c.edits])
                except ValidationError as error:
                    if view.raced:
                        raise tree.lost_race() from error
                    raise
                tree.check_childless([c.read.id for c in written if c.is_deletion], changes)
            return view.guards.values()

        deletes = any(change.is_deletion for _, written in trees for change in written)
        return Check(run, locks=deletes) if trees else None


def _written(changes: ChangeSet, collection: str) -> list[Change]:
    return [c for c in changes.pending.values() if c.read.collection == collection and c.is_written]


class _TreeCheck(NamedTuple):
    outline: Outline
    view: CommitView

    def check_parents(self, placed: list[Change]) -> None:
        collection, field = self.outline.collection, self.outline.field
        moved: dict[str, str] = {}
        for change in placed:
            id, parent = change.read.id, self._parent(change.read.id)
            if parent is not None and parent != place_of(change.base.fields.get(field)).parent:
                if self.view.fields((collection, parent)) is None:
                    name = describe((collection, parent))
                    raise self._error(id, f"it refers to {name}, which does not exist here")
                # The tree makes sure that nothing names a new entity as its parent, so an append
                # needs no walk to the root. A cycle written by hand is repaired when shown.
                if change.read.exists:
                    moved[id] = parent
        on_cycles = {id for cycle in cycles_above(moved, self._parent) for id in cycle}
        if wrong := next((id for id in moved if id in on_cycles), None):
            name = describe((collection, moved[wrong]))
            raise self._error(wrong, f"the link to {name} would form a cycle")

    def check_childless(self, deleted: list[str], changes: ChangeSet) -> None:
        if not deleted:
            return
        outline = self.outline
        with outline.seen_by(None):
            stored = [(id, gone) for gone in deleted for _, id in outline.shape.children(gone)]
            local = {id for id, _ in stored if id in outline.placed_here}
        for id, parent in stored:
            if self._parent(id) == parent:
                key = (outline.collection, parent)
                if key not in changes.hook(TreeWork).subtree_deletions:
                    raise ValidationError(
                        f"cannot delete {describe(key)} alone: it is the parent of {id!r}; "
                        "move its children, or let Tree.delete delete them with it"
                    )
                if id in local:  # It came after the subtree was read. A peer's is left as a root.
                    raise self.lost_race()

    def _parent(self, id: str) -> str | None:
        fields = self.view.fields((self.outline.collection, id))
        return place_of(fields and fields.get(self.outline.field)).parent

    def _error(self, id: str, problem: str) -> ValidationError:
        name = describe((self.outline.collection, id))
        return ValidationError(f"field {self.outline.field!r} of {name}: {problem}")

    def lost_race(self) -> ConflictError:
        return ConflictError(
            f"another transaction changed this part of the tree {self.outline.collection!r} "
            "first; run this one again, or let Node.transact do that"
        )
