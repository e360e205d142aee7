"""What a light node wants from its peers, and what its sessions need to know of each other."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Final, Protocol
from weakref import WeakSet

from ....proto.errors import LimitError, ValidationError
from ....proto.ids import EventId, Key
from ....proto.limits import MAX_SUBSCRIPTIONS
from ...storage.storage import Storage, Watermark

if TYPE_CHECKING:
    from ...net.link import Link
    from ...query.selector import Selector
    from ...write.transaction import Transaction

_ROLE: Final = "light node"
_MAX_FETCHED: Final = 300_000


@dataclass(eq=False, slots=True)
class Interest:
    """One fetch in progress, or one live query."""

    number: int
    selector: "Selector"
    query: bytes
    cursor: str | None
    failure: str | None = None
    """Why a peer would not answer it."""


class Guest(Protocol):
    """A session of the light node. Any thread may call these."""

    def dropped(self, keys: list[Key]) -> None: ...

    def resubscribe(self) -> None: ...


class Interests:
    def __init__(self) -> None:
        self.current: dict[int, Interest] = {}
        """Replaced, never changed, so that sessions need no lock to read it."""
        self.links: tuple[Link, ...] = ()
        self._numbers = count(1)
        self._lock = threading.RLock()
        self._guests: WeakSet[Guest] = WeakSet()
        self._transactions: WeakSet[Transaction] = WeakSet()
        self._fetched: OrderedDict[EventId, None] = OrderedDict()

    def add(self, selector: "Selector", cursor: str | None = None) -> Interest:
        from ....proto.query import encode_query

        interest = Interest(next(self._numbers), selector, encode_query(selector.query), cursor)
        with self._lock:
            if len(self.current) >= MAX_SUBSCRIPTIONS:
                raise LimitError(f"a light node can follow {MAX_SUBSCRIPTIONS:,} queries at once")
            self.current = {**self.current, interest.number: interest}
        self.wake()
        return interest

    def remove(self, interest: Interest) -> None:
        with self._lock:
            self.current = {n: kept for n, kept in self.current.items() if kept is not interest}
        self.wake()

    def attach(self, link: "Link") -> None:
        with self._lock:
            self.links = (*self.links, link)

    def detach(self, link: "Link") -> None:
        with self._lock:
            self.links = tuple(other for other in self.links if other is not link)

    def wake(self) -> None:
        for link in self.links:
            link._host.soon(link._wake)

    def join(self, guest: Guest) -> None:
        with self._lock:
            self._guests.add(guest)

    def leave(self, guest: Guest) -> None:
        """What that session's peer kept current, the others must now look after."""
        with self._lock:
            self._guests.discard(guest)
            for other in self._guests:
                other.resubscribe()
        self.wake()

    def dropped(self, keys: list[Key]) -> None:
        with self._lock:
            for guest in self._guests:
                guest.dropped(keys)
        self.wake()

    def watch(self, transaction: "Transaction") -> None:
        with self._lock:
            self._transactions.add(transaction)

    def in_use(self, key: Key) -> bool:
        """Whether an open transaction has read the entity, and could not commit without it."""
        with self._lock:
            return any(key in transaction._edits for transaction in self._transactions)

    def note_fetched(self, ids: Iterable[EventId]) -> None:
        """These come from a peer, so no link has to push them. Forgetting that only costs bytes."""
        with self._lock:
            self._fetched.update(dict.fromkeys(ids))
            while len(self._fetched) > _MAX_FETCHED:
                self._fetched.popitem(last=False)

    def forget_fetched(self, ids: Iterable[EventId]) -> None:
        """If these are stored again by `apply`, the peers have to hear that they are held."""
        with self._lock:
            for event_id in ids:
                self._fetched.pop(event_id, None)

    def was_fetched(self, event_id: EventId) -> bool:
        return event_id in self._fetched


def is_light(storage: Storage, asked: bool) -> bool:
    """A database is light for good: as a full node it would pass off snapshots as history."""
    if _ROLE in storage.watermarks():
        return True
    if asked:
        if storage.log_end():
            raise ValidationError(
                "this database is a full node's, and a light node would evict its data; "
                "give ephemeral=True a new one"
            )
        storage.set_watermark(_ROLE, Watermark(0))
    return asked
