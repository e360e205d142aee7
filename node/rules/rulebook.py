"""The rules that one node has declared, and the check of a commit against all of them.

Two local commits cannot break a rule together. What a check read is guarded, so the commit is
planned again if that changes. A deletion rests on the absence of referrers, which no record
stands for, so it is checked while the deleted entities are locked.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...proto.errors import ValidationError
from ...proto.ids import Key, describe
from ..engine.follower import Follower
from ..engine.replica import Replica
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.change import Change
from ..write.changeset import ChangeSet, Check, Hook
from ..write.checks import CommitView, LinkField
from .validators import Validator, run_validator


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


class _Reference(NamedTuple):
    link: LinkField
    to: str | None
    referrers: Referrers | None
    """`None` if what the field refers to may be deleted."""


class Rulebook(Hook):
    """A commit copies each table, so it needs no lock."""

    def __init__(self, core: Core) -> None:
        self._replica = core.replica
        self._lock = threading.Lock()
        self.references: dict[LinkField, _Reference] = {}
        self.acyclic: dict[LinkField, None] = {}
        self._validators: list[tuple[str, Validator]] = []
        core.hooks.insert(0, self)  # Its errors come before those of the trees.

    def add_reference(self, link: LinkField, to: str | None, protects: bool) -> None:
        known = self.references.get(link)
        if known is None or (known.to, known.referrers is not None) != (to, protects):
            referrers = Referrers(self._replica, link) if protects else None
            self.references[link] = _Reference(link, to, referrers)

    def add_validator(self, collection: str, validator: Validator) -> None:
        with self._lock:
            if (collection, validator) not in self._validators:
                self._validators.append((collection, validator))

    def check(self, changes: ChangeSet) -> Check:
        written: defaultdict[str, list[Change]] = defaultdict(list)
        for change in changes.pending.values():
            if change.is_written:
                written[change.read.collection].append(change)
        for collection, validator in self._validators.copy():
            for change in written[collection]:
                if change.exists:
                    run_validator(validator, change)
        deleted = [key for key, change in changes.pending.items() if change.is_deletion]
        references = [
            (r, r.link.added(written[r.link.collection], r.to), _within(deleted, r.to))
            for r in self.references.copy().values()
        ]
        acyclic = [(link, link.added(written[link.collection])) for link in self.acyclic.copy()]

        def run(_: Sequence[Write]) -> Iterable[Record]:
            view = CommitView(changes)
            for reference, links, gone in references:
                reference.link.check_targets_exist(view, links)
                if gone and reference.referrers:
                    reference.referrers.check_none(view, gone)
            for link, links in acyclic:
                link.check_acyclic(view, links)
            return view.guards.values()

        return Check(run, locks=any(gone for r, _, gone in references if r.referrers))


def _within(keys: list[Key], collection: str | None) -> list[Key]:
    return [key for key in keys if collection in (None, key[0])]
