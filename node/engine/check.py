"""Auditing a database: recompute everything that it stores from the bytes of its events."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from ...proto.errors import AnabranchError, ClosedError
from ...proto.event import Event, decode_event, root_id
from ...proto.fingerprint import Fingerprint, fingerprint, total
from ...proto.ids import Clock, EventId, describe, short
from ...proto.values import same_value
from ..storage.storage import Reader, Record
from .replica import Replica
from .source import stored_history
from .state import EMPTY_STATE, EntityState, advance, check_operations, one_by_one


@dataclass(frozen=True, slots=True)
class CheckReport:
    """What `Node.check` looked at and what it found wrong."""

    entities: int
    events: int
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok


def check(replica: Replica) -> CheckReport:
    try:
        return _check(replica)
    except ClosedError:
        raise
    except Exception as error:  # Damaged bytes can fail in any way.
        return CheckReport(0, 0, (f"the database cannot be read: {_cause(error)}",))


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, AnabranchError) else repr(error)


def _check(replica: Replica) -> CheckReport:
    problems = replica.storage.verify(replica.states.with_fields)
    entities = events = 0
    totals: defaultdict[str, Fingerprint] = defaultdict(Fingerprint)
    with replica.storage.snapshot() as reader:
        for head in reader.heads(""):
            entities += 1
            digit = head.root.hex()[0]
            totals[digit] = total((totals[digit], fingerprint(head.root, head.clock)))
            audit = _Audit(replica, reader)
            try:
                audit.run(reader.record(head.key))
            except Exception as error:
                audit.problems.append(f"cannot be read: {_cause(error)}")
            events += len(audit.seen)
            problems += [f"{describe(head.key)}: {problem}" for problem in audit.problems]
        if reader.fingerprints("") != [totals[f"{digit:x}"] for digit in range(16)]:
            problems.append("the stored fingerprints do not match the heads")
    return CheckReport(entities, events, tuple(problems))


class _Audit:
    """The check of one entity."""

    def __init__(self, replica: Replica, reader: Reader) -> None:
        self._replica = replica
        self._reader = reader
        self._tips: set[EventId] = set()
        self.seen: dict[EventId, int] = {}
        self.problems: list[str] = []

    def run(self, record: Record) -> None:
        if record.root != root_id(record.key):
            self.problems.append("its root is not the one that its name gives")
        stored = self._replica.states.load(self._reader, record)
        # Fields of a backend that only the writing application knows cannot be compared.
        fields = record.fields if stored.complete else None
        if fields is not None and not same_value(dict(fields), dict(stored.fields)):
            self.problems.append("its stored fields differ from its stored state")
        if record.floor:  # The state cannot be replayed without the events beneath it.
            if not {event.id for event in self._events(record)}.issuperset(record.floor.tips):
                self.problems.append("a tip of its floor is not stored")
            return
        replayed = advance(EMPTY_STATE, one_by_one(self._events(record)), self._replica.registry)
        if Clock(self._tips) != record.head:
            self.problems.append(f"its head is {record.head}, its events give {Clock(self._tips)}")
        if (max(self.seen.values(), default=0), replayed.life) != (record.generation, record.life):
            self.problems.append("its generation or life differs from its events")
        if stored.claims != replayed.claims or not same_value(*map(_contents, (stored, replayed))):
            self.problems.append("its stored state differs from a replay of its events")

    def _events(self, record: Record) -> Iterator[Event]:
        for stored in stored_history(self._reader, record.key, 0, record.length):
            event = decode_event(stored.data)
            name = f"event {short(stored.id)}"
            if event.id != stored.id:
                self.problems.append(f"{name} does not hash to its id")
            if event.key != record.key or stored.id in self.seen:
                self.problems.append(f"{name} is stored twice, or under the wrong entity")
            parents = [0 if p == record.root else self.seen.get(p, -1) for p in event.parents]
            is_above_floor = not record.floor or event.generation > record.floor.generation
            if is_above_floor and (-1 in parents or event.generation != max(parents) + 1):
                self.problems.append(f"{name} does not follow from the events before it")
            self.seen[stored.id] = event.generation
            self._tips.difference_update(event.parents)
            self._tips.add(stored.id)
            check_operations(event, self._replica.registry)
            yield event


def _contents(state: EntityState) -> object:
    backends = state.backends.items()
    return {name: [dict(each.values), getattr(each, "stamps", None)] for name, each in backends}
