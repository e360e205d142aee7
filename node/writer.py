"""Who is writing, and when: the only source of time and randomness for local commits."""

import threading
from collections.abc import Callable
from itertools import count

from ..proto.event import TransactionId
from ..proto.ids import WRITER_BYTES, spell_ulid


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
        """Take a new identity. Needed whenever the node forgets events that it wrote."""
        self.id = self.entropy(WRITER_BYTES)

    def next_transaction(self, size: int) -> TransactionId:
        return (self.id, next(self._numbers), size)

    def next_entity_id(self) -> str:
        """A ULID. Those of one writer sort in the order they were made, even if time goes back."""
        millisecond = max(int(self.clock() * 1000), 0)
        with self._lock:
            if millisecond > self._last_id >> 80:
                self._last_id = millisecond << 80 | int.from_bytes(self.entropy(10))
            else:
                self._last_id += 1
            return spell_ulid(self._last_id)
