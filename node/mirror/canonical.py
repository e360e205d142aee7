"""The order of a full export, which depends on nothing but the set of events.

Transactions stay together and follow those that they descend from, so nothing waits when the file
is loaded. Within that they go by time, so that a new export mostly adds lines at the end of the
last. The sorting happens in a scratch database on disk, and memory does not grow with the log.
"""

from collections.abc import Iterator
from typing import Any, Final

import apsw

from ...proto.event import Event
from .lines import as_part, encode_line

_SCHEMA: Final = """
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -16384;
    CREATE TABLE lines (id BLOB UNIQUE, tx BLOB, collection TEXT, entity TEXT, line BLOB);
    CREATE TABLE transactions (tx BLOB UNIQUE, rank INTEGER, ranked INTEGER, members, offered);
    CREATE TABLE parents (tx BLOB, parent BLOB, PRIMARY KEY (tx, parent)) WITHOUT ROWID;
    BEGIN"""
_ADD_TRANSACTION: Final = """
    INSERT INTO transactions VALUES (?1, ?2, ?3, 1, ?4) ON CONFLICT DO UPDATE
    SET rank = max(rank, ?2), ranked = min(ranked, ?3), members = members + 1,
        offered = min(offered, ?4)"""
_PARENTS: Final = """
    SELECT DISTINCT t.tx, t.rank, t.ranked FROM parents p
    JOIN lines l ON l.id = p.parent JOIN transactions t ON t.tx = l.tx WHERE p.tx = ?"""
_NEXT_UNRANKED: Final = """
    SELECT rowid, tx FROM transactions WHERE rowid > ? AND NOT ranked ORDER BY rowid LIMIT 1"""
_LATEST_TIME: Final = 2**62


class Sorter:
    """Takes events in any order, any number of times, and gives their lines in the one order."""

    def __init__(self) -> None:
        self._db: Any = apsw.Connection("")
        self._db.execute(_SCHEMA).fetchall()

    def add(self, event: Event, offered: int) -> None:
        """`offered` is how many events of its transaction must be there for it to be applied."""
        db = self._db
        if db.execute("SELECT 1 FROM lines WHERE id = ?", (event.id,)).fetchall():
            return
        writer, number, size = event.transaction
        tx = writer + number.to_bytes(8) + size.to_bytes(4)
        line = encode_line(event.id, event.data)
        db.execute("INSERT INTO lines VALUES (?, ?, ?, ?, ?)", (event.id, tx, *event.key, line))
        is_first = event.generation == 1
        db.execute(_ADD_TRANSACTION, (tx, min(max(event.time, 0), _LATEST_TIME), is_first, offered))
        if not is_first:
            rows = [(tx, parent) for parent in event.parents]
            db.executemany("INSERT OR IGNORE INTO parents VALUES (?, ?)", rows)

    def lines(self) -> Iterator[bytes]:
        row = 0
        while found := self._db.execute(_NEXT_UNRANKED, (row,)).fetchall():
            [(row, tx)] = found
            self._rank(tx)
        for line, tx, members, offered in self._db.execute(
            "SELECT line, tx, members, offered FROM lines JOIN transactions USING (tx)"
            " ORDER BY rank, tx, collection, entity, id"
        ):
            held = max(members, offered)
            yield as_part(line, held) if held < int.from_bytes(tx[-4:]) else line

    def _rank(self, start: bytes) -> None:
        """Raise a transaction's rank above its parents', ranking those first if need be."""
        stack, entered = [start], set()
        while stack:
            tx = stack[-1]
            entered.add(tx)  # Only forged transaction ids make a cycle, which this breaks.
            parents = self._db.execute(_PARENTS, (tx,)).fetchall()
            if first := [name for name, _, ranked in parents if not ranked and name not in entered]:
                stack += first
                continue
            least = max([rank + 1 for _, rank, ranked in parents if ranked], default=0)
            self._db.execute(
                "UPDATE transactions SET rank = max(rank, ?), ranked = 1 WHERE tx = ?",
                (least, stack.pop()),
            )

    def close(self) -> None:
        self._db.close(force=True)
