"""Who is writing, and when: the only source of time and randomness for local commits."""

import threading
from collections.abc import Callable, Collection
from itertools import count

from blake3 import blake3

from ...proto.event import TransactionId
from ...proto.ids import WRITER_BYTES, encode_ulid
from ..storage.storage import Record


class Writer:
    """A random identity that lasts while a node is open.

    It is never stored, so a copied or restored database cannot write under the original's name.
    """

    def __init__(self, clock: Callable[[], float], entropy: Callable[[int], bytes]) -> None:
        self.clock = clock
        self.entropy = entropy
        self.id = entropy(WRITER_BYTES)
        self._numbers = count(1)
        self._last_id = 0
        self._lock = threading.Lock()

    def renew(self) -> None:
        self.id = self.entropy(WRITER_BYTES)
        self._last_id = 0  # A forked child must not count on from its parent's last id.

    def next_transaction(self, reads: Collection[Record]) -> TransactionId:
        """The id of a transaction that writes these entities.

        Yrs numbers a writer's characters by counting them in the state. After a discard or an
        eviction, by any process, the same writer would use those numbers again, and replicas that
        hold both would diverge. So it writes under another name after each.
        """
        name = self.id
        for read in reads:
            if read.drops:
                name = blake3(name + read.root + read.drops.to_bytes(8)).digest(WRITER_BYTES)
        return tuple.__new__(TransactionId, (name, next(self._numbers), len(reads)))

    def next_entity_id(self) -> str:
        """A ULID. Those of one writer sort in the order they were made, even if time goes back."""
        millisecond = max(int(self.clock() * 1000), 0)
        with self._lock:
            if millisecond > self._last_id >> 80:
                self._last_id = millisecond << 80 | int.from_bytes(self.entropy(10))
            else:
                self._last_id += 1
            return encode_ulid(self._last_id)
