"""Writes for a storage under test, and a plain account of what it must hold after them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Final

from blake3 import blake3

from ...node.storage.storage import Floor, Head, Reader, Record, Storage, Stored, Write
from ...proto.event import Event, TransactionId, make_event, root_id
from ...proto.fingerprint import fingerprint, total
from ...proto.ids import Clock, Key
from ...proto.values import Value, same_value
from .expect import expect, expect_equal

EVERYTHING: Final = 2**40
"""More bytes, and a greater ordinal, than any test stores."""

_numbers = count(1)


@dataclass(frozen=True, slots=True)
class OpaqueState:
    data: bytes
    complete: bool = True

    def dump(self) -> bytes:
        return self.data


def step(
    before: Record,
    fields: Mapping[str, Value] | None = None,
    *,
    events: int = 1,
    life: int | None = None,
    fork: bool = False,
    state_bytes: int = 32,
    complete: bool = True,
) -> Write:
    """A write of a chain of new events. With `fork` they start at the root, and add a tip."""
    number = next(_numbers)
    fields = {"n": number} if fields is None else fields
    life = before.life | 1 if life is None else life
    operations = {"lww": fields} if fields and life % 2 else {}
    parents, generation = before.head, before.generation
    if fork or not parents:
        parents, generation = Clock([before.root]), 0
    made = []
    for _ in range(events):
        generation += 1
        transaction = TransactionId(b"storage!", next(_numbers), 1)
        made.append(make_event(before.key, parents, generation, life, transaction, 0, operations))
        parents = Clock([made[-1].id])
    after = before._replace(
        head=Clock([*parents, *(before.head if fork else ())]),
        generation=max(generation, before.generation),
        life=life,
        length=before.length + events,
        revision=before.revision + 2,
        commits=before.commits + 3,
        fetched=number % 2 == 0,
        fields=fields if life % 2 else {},
        state=OpaqueState(blake3(b"%d" % number).digest(state_bytes), complete),
        row=None,
    )
    return Write(before, after, made)


def rebase(
    before: Record, dropped: Collection[bytes], *, evict: bool = False, state_bytes: int = 32
) -> Write:
    """A write that replaces the state and forgets events. With `evict` it empties the head."""
    after = step(before, life=before.life, state_bytes=state_bytes).after._replace(
        head=before.head,
        generation=before.generation,
        length=before.length,
        floor=Floor(before.head, before.generation),
        fetched=not before.fetched,
        drops=before.drops + 1,
    )
    if evict:
        after = after._replace(head=Clock(), generation=0, life=0, fields={}, floor=None)
    return Write(before, after, (), rebased=True, dropped=dropped)


def log_of(writes: Iterable[Write]) -> list[Event]:
    return [event for write in writes for event in write.events]


class Model:
    """What has been written to a storage, in lists and dicts."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.records: dict[Key, Record] = {}
        self.log: list[tuple[int, Event]] = []
        """The events that are still stored, with their ordinals."""
        self._dropped: set[bytes] = set()
        self._dumps: dict[Key, dict[int, bytes]] = {}
        """By ordinal, the dumps from which the current state can be reached by replaying."""
        self._changes: dict[int, set[Key]] = {0: set()}
        """For some earlier values of `log_end`, the entities written since."""

    def note_position(self) -> None:
        """Every later `check` asks for the changes since now."""
        changed = self._changes.setdefault(self.storage.log_end(), set())
        expect(not changed, "every write moves log_end(), even one without new events")

    def advance(self, *keys: Key, events: int = 1, state_bytes: int = 32) -> list[Write]:
        """Move each of the entities on, in one write."""
        records = map(self.storage.record, keys)
        writes = [step(record, events=events, state_bytes=state_bytes) for record in records]
        self.write(*writes)
        return writes

    def write(
        self, *writes: Write, log: Sequence[Event] | None = None, guards: Iterable[Record] = ()
    ) -> None:
        log = log_of(writes) if log is None else log
        expect(self.storage.write(writes, log, guards), "a write on current records succeeds")
        ordinals: dict[bytes, int] = {}
        for write in writes:
            after = self.records[write.after.key] = write.after
            for changed in self._changes.values():
                changed.add(after.key)
            first = after.length - len(write.events) + 1
            ordinals |= {event.id: first + at for at, event in enumerate(write.events)}
            if write.rebased or after.key not in self._dumps:
                self._dumps[after.key] = {}
            assert isinstance(after.state, OpaqueState)
            self._dumps[after.key][after.length] = after.state.data
            self._dropped.update(write.dropped)
        self._dropped.difference_update(ordinals)
        self.log = [entry for entry in self.log if entry[1].id not in self._dropped]
        self.log += [(ordinals[event.id], event) for event in log]

    def ids(self, key: Key) -> list[bytes]:
        return [event.id for _, event in self.log if event.key == key]

    def check(self, storage: Storage | None = None) -> None:
        """Compare every read of the storage, or of another handle on its data, with the account."""
        storage = storage or self.storage
        self.check_records(storage, self.records)
        for key in self.records:
            self._check_state(storage, storage.record(key))
        self._check_events(storage)
        for position, changed in self._changes.items():
            expect_equal(storage.changes(position), changed, f"changes({position})")
        expect_equal(storage.verify(), [], "verify()")
        storage.check_health()
        if storage is self.storage:
            self.note_position()

    def check_records(self, reader: Reader, records: Mapping[Key, Record]) -> None:
        """Compare the reads of records, heads and fingerprints with `records`."""
        keys = [*self.records, ("never", "written")]
        together = reader.records(keys)
        expect_equal(set(together), set(keys), "the keys of records()")
        for key in keys:
            expected = records.get(key) or Record(key, root_id(key), fields={})
            _check_record(reader.record(key), expected)
            _check_record(together[key], expected)

        existing = sorted(key for key, record in records.items() if record.exists)
        expect_equal(reader.collections(), sorted({key[0] for key in existing}), "collections()")
        for collection in {key[0] for key in keys}:
            scanned = list(reader.scan(collection))
            expected_keys = [key for key in existing if key[0] == collection]
            expect_equal([record.key for record in scanned], expected_keys, f"scan({collection!r})")
            for record in scanned:
                _check_record(record, records[record.key])

        heads = sorted(Head(r.root, r.key, r.head) for r in records.values() if r.head)
        roots = [root_id(key).hex() for key in keys[:2] + keys[-2:]]
        near_misses = [root[:20] + "0123456789" for root in roots]
        prefixes = {root[:n] for root in roots for n in (0, 1, 2, 3, 4, 15, 16, 63, 64)}
        for prefix in sorted(prefixes.union(near_misses)):
            under = [head for head in heads if head.root.hex().startswith(prefix)]
            expect_equal(list(reader.heads(prefix)), under, f"heads({prefix!r})")
            if len(prefix) < 64:
                totals = [
                    total(
                        fingerprint(h.root, h.clock)
                        for h in under
                        if h.root.hex()[len(prefix)] == digit
                    )
                    for digit in "0123456789abcdef"
                ]
                expect_equal(reader.fingerprints(prefix), totals, f"fingerprints({prefix!r})")

    def _check_state(self, reader: Reader, record: Record) -> None:
        if record.state is None and record.head:
            ordinal, dump = reader.checkpoint(record.key)
            dumps = self._dumps[record.key]
            expect(ordinal in dumps, f"the checkpoint of {record.key!r} leads to its current state")
            expect_equal(dump, dumps[ordinal], f"the checkpoint of {record.key!r}")

    def _check_events(self, storage: Storage) -> None:
        end = storage.log_end()
        log = storage.log(0, end, EVERYTHING)
        expected = [(ordinal, event.id, event.data) for ordinal, event in self.log]
        expect_equal([stored[1:] for stored in log], expected, "the log")
        positions = [stored.position for stored in log]
        expect(all(a < b for a, b in pairwise([0, *positions, end + 1])), "positions rise")
        expect_equal(storage.log_at(positions, EVERYTHING), log, "log_at() of every position")
        asked = [*(stored.id for stored in log), *self._dropped, bytes(32)]
        expect_equal(sorted(storage.events(asked)), log, "events()")
        histories: dict[Key, list[Stored]] = {key: [] for key in self.records}
        for stored, (_, event) in zip(log, self.log, strict=True):
            histories[event.key].append(stored)
        for key, history in histories.items():
            expect_equal(storage.history(key, 0, EVERYTHING), history, f"the history of {key!r}")


def _check_record(actual: Record, expected: Record) -> None:
    what = f"the record of {expected.key!r}"
    unchecked = {"fields": None, "state": None, "row": None}
    expect_equal(actual._replace(**unchecked), expected._replace(**unchecked), what)  # type: ignore[arg-type]
    expect(type(actual.head) is Clock, f"the head in {what} is a Clock")
    if actual.fields is not None:
        same = same_value(dict(actual.fields), dict(expected.fields or {}))
        expect(same, f"{what} has the fields {expected.fields!r:.500}, not {actual.fields!r:.500}")
    if actual.state is not None and isinstance(expected.state, OpaqueState):
        dump = actual.state if isinstance(actual.state, bytes) else actual.state.dump()
        expect_equal(dump, expected.state.data, f"the state in {what}")
