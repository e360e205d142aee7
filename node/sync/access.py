"""The database as one peer may see it. Everything that is sent to a peer is read through this."""

from collections.abc import Iterator

from ...proto.event import check_stored
from ...proto.fingerprint import Fingerprint
from ...proto.ids import EventId, Key
from ..storage.rows import totals_by_digit
from ..storage.storage import Head, Record, Storage, Stored
from .policy import Peer, Policy, overrides


class Access:
    def __init__(self, storage: Storage, policy: Policy, peer: Peer) -> None:
        self.storage = storage
        self._policy = policy
        self._peer = peer
        self._restricted = overrides(policy, "may_read")
        self.limits_writes = overrides(policy, "may_write")

    def may_read(self, key: Key) -> bool:
        return not self._restricted or self._policy.may_read(self._peer, *key)

    def may_write(self, key: Key) -> bool:
        return self._policy.may_write(self._peer, *key)

    def trusts(self, signer: bytes) -> bool:
        return self._policy.trusts(self._peer, signer)

    def heads(self, prefix: str) -> Iterator[Head]:
        return (head for head in self.storage.heads(prefix) if self.may_read(head.key))

    def fingerprints(self, prefix: str) -> list[Fingerprint]:
        # The stored totals cover hidden entities too, and would show when those change.
        if self._restricted:
            return totals_by_digit(prefix, self.heads(prefix))
        return self.storage.fingerprints(prefix)

    def record(self, root: EventId) -> Record | None:
        head = next(self.heads(root.hex()), None)
        return head and self.storage.record(head.key)

    def readable(self, events: list[Stored]) -> list[Stored]:
        if not self._restricted:
            for stored in events:
                check_stored(stored.id, stored.data)
            return events
        return [s for s in events if self.may_read(s.load().key)]
