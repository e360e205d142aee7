"""A bounded cache of live documents, each of which has one user at a time.

Taking a document removes it. Whoever fails simply does not put it back.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from .yrs_document import Document


class Pool:
    """Keeps the most recently used documents up to a total weight, and always the last one."""

    __slots__ = ("_capacity", "_entries", "_forgotten", "_lock", "_weight")

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Document, int]] = OrderedDict()
        self._forgotten: list[Hashable] = []
        self._lock = threading.Lock()
        self._weight = 0

    def take(self, key: Hashable) -> Document | None:
        with self._lock:
            document, weight = self._entries.pop(key, (None, 0))
            self._weight -= weight
        return document

    def forget(self, key: Hashable) -> None:
        """Nobody will ask for `key` again. It takes no lock, so a finaliser may call it."""
        if key in self._entries:
            self._forgotten.append(key)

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
