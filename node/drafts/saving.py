"""Saving a draft: its edits, moved onto the current heads, become one ordinary transaction.

The events follow everything that is stored, so what the draft set wins over what came meanwhile.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from ...proto.errors import BackendError, ConflictError, NotFoundError
from ...proto.event import Event
from ...proto.ids import Key, describe
from ..engine.replica import Replica
from ..engine.writer import Writer
from ..storage.storage import Record, Write
from ..write.changeset import ChangeSet, Check, Hook
from ..write.retry import retry
from .change import DraftChange


def save(draft: ChangeSet, unsaved: Mapping[Key, DraftChange]) -> list[Event]:
    """Store the changes, which stay as they are, or raise and store nothing."""
    core = draft.core

    def attempt() -> list[Event]:
        moved = {key: _moved(core.replica, change) for key, change in unsaved.items()}
        changes = ChangeSet(core, None)
        changes.pending.update(moved)
        changes.hooks = {_OnSameHeads: _OnSameHeads(), **draft.hooks}
        if any(change.is_behind for change in moved.values()):
            # Yrs numbers a writer's characters by counting them in the state that it edits. On an
            # older state, the node's own writer would use numbers again that it has used since.
            changes.writer = Writer(core.writer.clock, core.writer.entropy)
        try:
            changes.commit()
        except BackendError as error:
            for key in (key for key, each in moved.items() if each.is_behind and each.read.drops):
                raise _gone(key, "lost text by a discard or an eviction", "edit it") from error
            raise
        return changes.events or []

    return retry(attempt, math.inf)


def _moved(replica: Replica, change: DraftChange) -> DraftChange:
    key = change.read.key
    moved = change.rebased(*replica.states.current(replica.storage, key))
    if moved is None:
        raise _gone(key, "was deleted", "create it")
    moved.edits = {field: moved.edits[field] for field in moved.written_fields()}
    return moved


def _gone(key: Key, what: str, remedy: str) -> NotFoundError:
    return NotFoundError(
        f"nothing was saved: {describe(key)} {what} after the draft edited it. The draft "
        f"still shows it; call discard{key!r}, and {remedy} again to keep it"
    )


class _OnSameHeads(Hook):
    """Fails a save whose entities have moved on: a peer's event could beat it unseen."""

    def check(self, changes: ChangeSet) -> Check:
        def run(writes: Sequence[Write]) -> Iterable[Record]:
            if any(before.head != changes.pending[before.key].read.head for before, *_ in writes):
                raise ConflictError("an entity moved on while the draft was being saved")
            return ()

        return Check(run)
