"""The trees that one node has declared, and the check that a commit leaves them whole."""

from collections.abc import Iterable, Mapping, Sequence

from ...proto.errors import ConflictError, ValidationError
from ...proto.ids import Key, describe
from ...proto.values import Value
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.change import Change
from ..write.changeset import ChangeSet, Check, Hook
from ..write.checks import CommitView, LinkField
from .outline import Outline, TreeWork
from .shape import place_of


class Forest(Hook):
    def __init__(self, core: Core) -> None:
        self._replica = core.replica
        self._outlines: dict[tuple[str, str], Outline] = {}
        core.hooks.append(self)

    def outline(self, collection: str, field: str) -> Outline:
        known = self._outlines.get(name := (collection, field))
        return known or self._outlines.setdefault(name, Outline(self._replica, *name))

    def check(self, changes: ChangeSet) -> Check | None:
        all_written = [change for change in changes.pending.values() if change.is_written]
        trees = [
            (outline, written)
            for outline in list(self._outlines.values())
            if (written := [c for c in all_written if c.read.collection == outline.collection])
        ]

        def run(_: Sequence[Write]) -> Iterable[Record]:
            view = CommitView(changes)
            for outline, written in trees:
                link = _ParentLink(outline.collection, outline.field)
                links = link.added(written)
                # The tree makes sure that nothing names a new entity as its parent, so an append
                # needs no walk to the root. A cycle written by hand is repaired when shown.
                moved = [each for each in links if changes.pending[each[0]].read.exists]
                try:
                    link.check_targets_exist(view, links)
                    link.check_acyclic(view, moved)
                except ValidationError as error:
                    if view.raced:
                        raise link.lost_race() from error
                    raise
                if deleted := [c.read.id for c in written if c.is_deletion]:
                    link.check_childless(view, outline, deleted, changes.hook(TreeWork))
            return view.guards.values()

        deletes = any(change.is_deletion for _, written in trees for change in written)
        return Check(run, locks=deletes) if trees else None


class _ParentLink(LinkField):
    def targets(self, fields: Mapping[str, Value] | None) -> list[Key]:
        parent = place_of(fields and fields.get(self.field)).parent
        return [] if parent is None else [(self.collection, parent)]

    def check_kinds(self, change: Change) -> None:
        """A value that is no place shows as a root."""

    def check_childless(
        self, view: CommitView, outline: Outline, deleted: list[str], work: TreeWork
    ) -> None:
        with outline.seen_by(None):
            stored = [(id, gone) for gone in deleted for _, id in outline.shape.children(gone)]
            local = {id for id, _ in stored if id in outline.placed_here}
        for id, parent in stored:
            if (key := (self.collection, parent)) in self.targets(view.fields((key[0], id))):
                if key not in work.subtree_deletions:
                    raise ValidationError(
                        f"cannot delete {describe(key)} alone: it is the parent of {id!r}; "
                        "move its children, or let Tree.delete delete them with it"
                    )
                if id in local:  # It came after the subtree was read. A peer's is left as a root.
                    raise self.lost_race()

    def lost_race(self) -> ConflictError:
        return ConflictError(
            f"another transaction changed this part of the tree {self.collection!r} "
            "first; run this one again, or let Node.transact do that"
        )
