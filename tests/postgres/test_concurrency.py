"""Who waits for whom, and what the log shows when writers commit out of order."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from threading import Barrier, Event

import pytest

from anabranch import Counter
from anabranch.node.engine.feed import Cursor
from anabranch.node.storage.opening import open_storage
from anabranch.node.storage.storage import Index
from anabranch.proto.fingerprint import fingerprint, total
from anabranch.sim.testing.storage_model import EVERYTHING, log_of, step
from tests.helpers import DEADLINE, create, eventually, update

from .server import connect, sql

A, B = ("notes", "a"), ("notes", "b")


@pytest.fixture
def open_here(url):
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(open_storage(url)))


@pytest.fixture
def threads():
    with ThreadPoolExecutor(32) as pool:
        yield pool


def advance(storage, *keys, guards=()):
    """Move the entities on, trying until no race is lost. Returns the new events."""
    while True:
        records = storage.records([*keys, *guards])
        writes = [step(records[key]) for key in keys]
        if storage.write(writes, log_of(writes), [records[key] for key in guards]):
            return log_of(writes)


def logged(storage, after=0):
    return [stored.id for stored in storage.log(after, storage.log_end(), EVERYTHING)]


def waiting(url):
    return sql(url, "SELECT count(*) FROM pg_locks WHERE NOT granted")[0][0]


def test_a_write_that_commits_late_holds_up_no_other_and_is_not_passed_over(
    url, open_here, threads
):
    storage = open_here()
    sql(
        url,
        """CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON entities INITIALLY DEFERRED
        FOR EACH ROW WHEN (new.id = 'a') EXECUTE FUNCTION stall()""",
    )
    with connect(url) as gate:
        gate.execute("SELECT pg_advisory_lock(1)")
        slow = threads.submit(advance, storage, A)
        eventually(lambda: waiting(url))
        quick = advance(storage, *[("notes", str(n)) for n in range(2000)])
        assert logged(storage) == [event.id for event in quick]
        end = storage.log_end()
    assert [event.id for event in slow.result(DEADLINE)] == logged(storage, end)


def test_a_hold_that_began_before_a_write_is_logged_after_it(open_here, threads):
    storage = open_here()
    with storage.hold([A]):
        first = threads.submit(advance, storage, B).result(DEADLINE)
        second = advance(storage, A, B)
    assert logged(storage) == [event.id for event in first + second]


def test_totals_are_exact_and_writers_go_on_while_numbering_is_stuck(url, open_here):
    from anabranch.node.storage.postgres.schema import NUMBERING_LOCK

    storage = open_here()
    advance(storage, A)
    storage.log_end()
    with connect(url) as gate:
        gate.execute(f"SELECT pg_advisory_lock({NUMBERING_LOCK})")
        assert storage.log_end() == 1  # With nothing to number, it takes no lock.
        advance(storage, A, B)
        advance(storage, B)
        expected = total(fingerprint(head.root, head.clock) for head in storage.heads(""))
        assert total(storage.fingerprints("")) == expected
        with storage.snapshot() as snapshot:
            gate.close()
            assert storage.log_end() == 4
            assert total(snapshot.fingerprints("")) == total(storage.fingerprints("")) == expected


def test_overlapping_writes_guards_and_holds_never_deadlock(server, open_here, threads):
    storages, keys = [open_here(), open_here()], [("notes", str(n)) for n in range(8)]
    absent = [("absent", str(n)) for n in range(3)]
    before = server.log().count("deadlock detected")

    def work(seed):
        rng, storage, events = random.Random(seed), storages[seed % 2], []
        for _ in range(12):
            *mine, guard = rng.sample(keys, 4)
            guards = rng.choice([[], [guard], [guard, *rng.sample(absent, 2)]])
            with storage.hold(mine) if rng.random() < 0.4 else ExitStack():
                events += advance(storage, *mine, guards=guards)
        return events

    events = [event for each in threads.map(work, range(6)) for event in each]
    places = {id: at for at, id in enumerate(logged(storages[0]))}
    assert places.keys() == {event.id for event in events}
    assert all(places.get(p, -1) < places[event.id] for event in events for p in event.parents)
    assert sum(record.length for record in storages[0].records(keys).values()) == len(events)
    assert storages[0].collections() == ["notes"]
    assert server.log().count("deadlock detected") == before


def test_of_two_writers_that_guard_each_others_absent_entity_one_loses(open_here, threads):
    storage, barrier = open_here(), Barrier(2)

    def claim(mine, theirs):
        write, guard = step(storage.record(mine)), storage.record(theirs)
        barrier.wait(DEADLINE)
        return storage.write([write], write.events, [guard])

    for n in range(25):
        pair = [("left", str(n)), ("right", str(n))]
        assert sorted(threads.map(claim, pair, pair[::-1])) == [False, True]


def test_a_record_of_a_row_that_is_gone_is_stale(url, open_here):
    storage = open_here()
    advance(storage, A)
    write = step(storage.record(A))
    sql(url, "DELETE FROM entities")
    assert not storage.write([write], write.events)
    assert not storage.record(A).head


def test_snapshots_and_waiting_writers_starve_no_read(url, open_here, threads):
    from anabranch.node.storage.postgres.pool import READERS, WRITERS

    storage = open_here()
    with ExitStack() as stack:
        snapshots = []
        for _ in range(READERS + WRITERS + 1):
            snapshots.append(stack.enter_context(storage.snapshot()))
            advance(storage, B)
        with storage.hold([A]):
            rivals = [threads.submit(advance, storage, A) for _ in range(2 * WRITERS)]
            eventually(lambda: waiting(url) == WRITERS - 1)
            advance(storage, A)
        for rival in rivals:
            rival.result(DEADLINE)
        assert [each.record(B).length for each in snapshots] == list(range(len(snapshots)))


def test_a_large_write_takes_few_statements_and_few_locks(url, open_here, monkeypatch):
    import psycopg

    storage, keys = open_here(), [("notes", str(n)) for n in range(5000)]
    statements, execute = [], psycopg.Connection.execute

    def counting(*arguments, **options):
        statements.append(arguments[1])
        return execute(*arguments, **options)

    monkeypatch.setattr(psycopg.Connection, "execute", counting)
    with storage.hold(keys):
        assert sql(url, "SELECT count(*) FROM pg_locks")[0][0] < 50
        advance(storage, *keys)
    assert len(logged(storage)) == len(keys)
    assert len(statements) < 20


def test_a_write_is_announced_without_being_asked(url, open_here):
    storage = open_here()
    with connect(url) as listener:
        listener.execute("LISTEN anabranch")
        advance(storage, A, B)
        assert [n.payload for n in listener.notifies(timeout=DEADLINE, stop_after=1)] == ["2"]


def test_a_notification_wakes_a_waiter_that_would_not_poll(url, open_here, threads, monkeypatch):
    monkeypatch.setattr("anabranch.node.storage.postgres.log._POLL_SECONDS", 3 * DEADLINE)
    storage, other = open_here(), open_here()
    storage.log_end()
    advance(storage, A)
    storage.log_end()
    storage.wait_for_others(0)
    assert not storage.wait_for_others(0.05)
    heard = threads.submit(storage.wait_for_others, 3 * DEADLINE)
    advance(other, B)
    assert heard.result(DEADLINE)


def test_live_queries_miss_nothing_when_every_notification_is_lost(url, open_node, monkeypatch):
    monkeypatch.setattr("anabranch.node.storage.postgres.log.CHANNEL", "elsewhere")
    writer, reader = open_node(url), open_node(url)
    seen = set()
    cursor, lock = Cursor(reader._core.replica.storage), threading.Lock()

    def look(batch):
        with lock:
            seen.update(stored.id for stored in cursor.take_events())

    reader._core.replica.observers.add(look)
    live = reader.live("notes")
    events = [e for n in range(40) for e in create((writer, reader)[n % 2], str(n))]
    eventually(lambda: seen == {event.id for event in events})
    assert len(live.items) == 40


def test_two_nodes_count_every_increment(url, open_node, threads):
    nodes = [open_node(url), open_node(url)]
    create(nodes[0], "n", {"count": Counter(0)})

    def add(number):
        nodes[number % 2].transact(lambda tx: tx.edit("notes", "n").increment("count"))

    list(threads.map(add, range(40)))
    assert [node.get("notes", "n")["count"] for node in nodes] == [40, 40]


def test_writers_go_on_while_an_index_is_built(url, open_node, threads, monkeypatch):
    from anabranch.node.storage.postgres import indexes as postgres_indexes

    builder, writer = open_node(url), open_node(url)
    for id in "abc":
        create(writer, id, {"n": 1})
    reached, go_on, fill = Event(), Event(), postgres_indexes._fill

    def slow_fill(*arguments):
        reached.set()
        go_on.wait(DEADLINE)
        fill(*arguments)

    monkeypatch.setattr(postgres_indexes, "_fill", slow_fill)
    building = threads.submit(builder.index, "notes", "n")
    assert reached.wait(DEADLINE)
    update(writer, "a", {"n": 2})
    create(writer, "d", {"n": 0})
    with writer.begin() as tx:
        tx.delete("notes", "b")
    assert writer.indexes("notes") == []
    go_on.set()
    building.result(DEADLINE)
    assert writer._core.replica.storage.indexes() == [Index("notes", (("n",),))]
    assert [note.id for note in writer.fetch("notes", "n >= 0 ORDER BY n")] == ["d", "c", "a"]
    assert writer.check().problems == ()
