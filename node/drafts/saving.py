"""Saving a draft: its edits, moved onto the current heads, become one ordinary transaction.

The events follow everything that is stored, so what the draft set wins over what came meanwhile.
"""

import random
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import TYPE_CHECKING, TypeAlias

from ...proto.errors import ConflictError, NotFoundError
from ...proto.event import Event
from ...proto.ids import Key, describe
from ..engine.replica import Rule
from ..engine.state import UNSET
from ..engine.writer import Writer
from ..runtime.core import Core
from ..storage.storage import Record, Write
from ..write.transaction import Transaction
from .change import DraftEdit

if TYPE_CHECKING:
    from ..models.editing import Editor

_Editors: TypeAlias = "dict[Key, Editor] | None"


def save(core: Core, edits: Mapping[Key, DraftEdit], editors: _Editors) -> list[Event]:
    """Store the edits, which stay as they are, or raise and store nothing."""
    attempts = count(1)
    while True:
        try:
            return _commit(core, {key: _moved(core, e) for key, e in edits.items()}, editors)
        except ConflictError:
            time.sleep(random.uniform(0, 0.0002 * 2 ** min(next(attempts), 6)))


def _moved(core: Core, edit: DraftEdit) -> DraftEdit:
    key = edit._read.key
    moved = edit._onto(*core.replica.states.current(core.replica.storage, key))
    if moved is None:
        raise NotFoundError(
            f"nothing was saved: {describe(key)} was deleted after the draft edited it. The draft "
            f"still shows it; call discard({key[0]!r}, {key[1]!r}), and create it again to keep it"
        )
    for field, (name, pending) in list(moved._edits.items()):
        if name != UNSET and not pending:  # A text that was held still, and never changed.
            del moved._edits[field]
    return moved


def _commit(core: Core, edits: Mapping[Key, DraftEdit], editors: _Editors) -> list[Event]:
    def rules(tx: Transaction) -> tuple[Rule, bool]:
        declared, hold = core.rule(tx) if core.rule else (None, False)

        def rule(writes: Sequence[Write]) -> Iterable[Record]:
            # A peer's event would not fail a transaction, but it could beat this one unseen.
            if any(write.before.head != edits[write.before.key]._read.head for write in writes):
                raise ConflictError("an entity moved on while the draft was being saved")
            return declared(writes) if declared else ()

        return rule, hold

    writer = core.writer
    if any(edit._is_behind() for edit in edits.values()):
        # Yrs numbers a writer's characters by counting them in the state that it edits. On an
        # older state, the node's own writer would use numbers again that it has used since.
        writer = Writer(writer.clock, writer.entropy)
    saver = Core(core.replica, writer)
    saver.rule = rules
    with Transaction(saver, None) as tx:
        tx._edits.update(edits)
        tx._editors = editors  # The commit gives the draft's instances their heads.
    return tx.events
