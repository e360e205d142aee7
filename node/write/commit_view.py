"""The database as the checks of one commit see it.

What the transaction read or wrote counts as it has it, whatever peers have done since, so a peer's
change never fails it. All else, and whatever another local commit changed, counts as it is stored.
"""

from collections.abc import Mapping

from ...proto.ids import Key
from ...proto.values import Value
from ..storage.storage import Record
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
