"""A bounded cache of live documents, each of which has one user at a time.

Taking a document removes it. Whoever fails simply does not put it back.
"""

import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Hashable

from .yrs_document import Document


class DocumentPool:
    """Keeps the most recently used documents up to a total weight, and always the last one."""

    __slots__ = ("_capacity", "_entries", "_forgotten", "_lock", "_weight")

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.reset()

    def reset(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Document, int]] = OrderedDict()
        self._forgotten: deque[Hashable] = deque(maxlen=4096)
        self._lock = threading.Lock()
        self._weight = 0

    def take(self, key: Hashable) -> Document | None:
        with self._lock:
            document, weight = self._entries.pop(key, (None, 0))
            self._weight -= weight
        return document

    def key_for(self, owner: object) -> Hashable:
        """A key that does not keep `owner` alive, and whose document goes soon after it does."""
        # The callback is no Python code, in which a Ctrl-C would be swallowed.
        key = weakref.ref(owner, self._forgotten.append)
        hash(key)  # It can only be worked out while the owner lives.
        return key

    def put(self, key: Hashable, document: Document, weight: int) -> None:
        with self._lock:
            while self._forgotten:
                self._weight -= self._entries.pop(self._forgotten.pop(), (None, 0))[1]
            if key in self._entries:
                return
            self._entries[key] = (document, weight)
            self._weight += weight
            while self._weight > self._capacity and len(self._entries) > 1:
                self._weight -= self._entries.popitem(last=False)[1][1]
