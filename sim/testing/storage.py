"""The conformance suite for storages: every promise of the `Storage` protocol, as a test."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from itertools import pairwise
from random import Random
from typing import Final

from ...backends.counter import Counter
from ...backends.text.field import Text
from ...node.node import Node
from ...node.storage.storage import UNNUMBERED, Record, Storage, Stored, Watermark
from ...proto.errors import ClosedError
from ...proto.ids import Clock
from ...proto.limits import MAX_NAME_BYTES
from ...proto.values import MAX_INT, MIN_INT, Ref
from .expect import expect, expect_equal, expect_error
from .storage_model import EVERYTHING, Model, log_of, rebase, step

A: Final = ("notes", "a")
B: Final = ("notes", "b")
C: Final = ("tasks", "c")

_DEADLINE: Final = 60
_LARGE: Final = 20_000
_ODD_NAMES: Final = (
    *("\0", "a\0", "a\0b", "a", "A", "a ", "\x01", "é", "e\u0301", "\uffff", "😀", "10", "9"),
    *("'; DROP TABLE events; --", '"', "%", "_", "\\", "\\0", "\\u0000", "?", "%s", "$1", "\n"),
    "".join(map(chr, Random(0).sample(range(0x100, 0x800), MAX_NAME_BYTES // 2))),
)


class StorageConformance(ABC):
    """Subclass it under a name that your test runner collects, and define `make_storage`."""

    @abstractmethod
    def make_storage(self) -> Storage:
        """A storage on a new, empty database. The suite closes it."""

    def open_again(self, storage: Storage) -> Storage:
        """Another storage on the database of `storage`. Only a `shared` storage needs this."""
        raise NotImplementedError("the storage is shared, so the suite needs open_again()")

    @contextmanager
    def _model(self) -> Iterator[Model]:
        with closing(self.make_storage()) as storage:
            yield Model(storage)

    @contextmanager
    def _rival(self, storage: Storage) -> Iterator[Storage]:
        """The most distant way to the same data: another handle, if there can be one."""
        if storage.shared:
            with closing(self.open_again(storage)) as other:
                yield other
        else:
            yield storage

    def test_a_new_storage_is_empty(self) -> None:
        with self._model() as model:
            model.check()
            storage = model.storage
            expect_equal(storage.records([]), {}, "records([])")
            expect_equal(storage.events([]), [], "events([])")
            expect_equal(storage.history(A, 0, 10), [], "the history of an absent entity")
            expect_equal(storage.checkpoint(A)[0], UNNUMBERED, "an absent checkpoint's ordinal")
            expect_equal(storage.watermarks(), {}, "watermarks()")
            expect_equal(storage.metadata(), {}, "metadata()")

    def test_every_kind_of_value_comes_back(self) -> None:
        values: list[object] = [
            *(None, True, 0, MIN_INT, MAX_INT, 1.0, -0.0, float("nan"), float("inf"), "", "\0😀"),
            *(b"", b"\0\xff", datetime.min.replace(tzinfo=UTC), Ref("\0", "b"), [[]], {"\0": {}}),
        ]
        with self._model() as model:
            fields = {f"f{at}": value for at, value in enumerate(values)}
            model.write(step(model.storage.record(A), fields), step(model.storage.record(B), {}))
            model.check()

    def test_odd_names_stay_distinct_and_sort_by_code_point(self) -> None:
        with self._model() as model:
            keys = {key for name in _ODD_NAMES for key in (("notes", name), (name, name))}
            fields = {name: name for name in _ODD_NAMES}
            model.write(*[step(model.storage.record(key), fields) for key in sorted(keys)[::-1]])
            model.check()
            marks = {name: Watermark(at, name.encode()) for at, name in enumerate(_ODD_NAMES)}
            for name, mark in marks.items():
                model.storage.set_watermark(name, mark)
                model.storage.set_metadata(name, mark.note)
            expect_equal(model.storage.watermarks(), marks, "watermarks()")
            notes = {name: mark.note for name, mark in marks.items()}
            expect_equal(model.storage.metadata(), notes, "metadata()")

    def test_a_deleted_entity_keeps_its_head_and_leaves_scans(self) -> None:
        with self._model() as model:
            model.advance(A, B, C)
            model.write(*[step(model.storage.record(key), life=2) for key in (A, C)])
            model.check()
            model.advance(C)
            model.check()

    def test_a_stale_write_changes_nothing(self) -> None:
        with self._model() as model:
            storage = model.storage
            absent = storage.record(A)
            model.advance(A, B)
            old = storage.record(A)
            model.advance(A)
            now = storage.record(A)
            wrong = [now._replace(length=old.length), now._replace(head=old.head)]
            for stale in (absent, old, *wrong):
                writes = [step(storage.record(B)), step(storage.record(C)), step(stale)]
                expect(not storage.write(writes, log_of(writes)), "a stale write returns False")
                model.check()
                expect_equal(storage.record(C).head, Clock(), "the head after a refused creation")

    def test_a_guard_fails_the_write_once_its_entity_has_moved(self) -> None:
        with self._model() as model:
            storage = model.storage
            for _ in ("absent", "present"):
                guard = storage.record(B)
                model.write(step(storage.record(A)), guards=iter([guard]))
                model.advance(B)
                write = step(storage.record(A))
                done = storage.write([write], write.events, iter([storage.record(C), guard]))
                expect(not done, "a write with a stale guard returns False")
                model.check()

    def test_the_log_keeps_the_order_it_was_given(self) -> None:
        with self._model() as model:
            a, b = (step(model.storage.record(key), events=2) for key in (A, B))
            model.write(a, b, log=[b.events[0], a.events[0], a.events[1], b.events[1]])
            model.advance(B, C, A)
            model.check()

    def test_the_log_and_histories_are_read_in_ranges(self) -> None:
        with self._model() as model:
            storage = model.storage
            model.advance(A, B, events=3)
            log = storage.log(0, storage.log_end(), EVERYTHING)
            at, size = [stored.position for stored in log], len(log[0].data)
            for first in range(6):
                for last in range(first, 6):
                    page = storage.log(at[first], at[last], EVERYTHING)
                    expect_equal(page, log[first + 1 : last + 1], "a range of the log")
            for max_bytes, events in ((0, 1), (size - 1, 1), (size, 2)):
                expect_equal(storage.log(0, at[-1], max_bytes), log[:events], "a page of log()")
                expect_equal(storage.log_at(at, max_bytes), log[:events], "a page of log_at()")
            expect_equal(storage.log_at(at[1::2], EVERYTHING), log[1::2], "log_at()")
            expect_equal(storage.log_at([], EVERYTHING), [], "log_at([])")
            expect_equal(storage.history(B, 1, 2), log[4:5], "history(key, 1, 2)")
            expect_equal(storage.history(B, -5, 1), log[3:4], "history(key, -5, 1)")
            places = [(*stored[:3], len(stored.data)) for stored in log[4:5]]
            expect_equal(storage.places(B, 1, 2), places, "places(key, 1, 2)")
            expect_equal(storage.history(B, 3, 9), [], "the history past its end")

    def test_an_event_is_found_before_the_log_is_asked_for_its_end(self) -> None:
        with self._model() as model:
            [event] = model.advance(A)[0].events
            storage = model.storage
            found = [*storage.events([event.id]), *storage.history(A, 0, 1)]
            expect_equal([stored[1:] for stored in found], [(1, event.id, event.data)] * 2, "it")
            [numbered] = storage.log(0, storage.log_end(), EVERYTHING)
            allowed = {numbered.position, UNNUMBERED}
            expect({stored.position for stored in found} <= allowed, "a position never changes")

    def test_a_large_state_can_be_recovered_after_every_write(self) -> None:
        with self._model() as model:
            for state_bytes in (32, _LARGE, 3000, 32, 1_000_000):
                for events in (1, 1, 40, 200, 1):
                    model.advance(A, events=events, state_bytes=state_bytes)
                    model.check()

    def test_a_rebased_write_replaces_the_state_and_forgets_events(self) -> None:
        with self._model() as model:
            for state_bytes in (32, _LARGE, _LARGE, 32):
                model.advance(A, B, events=3, state_bytes=_LARGE)
                model.check()  # The floor of the last turn stays under later events.
                record = model.storage.record(A)
                model.write(rebase(record, model.ids(A)[:-1], state_bytes=state_bytes))
                model.check()

    def test_an_emptied_head_vanishes_and_its_events_can_return(self) -> None:
        with self._model() as model:
            storage = model.storage
            _, first = model.advance(B, A, events=2, state_bytes=_LARGE)
            end = storage.log_end()
            model.write(rebase(storage.record(A), model.ids(A)[:1]))
            model.check()
            for read in (storage.history, storage.places):
                expect_equal(read(A, -9, 9), read(A, 0, 9), "the events after a negative ordinal")
            model.write(rebase(storage.record(A), model.ids(A), evict=True))
            model.check()
            expect(storage.log_end() >= end, "the end of the log never falls")
            again = step(Record.absent(A))
            expect(not storage.write([again], again.events), "an emptied entity keeps its length")
            model.write(
                first._replace(before=storage.record(A), after=first.after._replace(length=4))
            )
            model.check()
            fresh = storage.log(end, storage.log_end(), EVERYTHING)
            expect_equal(len(fresh), 2, "events past the old end, as no position is used twice")

    def test_a_snapshot_keeps_its_moment_and_holds_up_no_writer(self) -> None:
        with self._model() as model:
            model.advance(A, B)
            then = model.records.copy()
            with model.storage.snapshot() as snapshot:
                _elsewhere(lambda: model.advance(A, C))
                model.advance(A)
                model.write(step(model.storage.record(B), life=2))
                model.check_records(snapshot, then)
                model.check()
                next(snapshot.heads(""))  # An abandoned iterator must not pin later reads.
            model.advance(B)
            model.check()

    def test_a_hold_keeps_writers_off_and_lets_readers_through(self) -> None:
        with self._model() as model, self._rival(model.storage) as rival:
            storage = model.storage
            model.advance(A)
            for key in (A, C):
                theirs = step(rival.record(key))
                with ThreadPoolExecutor(1) as pool, storage.hold([key]):
                    racing = pool.submit(rival.write, [theirs], theirs.events)
                    _elsewhere(lambda: model.check_records(storage, model.records))
                    _elsewhere(storage.check_health)
                    model.advance(key)
                expect(not racing.result(), "a writer that a hold kept off finds its record stale")
            model.check()

    def test_a_hold_ends_with_its_block(self) -> None:
        def fail() -> None:
            with model.storage.hold([A]):
                raise KeyError

        with self._model() as model:
            with model.storage.hold([A]):
                pass
            _elsewhere(lambda: model.advance(A))
            expect_error(KeyError, fail, "a failing block")
            _elsewhere(lambda: model.advance(A))
            model.check()

    def test_racing_writers_lose_nothing_and_readers_see_whole_writes(self) -> None:
        threads, rounds = 4, 20

        def write(storage: Storage, own: int) -> None:
            for turn in range(rounds):
                # Writes to separate entities may commit out of order, and must still all be logged.
                keys = [(A, B), (B, A)][own % 2] if turn % 2 else [("x", str(own)), ("y", str(own))]
                while True:
                    records = storage.records(keys)
                    writes = [step(records[key]) for key in keys]
                    if storage.write(writes, log_of(writes)):
                        break
                batches.append((writes[0].events[0].id, writes[1].events[0].id))

        batches: list[tuple[bytes, bytes]] = []
        followed: list[Stored] = []
        with self._model() as model, self._rival(model.storage) as rival:
            storage, seen, finished = model.storage, 0, False
            with ThreadPoolExecutor(threads) as pool:
                jobs = [pool.submit(write, (storage, rival)[n // 2], n) for n in range(threads)]
                while not finished:
                    finished = all(job.done() for job in jobs)
                    pair = storage.records([A, B])
                    expect_equal(pair[A].length, pair[B].length, "two lengths written together")
                    end = storage.log_end()
                    followed += storage.log(seen, end, EVERYTHING)
                    seen = end
                    expect(len(followed) % 2 == 0, "the log ends where a write ends")
                for job in jobs:
                    job.result()
            expect_equal(storage.record(A).length, threads * rounds // 2, "the contended length")
            ids = [stored.id for stored in followed]
            logged = sorted(zip(ids[::2], ids[1::2], strict=True))
            expect_equal(logged, sorted(batches), "the writes that a follower of the log saw")
            positions = [stored.position for stored in storage.history(A, 0, EVERYTHING)]
            expect(all(a < b for a, b in pairwise(positions)), "the log's order is causal")

    def test_a_watermark_falls_only_when_told_to(self) -> None:
        with self._model() as model:
            storage = model.storage
            storage.set_watermark("other", Watermark(1))
            for mark, lower, expected in (
                (Watermark(5, b"a"), False, Watermark(5, b"a")),
                (Watermark(4, b"b"), False, Watermark(5, b"a")),
                (Watermark(5, b"\0"), False, Watermark(5, b"\0")),
                (Watermark(2**40), False, Watermark(2**40)),
                (Watermark(0, b"d"), True, Watermark(0, b"d")),
            ):
                storage.set_watermark("peer", mark, lower=lower)
                storage.watermarks().clear()
                expect_equal(storage.watermarks(), {"other": (1, b""), "peer": expected}, "marks")

    def test_others_on_the_database_see_each_write(self) -> None:
        with self._model() as model, self._rival(model.storage) as rival:
            rival.wait_for_others(0)
            model.advance(A, state_bytes=_LARGE)
            model.write(step(model.storage.record(B), complete=False))
            model.storage.set_watermark("peer", Watermark(1))
            for value in (b"first", b"\0\xff", b""):
                model.storage.set_metadata("fact", value)
                rival.metadata().clear()
                expect_equal(rival.metadata(), {"fact": value}, "metadata()")
            if rival is not model.storage:
                expect(rival.wait_for_others(_DEADLINE), "wait_for_others() notices a write")
                expect(rival.record(B).fields is None, "an incomplete state's fields are withheld")
                model.storage.close()
            model.check(rival)
            expect_equal(rival.watermarks(), {"peer": Watermark(1)}, "watermarks()")

    def test_a_closed_storage_refuses_every_call(self) -> None:
        with self._model() as model:
            storage = model.storage
            model.advance(A)
            write = step(storage.record(A))
            storage.close()
            calls: dict[str, Callable[[], object]] = {
                "record": lambda: storage.record(A),
                "records": lambda: storage.records([A]),
                "scan": lambda: list(storage.scan("notes")),
                "collections": storage.collections,
                "checkpoint": lambda: storage.checkpoint(A),
                "events": lambda: storage.events([bytes(32)]),
                "history": lambda: storage.history(A, 0, 1),
                "heads": lambda: list(storage.heads("")),
                "fingerprints": lambda: storage.fingerprints(""),
                "write": lambda: storage.write([write], write.events),
                "hold": lambda: storage.hold([A]).__enter__(),
                "snapshot": lambda: storage.snapshot().__enter__(),
                "log_end": storage.log_end,
                "log": lambda: storage.log(0, 1, 1),
                "log_at": lambda: storage.log_at([1], 1),
                "watermarks": storage.watermarks,
                "set_watermark": lambda: storage.set_watermark("peer", Watermark(1)),
                "verify": storage.verify,
                "changes": lambda: storage.changes(0),
                "metadata": storage.metadata,
                "set_metadata": lambda: storage.set_metadata("fact", b""),
                "check_health": storage.check_health,
            }
            for name, call in calls.items():
                expect_error(ClosedError, call, f"{name}() on a closed storage")

    def test_random_writes_agree_with_a_model(self) -> None:
        random = Random(0)
        keys = [(collection, str(n)) for collection in ("notes", "tasks") for n in range(12)]
        with self._model() as model:
            for turn in range(150):
                writes = []
                for key in random.sample(keys, random.randint(1, 3)):
                    record, roll = model.storage.record(key), random.random()
                    size = random.choice([32, 32, 3000, _LARGE])
                    if record.head and roll < 0.1:
                        writes.append(rebase(record, model.ids(key), evict=True))
                    elif record.head and roll < 0.2:
                        old = set(model.ids(key)) - set(record.head)
                        writes.append(rebase(record, old, state_bytes=size))
                    else:
                        life = max(record.life + random.choice([0, 0, 0, 1]), 1)
                        events = random.choice([1, 1, 9])
                        writes.append(
                            step(
                                record, events=events, life=life, fork=roll > 0.8, state_bytes=size
                            )
                        )
                model.write(*writes)
                if turn % 3 == 0:
                    model.note_position()
                if turn % 15 == 14:
                    model.check()

    def test_a_node_on_the_storage_converges_with_a_peer(self) -> None:
        with Node(self.make_storage(), cache_bytes=0) as node, Node() as peer:
            with node.begin() as tx:
                for n in range(40):
                    tx.create("notes", {"body": Text("x" * 200 * n), "n": Counter(n)}, id=str(n))
            node.sync_with(peer)
            for each, word in ((node, "<"), (peer, ">")) * 3:
                with each.begin() as tx:
                    note = tx.edit("notes", "39")
                    note.text("body").insert(0 if each is node else len(note["body"]), word)
                    note.increment("n")
            node.sync_with(peer)
            expect_equal(node.get("notes", "39"), {"body": f"<<<{'x' * 7800}>>>", "n": 45}, "it")
            expect_equal(node.digest(), peer.digest(), "the digest")
            expect_equal(node.check().problems, (), "check()")


def _elsewhere(action: Callable[[], object]) -> None:
    """Run `action` on another thread, which must not have to wait for this one."""
    failures: list[BaseException] = []

    def run() -> None:
        try:
            action()
        except BaseException as error:
            failures.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(_DEADLINE)
    expect(not thread.is_alive(), "the call does not wait for another thread")
    if failures:
        raise failures[0]
