"""The database as the rules of one commit see it.

What the transaction read or wrote counts as it has it, whatever peers have done since, so a peer's
change never fails it. All else, and whatever another local commit changed, counts as it is stored.
"""

from collections.abc import Mapping

from ...proto.ids import Key
from ..engine.follower import Fields, fields_of
from ..engine.replica import Replica
from ..storage.storage import Record
from .edit import Edit


class CommitView:
    def __init__(self, replica: Replica, edits: Mapping[Key, Edit]) -> None:
        self._replica = replica
        self._edits = edits
        self.guards: dict[Key, Record] = {}
        """The stored records that the answers rest on."""
        self.raced = False
        """Whether another local commit has changed something that the transaction read."""

    def fields(self, key: Key) -> Fields | None:
        """`None` if the entity does not exist."""
        storage = self._replica.storage
        edit = self._edits.get(key)
        if edit is None or not is_written(edit):
            if key not in self.guards:
                self.guards[key] = storage.record(key)
            record = self.guards[key]
            if edit is None or record.commits != edit._read.commits:
                self.raced |= edit is not None
                return fields_of(record, storage, self._replica) if record.exists else None
        return edit._fields if edit._life % 2 else None


def is_written(edit: Edit) -> bool:
    return bool(edit._edits) or edit._life != edit._read.life


def is_deleted(edit: Edit) -> bool:
    return edit._read.exists and not edit._life % 2
