"""The pending changes of one transaction, their commit, and the hooks by which features take part.

A change set holds no lock and changes nothing until it commits. Each entity is read once, when it
is first touched, and its event is parented on the head that was read.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from ...proto.errors import (
    AlreadyExistsError,
    ClosedError,
    ConflictError,
    NotFoundError,
    TransactionTimeoutError,
    ValidationError,
)
from ...proto.event import Event, Operations, check_transaction, make_event
from ...proto.ids import Clock, Key, check_key, describe
from ...proto.values import Id, Value, key_of
from ..engine.feed import LOCAL
from ..engine.planning import extend
from ..engine.replica import Plan
from ..runtime.core import Core
from ..storage.storage import Record, Write
from .change import Change

H = TypeVar("H", bound="Hook")


class Check(NamedTuple):
    run: Callable[[Sequence[Write]], Iterable[Record]]
    """Raises if the planned writes are invalid. Returns the records that must not change."""
    locks: bool = False
    """Whether other writers of the written entities must wait while it runs."""


class Hook:
    """What a feature does in a transaction. It overrides the methods that it needs.

    One in `Core.hooks` is called for every transaction; one from `ChangeSet.hook`, for that one.
    """

    def begun(self, changes: "ChangeSet") -> None:
        """A transaction has begun."""

    def touched(self, change: Change) -> None:
        """The transaction is handing out an entity, for the first time or again."""

    def take_back(self, change: Change) -> None:
        """Add to `change` what was changed in place in values that the hook has lent."""

    def check(self, changes: "ChangeSet") -> Check | None:
        """Raise to refuse the commit, or return what to check at each attempt to store it."""
        return None

    def committed(self, writes: Sequence[Write]) -> None:
        """The transaction is stored."""


class ChangeSet:
    def __init__(self, core: Core, timeout: float | None) -> None:
        self.core = core
        self.writer = core.writer
        self.pending: dict[Key, Change] = {}
        self.hooks: dict[type[Hook], Any] = {}
        self.is_open = True
        self.events: list[Event] | None = None
        """What the commit stored, once it has."""
        self._timeout = timeout
        self._deadline = None if timeout is None else monotonic() + timeout
        for hook in core.hooks:
            hook.begun(self)

    def hook(self, kind: type[H]) -> H:
        """This transaction's one hook of that kind, added on first use."""
        if kind not in self.hooks:
            self.hooks[kind] = kind()
        hook: H = self.hooks[kind]
        return hook

    def touch(self, collection: str, id: Id) -> Change:
        """The change to an entity, which need not exist."""
        self.check_open()
        key = check_key(collection, id) if type(id) is str else key_of(collection, id)
        change = self.pending.get(key)
        if change is None:
            replica = self.core.replica
            record, state = replica.states.current(replica.storage, key)
            change = self.pending[key] = Change(record, state, replica.registry)
        if self.hooks:
            for hook in self.hooks.values():
                hook.touched(change)
        return change

    def existing(self, collection: str, id: Id) -> Change:
        change = self.touch(collection, id)
        if not change.exists:
            raise NotFoundError(f"{describe(change.read.key)} does not exist")
        return change

    def create(self, collection: str, fields: Mapping[str, Value] | None, id: Id | None) -> Change:
        if fields is not None and type(fields) is not dict and not isinstance(fields, Mapping):
            raise ValidationError(f"the fields must be a mapping, not {type(fields).__name__}")
        change = self.touch(collection, self.writer.next_entity_id() if id is None else id)
        if change.exists:
            raise AlreadyExistsError(f"{describe(change.read.key)} exists already; edit it instead")
        change.restart(exists=True)
        try:
            for field, value in (fields or {}).items():
                change.assign(field, value)
        except BaseException:
            change.restart(exists=False)
            raise
        return change

    def take_back(self, change: Change) -> None:
        """Take in the changes that were made in place to lent lists and dicts."""
        for hook in self.hooks.values():
            hook.take_back(change)
        change.take_back()

    def check_open(self) -> None:
        if self._deadline is not None and monotonic() > self._deadline:
            self.end()
            self._deadline = 0  # Every later use, the exit of a `with` too, hears the same.
            raise TransactionTimeoutError(
                f"the transaction was rolled back after {self._timeout} s; "
                "pass a longer timeout to begin(), or None"
            )
        if not self.is_open:
            raise ClosedError("the transaction has ended; begin a new one")

    @property
    def has_timed_out(self) -> bool:
        return self._deadline == 0

    def check_unbeaten(self, records: Iterable[Record]) -> None:
        """Raise `ConflictError` if a local write has come since one of these entities was read."""
        for record in records:
            if self.pending[record.key].read.local_writes != record.local_writes:
                self.core.replica.counters["conflicts"] += 1
                raise ConflictError(
                    f"another transaction wrote {describe(record.key)} first; run this one again, "
                    "or let Node.transact do that"
                )

    def commit(self) -> None:
        self.check_open()
        try:
            reads = {}
            for key, change in self.pending.items():
                if change.lent or self.hooks:
                    self.take_back(change)
                if change.edits or change.is_written:
                    reads[key] = change.read
            self.events = self._store(reads) if reads else []
        finally:
            self.end()

    def _store(self, reads: dict[Key, Record]) -> list[Event]:
        replica = self.core.replica
        by_entity, events = self._encode(reads)
        checks: list[Check] = []
        if self.core.hooks or self.hooks:
            hooks = (*self.hooks.values(), *self.core.hooks)
            checks += filter(None, [hook.check(self) for hook in hooks])

        def plan(records: Mapping[Key, Record]) -> Plan:
            if records is not reads:
                self.check_unbeaten(records.values())
            writes: list[Write] = []
            guards: list[Record] = []
            for key, fresh in by_entity.items():
                writes.append(extend(replica, records[key], fresh, 1))
            for check in checks:
                guards += check.run(writes)
            return writes, events, guards

        lock = bool(checks) and any(check.locks for check in checks)
        writes = replica.write(reads, plan, LOCAL, reads, lock)
        for hook in self.hooks.values():
            hook.committed(writes)
        return events

    def _encode(self, reads: dict[Key, Record]) -> tuple[dict[Key, list[Event]], list[Event]]:
        """The new events by entity, and in the order for the log."""
        writer = self.writer
        transaction = writer.next_transaction(reads.values())
        time = int(writer.clock() * 1000)
        by_entity: dict[Key, list[Event]] = {}
        members: list[Event] = []
        steps: list[Event] = []
        for key, read in reads.items():
            change = self.pending[key]
            earlier: list[Operations] = []
            fresh: list[Event] = []
            operations = change.operations(transaction.writer, earlier)
            parents, generation = read.head or Clock((read.root,)), read.generation + 1
            # A transaction has one event of an entity, so each earlier one is a transaction too.
            for step in earlier:
                own = writer.next_transaction([read])
                fresh.append(make_event(key, parents, generation, change.life, own, time, step))
                parents, generation = Clock([fresh[-1].id]), generation + 1
            steps += fresh
            event = make_event(key, parents, generation, change.life, transaction, time, operations)
            fresh.append(event)
            members.append(event)
            by_entity[key] = fresh
        if len(members) > 1:
            check_transaction(members)
        return by_entity, steps + members if steps else members

    def end(self) -> None:
        self.is_open, self._deadline = False, None
        for change in self.pending.values():
            change.is_open = False
        self.pending = {}
        self.hooks.clear()
