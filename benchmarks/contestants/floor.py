"""No engine: the events that Anabranch writes, through msgpack, BLAKE3 and one SQLite table."""

from pathlib import Path

import apsw
import msgpack
from blake3 import blake3

from .. import work
from ..job import Job, expect
from ..starting import time_start

_INSERT = "INSERT INTO events VALUES (?, ?)"


def _field_events(path: Path, count: int, hot: bool) -> None:
    from . import anabranch

    events: list[bytes] = []
    with anabranch.Node() as node:
        anabranch.write(node, work.writes(count, hot), events)
    path.write_bytes(msgpack.packb(events))


def _text_events(path: Path, trace: str, count: int) -> None:
    from . import anabranch

    events: list[bytes] = []
    with anabranch.Node() as node:
        anabranch.start_text(node)
        anabranch.type_in(node, work.trace(trace, count).edits, events)
    path.write_bytes(msgpack.packb(events))


def _database(job: Job, durable: bool) -> apsw.Connection:
    database = apsw.Connection(str(job.folder / "floor.db") if durable else ":memory:")
    database.pragma("journal_mode", "WAL")
    database.pragma("synchronous", "FULL")
    database.pragma("fullfsync", True)
    database.execute("CREATE TABLE events (id BLOB PRIMARY KEY, data BLOB)")
    return database


def _expect_stored(database: apsw.Connection, events: list[bytes]) -> None:
    stored = list(database.execute("SELECT id, data FROM events ORDER BY rowid"))
    expect("the table", stored, [(blake3(data).digest(), data) for data in events])
    database.close()


def _commit_each(job: Job, source: Path, durable: bool) -> None:
    events = msgpack.unpackb(source.read_bytes())
    values = [msgpack.unpackb(data, strict_map_key=False) for data in events]
    database, pack = _database(job, durable), msgpack.Packer().pack
    with job.timed(job.size):
        for value in values:
            data = pack(value)
            database.execute(_INSERT, (blake3(data).digest(), data))
    _expect_stored(database, events)


def commit(job: Job, hot: bool = False, durable: bool = False) -> None:
    _commit_each(job, job.prepared(_field_events, job.size, hot), durable)


def replay(job: Job, trace: str, durable: bool = False) -> None:
    work.trace(trace, 0)  # It skips the work if the trace is absent.
    _commit_each(job, job.prepared(_text_events, trace, job.size), durable)


def catch_up(job: Job, hot: bool = False) -> None:
    message = job.prepared(_field_events, job.size, hot).read_bytes()
    database = _database(job, durable=True)
    with job.timed(job.size), database:
        events = msgpack.unpackb(message)
        for data in events:
            msgpack.unpackb(data, strict_map_key=False)
        database.executemany(_INSERT, [(blake3(data).digest(), data) for data in events])
    job.figures["bytes"] = len(message) / job.size
    _expect_stored(database, events)


def _entities(path: Path, count: int) -> None:
    database = apsw.Connection(str(path))
    database.pragma("journal_mode", "WAL")
    with database:
        database.execute("CREATE TABLE entities (id TEXT PRIMARY KEY, data BLOB) WITHOUT ROWID")
        rows = ((work.entity_id(n), msgpack.packb(work.record(n))) for n in range(count))
        database.executemany("INSERT INTO entities VALUES (?, ?)", rows)
    database.close()


def open_and_read(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    with job.timed():
        database = apsw.Connection(str(path))
        rows = database.execute("SELECT data FROM entities WHERE id = ?", [work.entity_id(number)])
        found = msgpack.unpackb(rows.get)
    database.close()
    expect("the entity", found, work.record(number))


def start(job: Job) -> None:
    expect("the output", time_start(job, "import apsw, blake3, msgpack; print('ok')"), "ok\n")
