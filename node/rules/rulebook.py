"""The rules that one node has declared, and the check of a commit against all of them.

Two local commits cannot break a rule together. What a check read is guarded, so the commit is
planned again if that changes. A deletion rests on the absence of referrers, which no record
stands for, so it is checked while the deleted entities are held.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...proto.errors import ConflictError, ValidationError
from ...proto.ids import Key, describe
from ..engine.replica import Replica, Rule
from ..storage.storage import Record, Write
from ..trees.outline import Outline
from ..write.commit_view import CommitView, is_deleted, is_written
from ..write.edit import Edit
from ..write.transaction import Transaction
from .links import LinkField, Referrers
from .validators import Validator, run_validator


class _Reference(NamedTuple):
    link: LinkField
    to: str | None
    referrers: Referrers | None
    """`None` if what the field refers to may be deleted."""


class Rulebook:
    """A declaration replaces a table and never changes one, so commits need no lock."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._lock = threading.Lock()
        self._references: Mapping[LinkField, _Reference] = {}
        self._acyclic: Mapping[LinkField, None] = {}
        self._validators: Sequence[tuple[str, Validator]] = ()
        self._outlines: Mapping[LinkField, Outline] = {}

    def add_reference(self, link: LinkField, to: str | None, protects: bool) -> None:
        with self._lock:
            known = self._references.get(link)
            if known is None or (known.to, known.referrers is not None) != (to, protects):
                referrers = Referrers(self._replica, link) if protects else None
                self._references = {**self._references, link: _Reference(link, to, referrers)}

    def add_acyclic(self, link: LinkField) -> None:
        with self._lock:
            self._acyclic = {**self._acyclic, link: None}

    def add_validator(self, collection: str, validator: Validator) -> None:
        with self._lock:
            if (collection, validator) not in self._validators:
                self._validators = (*self._validators, (collection, validator))

    def outline(self, collection: str, field: str) -> Outline:
        link = LinkField(collection, field, holds_places=True)
        with self._lock:
            if link not in self._outlines:
                self._outlines = {**self._outlines, link: Outline(self._replica, collection, field)}
            return self._outlines[link]

    def __call__(self, tx: Transaction) -> tuple[Rule | None, bool]:
        """Check what `tx` decides alone. Returns the rest of the check, and whether to hold."""
        written: defaultdict[str, list[Edit]] = defaultdict(list)
        for edit in filter(is_written, tx._edits.values()):
            written[edit.collection].append(edit)
        for collection, validator in self._validators:
            for edit in written[collection]:
                if edit._life % 2:
                    run_validator(validator, edit)

        deleted = [e._read.key for edits in written.values() for e in edits if is_deleted(e)]
        references = [
            (r, r.link.added(written[r.link.collection], r.to), _within(deleted, r.to))
            for r in self._references.values()
        ]
        acyclic = [(link, link.added(written[link.collection])) for link in self._acyclic]
        trees = [
            (link, outline, link.added(written[link.collection]), _within(deleted, link.collection))
            for link, outline in self._outlines.items()
        ]

        def rule(_: Sequence[Write]) -> Iterable[Record]:
            view = CommitView(self._replica, tx._edits)
            for reference, links, gone in references:
                reference.link.check_targets_exist(view, links)
                if gone and reference.referrers:
                    _check_unreferenced(view, reference.link, reference.referrers.stored(gone))
            for link, links in acyclic:
                link.check_acyclic(view, links)
            for link, outline, links, gone in trees:
                _check_places(view, tx, link, outline, links)
                if gone:
                    _check_childless(view, tx, link, outline, gone)
            return view.guards.values()

        holds = [gone for r, _, gone in references if r.referrers] + [gone for *_, gone in trees]
        return rule, any(holds)


def _within(keys: list[Key], collection: str | None) -> list[Key]:
    return [key for key in keys if collection in (None, key[0])]


def _check_unreferenced(
    view: CommitView, link: LinkField, stored: Iterable[tuple[Key, Key]]
) -> None:
    for source, target in stored:
        if target in link.targets(view.fields(source)):
            raise ValidationError(
                f"cannot delete {describe(target)}: field {link.field!r} of {describe(source)} "
                "refers to it; change or delete that first, or in the same transaction"
            )


def _check_places(
    view: CommitView,
    tx: Transaction,
    link: LinkField,
    outline: Outline,
    links: Sequence[tuple[Key, Key]],
) -> None:
    try:
        link.check_targets_exist(view, links)
        # The tree makes sure that nothing names a new entity as its parent, so an append needs no
        # walk to the root. The cycles of places that are written by hand are repaired when shown.
        link.check_acyclic(view, [pair for pair in links if tx._edits[pair[0]]._read.exists])
    except ValidationError as error:
        if view.raced:
            raise _lost_race(outline) from error
        raise


def _check_childless(
    view: CommitView, tx: Transaction, link: LinkField, outline: Outline, gone: Sequence[Key]
) -> None:
    with outline.seen_by(None):
        stored = [(id, key) for key in gone for _, id in outline.shape.children(key[1])]
        local = {id for id, _ in stored if id in outline.placed_here}
    for id, parent in stored:
        if parent in link.targets(view.fields((link.collection, id))):
            if parent not in (tx._notes or ()):
                raise ValidationError(
                    f"cannot delete {describe(parent)} alone: it is the parent of {id!r}; "
                    "move its children, or let Tree.delete delete them with it"
                )
            if id in local:  # It came after the subtree was read. A peer's is left as a root.
                raise _lost_race(outline)


def _lost_race(outline: Outline) -> ConflictError:
    return ConflictError(
        f"another transaction changed this part of the tree {outline.collection!r} first; "
        "run this one again, or let Node.transact do that"
    )
