"""The log of a PostgreSQL database, and noticing what others add to it.

Writers commit in any order, so they assign no positions. The schema's `log_end()` gives them to
whatever has been committed, under a lock that no writer takes, and a position is used only once
that step is durable. What others wrote is found by asking; a notification only says when to ask.
"""

import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Final

import psycopg

from ....proto.errors import AnabranchError, StorageError
from ..storage import Stored
from .pool import Connection, Numbers, PostgresPool, run_script
from .schema import CHANNEL

_POLL_SECONDS: Final = 0.25
"""The longest that a missed notification delays `wait_for_others`."""
_ANNOUNCE_SECONDS: Final = 0.01
"""Writes that follow each other more closely than this are announced together."""
_SMALL_EVENT_BYTES: Final = 200
_POSITIONS_A_READ: Final = 4096

_READ: Final = """
    SELECT at, ordinal, id, data FROM (
        SELECT at, ordinal, id, data, sum(length(data)) OVER (ORDER BY at) - length(data) AS spent
        FROM unnest($1) at,
        LATERAL (SELECT batch, base FROM batches WHERE last >= at ORDER BY last LIMIT 1) b,
        LATERAL (SELECT * FROM events WHERE batch = b.batch AND place = at - base LIMIT 1) e
    ) found WHERE ordinal > 0 AND spent <= $2 ORDER BY at"""


class Log:
    def __init__(self, pool: PostgresPool) -> None:
        self._pool = pool
        self._polling = threading.Lock()
        self._polls_begun = self._polls_ended = 0
        self._polled_at = 0.0
        self._failure: str | None = None
        self._end = 0
        self._rewound = False

        self._lock = threading.Lock()
        self._own: list[int] = []
        """The batches that this object is known to have written since the last poll began."""
        self._others_wrote = False
        self._announcer = ThreadPoolExecutor(1, "anabranch-announcer")
        self._announcement_due = False

        self._listening = threading.Lock()
        self._listener: Connection | None = None
        pool.on_connect = self._notice_rewind

    def _notice_rewind(self, connection: Connection) -> None:
        """A new connection may reach a server that is behind. Writing to it would hide that."""
        if known := self._end:
            [(end,)] = run_script(connection, "SELECT coalesce(max(last), 0) FROM batches")
            if end < known:
                self._rewound = True

    def read(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        self._pool.check_open()
        found: list[Stored] = []
        while positions and max_bytes >= 0:
            count = min(max_bytes // _SMALL_EVENT_BYTES + 16, _POSITIONS_A_READ)
            rows = self._pool.fetch(_READ, Numbers(positions[:count]), max_bytes)
            found += map(Stored._make, rows)
            max_bytes -= sum([len(row[3]) for row in rows])
            positions = positions[count:]
        return found

    def end(self) -> int:
        """Callers share a poll, but only one that began after they called: it covers as much."""
        self._pool.check_open()
        begun = self._polls_begun
        with self._polling:
            if self._polls_ended <= begun:
                self._polls_begun += 1
                try:
                    self._poll()
                    self._failure = None
                except StorageError as error:
                    self._failure = str(error)
                self._polls_ended = self._polls_begun
            if self._failure:
                raise StorageError(self._failure)
            return self._end

    def _poll(self) -> None:
        with self._lock:
            own, self._own = self._own, []
        [(end, others)] = self._pool.fetch("SELECT * FROM log_end($1, $2)", self._end, Numbers(own))
        if end < self._end:
            self._rewound = True
        if self._rewound:  # Links would pass over whatever takes the positions they have sent.
            raise StorageError(
                f"{self._pool.name} has gone back to an earlier state, as after a restore from "
                "a backup; open the node again, and its peers will send what is missing"
            )
        with self._lock:
            self._end, self._polled_at = end, time.monotonic()
            self._others_wrote |= others

    def wrote(self, batches: Iterable[int]) -> None:
        """Have these committed batches numbered, and so announced, even if nobody asks for it.

        A batch whose commit was never confirmed counts as another's, so observers hear of it too.
        """
        with self._lock:
            self._own += batches
            if not self._announcement_due:
                with suppress(RuntimeError):  # There is no thread: the next poll anywhere does it.
                    self._announcer.submit(self._announce)
                    self._announcement_due = True

    def _announce(self) -> None:
        time.sleep(_ANNOUNCE_SECONDS)
        with self._lock:
            self._announcement_due = False
        with suppress(AnabranchError):
            if self._own:
                self.end()

    def wait_for_others(self, timeout: float) -> bool:
        deadline, hinted = time.monotonic() + timeout, False
        while True:
            if hinted or time.monotonic() - self._polled_at >= _POLL_SECONDS:
                self.end()
            with self._lock:
                others_wrote, self._others_wrote = self._others_wrote, False
            remaining = deadline - time.monotonic()
            if others_wrote or remaining <= 0:
                return others_wrote
            hinted = self._listen(min(remaining, _POLL_SECONDS))

    def _listen(self, seconds: float) -> bool:
        """Wait for a notification, and say whether the log may have grown."""
        with self._listening:
            self._pool.check_open()
            try:
                if self._listener is None or not self._pool.is_current(self._listener):
                    self._stop_listening()
                    self._listener = self._pool.connect()
                    run_script(self._listener, f"LISTEN {CHANNEL}")
                    return True
                notes = list(self._listener.notifies(timeout=seconds, stop_after=1))
                return bool(notes) and notes[-1].payload != str(self._end)
            except (psycopg.Error, StorageError):
                self._stop_listening()
        time.sleep(seconds)
        return True

    def _stop_listening(self) -> None:
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def close(self) -> None:
        """After the pool has closed."""
        self._announcer.shutdown(cancel_futures=True)
        with self._listening:
            self._stop_listening()
