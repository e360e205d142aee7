"""What a light node wants from its peers, and what its sessions need to know of each other."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Final, Protocol
from weakref import WeakSet

from ....proto.errors import LimitError
from ....proto.ids import Clock, EventId, Key
from ....proto.limits import MAX_SUBSCRIPTIONS
from ....proto.query import encode_query
from ...engine.removal import evict
from ...engine.replica import Replica
from ...query.selector import Selector
from ...storage.storage import Record
from ...write.changeset import ChangeSet, Hook
from ..role import Upstream

_MAX_FETCHED: Final = 300_000


@dataclass(eq=False, slots=True)
class Interest:
    """One fetch in progress, or one live query."""

    number: int
    selector: Selector
    query: bytes
    cursor: str | None
    failure: str | None = None
    """Why a peer would not answer it."""


class Client(Protocol):
    """A session of the light node. Any thread may use it."""

    undecided: frozenset[Key]
    """The entities whose heads it cannot compare with its peer's."""
    must_restart: bool
    must_resubscribe: bool

    def dropped(self, keys: list[Key]) -> None: ...


class Interests(Hook):
    def __init__(self, replica: Replica) -> None:
        self.replica = replica
        self.current: dict[int, Interest] = {}
        """Replaced, never changed, so that sessions need no lock to read it."""
        self._links: list[Upstream] = []
        self._numbers = count(1)
        self._lock = threading.RLock()
        self._clients: WeakSet[Client] = WeakSet()
        self._transactions: WeakSet[ChangeSet] = WeakSet()
        self._fetched: OrderedDict[EventId, None] = OrderedDict()

    def follow(self, selector: Selector, cursor: str | None) -> Callable[[], None]:
        """Subscribe, and wait for each link that is up to answer. Returns how to unsubscribe."""
        interest = Interest(next(self._numbers), selector, encode_query(selector.query), cursor)

        def unsubscribe() -> None:
            with self._lock:
                self.current = {n: kept for n, kept in self.current.items() if kept is not interest}
            self._wake()

        with self._lock:
            if len(self.current) >= MAX_SUBSCRIPTIONS:
                raise LimitError(f"a light node can follow {MAX_SUBSCRIPTIONS:,} queries at once")
            self.current = {**self.current, interest.number: interest}
        try:
            self._wake()
            for link in self._links.copy():
                link.pull()
            if interest.failure:
                raise LimitError(f"the peer does not serve this query: {interest.failure}")
        except BaseException:
            unsubscribe()
            raise
        return unsubscribe

    def attach(self, link: Upstream) -> Callable[[], None]:
        self._links.append(link)
        return lambda: self._links.remove(link)

    def _wake(self) -> None:
        for link in self._links.copy():
            link.wake()

    def join(self, client: Client) -> None:
        with self._lock:
            self._clients.add(client)

    def leave(self, client: Client) -> None:
        """What that session's peer kept current, the others must now look after."""
        with self._lock:
            self._clients.discard(client)
            for other in self._clients:
                other.must_resubscribe = True
        self._wake()

    def dropped(self, keys: list[Key], *, by_discard: bool = False) -> None:
        with self._lock:
            for client in self._clients:
                client.dropped(keys)
                if by_discard:  # Its peer may have refused what is gone.
                    client.must_restart = True
        self._wake()

    def begun(self, changes: ChangeSet) -> None:
        with self._lock:
            self._transactions.add(changes)

    def _is_in_use(self, key: Key) -> bool:
        """Whether an open transaction has read the entity, and could not commit without it."""
        with self._lock:
            return any(key in changes.pending for changes in self._transactions)

    def drop(self, heads: Mapping[Key, Clock]) -> int:
        """Evict those entities that still have these heads, and count them."""
        if writes := evict(self.replica, heads, self._is_in_use):
            self.replica.counters["evictions"] += len(writes)
            with self._lock:  # If `apply` stores these again, the peers have to hear of it.
                for write in writes:
                    for event_id in write.dropped:
                        self._fetched.pop(event_id, None)
            self.dropped([write.after.key for write in writes])
        return len(writes)

    def release(self, keys: set[Key]) -> list[Key]:
        """Evict those that were only fetched, whatever their heads. Returns all that are absent."""
        records = self.replica.storage.records
        self.drop({key: record.head for key, record in records(keys).items() if record.fetched})
        self.dropped(absent := sorted(k for k, record in records(keys).items() if not record.head))
        return absent

    def drop_undecided(self, keys: frozenset[Key], has_work: Callable[[Record], bool]) -> None:
        """Evict those that no peer can compare and that have nothing to push, to fetch anew."""
        with self._lock:
            keys = keys.intersection(*[client.undecided for client in self._clients])
        records = self.replica.storage.records(keys).values() if keys else ()
        self.drop({record.key: record.head for record in records if not has_work(record)})

    def note_fetched(self, ids: Iterable[EventId]) -> None:
        """These come from a peer, so no link has to push them. Forgetting that only costs bytes."""
        with self._lock:
            self._fetched.update(dict.fromkeys(ids))
            while len(self._fetched) > _MAX_FETCHED:
                self._fetched.popitem(last=False)

    def was_fetched(self, event_id: EventId) -> bool:
        return event_id in self._fetched
