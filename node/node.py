"""`Node`: a thin face over the replica, its transactions, its readers and its links."""

import os
import random
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from ..backends import PropertyBackend
from ..proto.errors import ConflictError, ValidationError
from ..proto.event import Event
from ..proto.fingerprint import total
from .derived.face import Deriving
from .engine.check import CheckReport, check
from .engine.inbox import Applied, EventLike, Inbox
from .engine.replica import Replica
from .engine.state import make_registry
from .engine.states import DEFAULT_CACHE_BYTES
from .engine.writer import Writer
from .history.face import Remembering
from .mirror.face import Mirroring
from .query.face import Reading
from .rules.face import Guarding
from .runtime.arguments import check_callback, check_count
from .runtime.closing import AsyncClosing
from .runtime.core import Core
from .storage import Durability, Location, open_storage
from .storage.storage import Storage
from .sync.face import Syncing
from .sync.light.interests import Interests, is_light
from .write.transaction import DEFAULT_TIMEOUT, Transaction

T = TypeVar("T")


class Node(Reading, Deriving, Guarding, Remembering, Syncing, Mirroring, AsyncClosing):
    """A local database that works offline and converges with its peers. It is thread-safe."""

    def __init__(
        self,
        location: Location | Storage = None,
        *,
        ephemeral: bool = False,
        durability: Durability = "full",
        backends: Iterable[type[PropertyBackend]] = (),
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        clock: Callable[[], float] = time.time,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        """Open or create the database at `location`, which is in memory if there is none.

        An `ephemeral` (light) node holds only what it writes, fetches or follows with a live query.
        With `durability="normal"`, a power loss may undo the last commits; a crash of the program
        does not. `backends` are the application's own merge rules. `clock` and `entropy` are for
        simulations: two nodes must never draw the same bytes.
        """
        registry = make_registry(backends)
        check_count(cache_bytes, "cache_bytes", least=0)
        if location is None or isinstance(location, str | os.PathLike):
            storage = open_storage(location, durability)
        elif hasattr(location, "log_end"):
            storage = location
        else:
            raise ValidationError(f"a node's location must be a path or a URL, not {location!r}")
        self._core = Core(Replica(storage, registry, cache_bytes), Writer(clock, entropy))
        self._inbox = Inbox(self._core.replica)
        try:
            if is_light(storage, ephemeral):
                self._core.replica.interests = Interests()
        except BaseException:
            self.close()
            raise

    def begin(self, timeout: float | None = DEFAULT_TIMEOUT) -> Transaction:
        """Start a transaction, which must commit within `timeout` seconds."""
        self._core.check_open()
        tx = Transaction(self._core, timeout)
        if self._core.replica.interests is not None:
            self._core.replica.interests.watch(tx)
        return tx

    def transact(
        self,
        work: Callable[[Transaction], T],
        *,
        attempts: int = 100,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> T:
        """Run `work` in a transaction, and again after each `ConflictError`. Returns its result."""
        check_callback(work, "the work of a transaction")
        check_count(attempts, "attempts")
        attempt = 0
        while True:
            try:
                with self.begin(timeout) as tx:
                    try:
                        return work(tx)
                    except Exception:
                        tx._check_not_doomed()  # It may have tripped over the winner's writes.
                        raise
            except ConflictError:
                attempt += 1
                if attempt >= attempts:
                    raise
                time.sleep(random.uniform(0, 0.001 * 2 ** min(attempt, 7)))

    def apply(self, events: Iterable[EventLike] | EventLike) -> Applied:
        """Take in other nodes' events, or their bytes, in any order and any number of times.

        An event waits in memory until its parents and the rest of its transaction have arrived.
        If a transaction is invalid, all the others are stored, and then its error is raised.
        """
        self._core.check_open()
        if isinstance(events, Event | bytes | bytearray | memoryview):
            return self._inbox.apply([events])
        return self._inbox.apply(events)

    def digest(self) -> str:
        """A hash that two nodes share exactly when they have the same heads."""
        return total(self._core.replica.storage.fingerprints("")).digest().hex()

    def check(self) -> CheckReport:
        """Recompute every hash, replay every entity, and compare with what is stored."""
        return check(self._core.replica)

    @property
    def counters(self) -> Mapping[str, int]:
        """Running totals since the node was opened: relations, refusals, bytes and more."""
        return self._core.replica.counters.copy()

    def close(self) -> None:
        """End everything that the node started, and close its database. It may be called again."""
        self._core.close()

    async def aclose(self) -> None:
        """`close` for trio and asyncio."""
        from .runtime.awaiting import in_thread

        await in_thread(self.close)
