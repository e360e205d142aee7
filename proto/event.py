"""Events: immutable byte strings, named by their hash. `specs/events.md` is the format.

`decode_event` checks all that an event can prove alone. What depends on its parents (generation,
life, root) is checked when it is applied.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple, TypeAlias

from blake3 import blake3

from .errors import (
    DisjointError,
    InvalidEventError,
    LimitError,
    StorageError,
    ValidationError,
    VersionError,
)
from .ids import (
    ALWAYS_FITS,
    ID_BYTES,
    WRITER_BYTES,
    Clock,
    EventId,
    Key,
    check_key,
    check_name,
    describe,
    short,
)
from .limits import (
    MAX_EVENT_BYTES,
    MAX_EVENT_ITEMS,
    MAX_TRANSACTION_BYTES,
    MAX_TRANSACTION_EVENTS,
    MAX_TRANSACTION_ITEMS,
)
from .packing import pack, unpack, unpack_trusted
from .values import MAX_INT, Value, count_items

EVENT_VERSION: Final = 1

Operations: TypeAlias = Mapping[str, Mapping[str, Value]]
"""Backend name, then field name, then that backend's operation on the field."""


class TransactionId(NamedTuple):
    writer: bytes
    number: int
    """The writer's count of transactions so far."""
    size: int
    """The number of events in this one."""


_NO_TRANSACTION: Final = TransactionId(bytes(WRITER_BYTES), 0, 1)
# Skips the generated constructors, which cost more than the hash does.
_new: Final[Any] = tuple.__new__


class Event(NamedTuple):
    """What one transaction did to one entity. `bytes(event)` is its wire form."""

    id: EventId
    data: bytes
    collection: str
    entity: str
    parents: Clock
    generation: int
    life: int
    """How often the entity has been created or deleted: odd while it exists."""
    transaction: TransactionId
    time: int
    """The writer's wall clock in milliseconds since 1970. It decides nothing."""
    operations: Operations
    items: int
    """Its fields, list items and dict entries, for limits. Not counted once it is stored."""

    @property
    def weight(self) -> int:
        """An estimate of the decoded event's memory in bytes."""
        return 1024 + len(self.data) + 64 * self.items

    @property
    def key(self) -> Key:
        return (self.collection, self.entity)

    @property
    def writer(self) -> bytes:
        return self.transaction.writer

    @property
    def deletes(self) -> bool:
        return self.life % 2 == 0 and self.generation > 0

    def __bytes__(self) -> bytes:
        return self.data

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Event) and self.id == other.id

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<Event {short(self.id)} of {describe(self.key)}, generation {self.generation}>"


def make_event(
    key: Key,
    parents: Clock,
    generation: int,
    life: int,
    transaction: TransactionId,
    time: int,
    operations: Operations,
) -> Event:
    """Encode an event from checked names and normalised values."""
    collection, entity = key
    data = pack(
        (
            EVENT_VERSION,
            collection,
            entity,
            parents,
            generation,
            life,
            transaction,
            time,
            operations,
            {},
        )
    )
    items = 0
    for fields in operations.values():
        items += len(fields)
        for operation in fields.values():
            if type(operation) is list or type(operation) is dict:
                items += count_items(operation)
    if len(data) > MAX_EVENT_BYTES or items > MAX_EVENT_ITEMS:
        raise LimitError(f"the write to {describe(key)} {_excess(len(data), items)}")
    id = blake3(data).digest()
    event: Event = _new(
        Event,
        (
            id,
            data,
            collection,
            entity,
            parents,
            generation,
            life,
            transaction,
            time,
            operations,
            items,
        ),
    )
    return event


def root_id(key: Key) -> EventId:
    """The id of the entity's root, which every node derives and nobody stores or sends."""
    return blake3(pack((EVENT_VERSION, *key, (), 0, 0, _NO_TRANSACTION, 0, {}, {}))).digest()


def root_event(key: Key) -> Event:
    return make_event(key, Clock(), 0, 0, _NO_TRANSACTION, 0, {})


def check_stored(event_id: EventId, data: bytes) -> None:
    """A peer would take damaged bytes for a new, valid event, and keep it for ever."""
    if blake3(data).digest() != event_id:
        raise StorageError(f"the stored event {short(event_id)} is damaged; run `anabranch check`")


def load_event(event_id: EventId, data: bytes) -> Event:
    """Decode an event from storage, where it was checked on the way in."""
    check_stored(event_id, data)
    _, collection, entity, parents, generation, life, tx, time, operations, _ = unpack_trusted(data)
    parts = (event_id, data, collection, entity, _new(Clock, parents), generation, life)
    event: Event = _new(Event, (*parts, _new(TransactionId, tx), time, operations, 0))
    return event


def decode_event(data: bytes) -> Event:
    """Decode and check foreign bytes. Raises `InvalidEventError` or `VersionError`."""
    event_id = blake3(data).digest()
    try:
        return _decode(event_id, data)
    except ValidationError as error:
        raise InvalidEventError(f"event {short(event_id)}: {error}") from None


def _decode(event_id: EventId, data: bytes) -> Event:
    if len(data) > MAX_EVENT_BYTES:
        raise LimitError(f"it {_excess(len(data), 0)}")
    parts = unpack(data)
    if type(parts) is not list or not parts or type(parts[0]) is not int or parts[0] < 1:
        raise ValidationError("it is not an array that starts with a format version")
    if parts[0] != EVENT_VERSION:
        raise VersionError(
            f"event {short(event_id)} has format version {parts[0]}, and this release reads "
            f"version {EVENT_VERSION}; upgrade Anabranch"
        )
    if len(parts) != 10:
        raise ValidationError(f"it has {len(parts)} parts instead of 10")
    _, collection, entity, parents, generation, life, tx, time, operations, extensions = parts
    check_key(collection, entity)

    if type(parents) is not list:
        raise ValidationError("its parents are not an array")
    if not parents:
        raise DisjointError(f"event {short(event_id)} has no parents, so it is a foreign root")
    previous = b""
    for parent in parents:
        if type(parent) is not bytes or len(parent) != ID_BYTES or parent <= previous:
            raise ValidationError("its parents are not distinct 32-byte ids in ascending order")
        previous = parent

    if type(tx) is not list or len(tx) != 3:
        raise ValidationError("its transaction is not a writer, a number and a size")
    writer, number, size = tx
    if type(writer) is not bytes or len(writer) != WRITER_BYTES:
        raise ValidationError(f"its writer is not {WRITER_BYTES} bytes")
    if not (
        type(generation) is type(life) is type(number) is type(size) is type(time) is int
        and 0 < generation <= MAX_INT
        and 0 < life <= MAX_INT
        and 0 <= number <= MAX_INT
        and 0 < size <= MAX_TRANSACTION_EVENTS
        and time <= MAX_INT
    ):
        raise ValidationError("its generation, life, transaction or time is out of range")

    if type(operations) is not dict or type(extensions) is not dict:
        raise ValidationError("its operations and extensions are not maps")
    if operations and life % 2 == 0:
        raise ValidationError("it deletes the entity and has operations too")
    items = count_items(extensions) if extensions else 0
    for backend, fields in operations.items():
        if type(backend) is not str or len(backend) > ALWAYS_FITS:  # Decoded text is valid.
            check_name(backend, "a backend name")
        if type(fields) is not dict or not fields:
            raise ValidationError(f"its operations for {backend!r} are not a map with fields")
        items += len(fields)
        for field, operation in fields.items():
            if type(field) is not str or len(field) > ALWAYS_FITS:
                check_name(field, "a field name")
            kind = type(operation)
            if kind is list or kind is dict or (kind is int and operation > MAX_INT):
                items += count_items(operation)
    if items > MAX_EVENT_ITEMS:
        raise LimitError(f"it {_excess(len(data), items)}")

    clock, tx = _new(Clock, parents), _new(TransactionId, tx)
    event: Event = _new(
        Event,
        (event_id, data, collection, entity, clock, generation, life, tx, time, operations, items),
    )
    return event


def _excess(size: int, items: int) -> str:
    if size > MAX_EVENT_BYTES:
        return f"takes {size:,} bytes; the limit for one event is {MAX_EVENT_BYTES:,}"
    return f"has {items:,} items; the limit for one event is {MAX_EVENT_ITEMS:,}"


def check_transaction(events: Sequence[Event]) -> None:
    """Raise `LimitError` for a transaction that is too large to sync."""
    size = sum([len(event.data) for event in events])
    items = sum([event.items for event in events])
    for amount, limit, unit in (
        (len(events), MAX_TRANSACTION_EVENTS, "entities"),
        (size, MAX_TRANSACTION_BYTES, "bytes"),
        (items, MAX_TRANSACTION_ITEMS, "items"),
    ):
        if amount > limit:
            raise LimitError(
                f"the transaction has {amount:,} {unit}, and the limit is {limit:,}; split it"
            )
