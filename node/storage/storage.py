"""The storage protocol: what every engine keeps, and what it promises.

Storage holds a record per entity and one log of events. The log's order is causal, the events of a
transaction are adjacent in it, and an event is stored only together with a head that covers it.
"""

from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Final, NamedTuple, Protocol, TypeAlias

from ...proto.event import Event, load_event, root_id
from ...proto.fingerprint import Fingerprint
from ...proto.ids import EMPTY_CLOCK, Clock, EventId, Key
from ...proto.paths import Path
from ...proto.values import Value

UNNUMBERED: Final = 2**62
"""The position of a stored event that `log_end` has not reached yet."""
PEER_PREFIX: Final = "peer "
MIRROR_PREFIX: Final = "mirror "
"""These start the names of watermarks, and a URL or a path follows."""


class State(Protocol):
    """The merge state of an entity, which storage keeps but does not look into."""

    @property
    def complete(self) -> bool:
        """Whether the writing node knew every backend, so that its fields hold for all readers."""

    def dump(self) -> bytes: ...


class Floor(NamedTuple):
    """A snapshot that stands for all the history beneath it, which need not be stored."""

    tips: Clock
    generation: int
    """The greatest generation that it includes."""


class Record(NamedTuple):
    """One entity at one moment."""

    key: Key
    root: EventId
    head: Clock = EMPTY_CLOCK
    """Empty while the node holds nothing of the entity."""
    generation: int = 0
    """The greatest generation in the head."""
    life: int = 0
    """The greatest life in the head: odd while the entity exists."""
    length: int = 0
    """The ordinal of the entity's last stored event. It never falls."""
    revision: int = 0
    """How often what a reader sees has changed."""
    commits: int = 0
    """How many local transactions, in any process, have written the entity."""
    drops: int = 0
    """How many discards and evictions have dropped events of it."""
    floor: Floor | None = None
    """`None` if the entity's whole history is stored."""
    fetched: bool = False
    """All that a light node holds of the entity came in answers, so it has nothing to push."""
    fields: Mapping[str, Value] | None = None
    """The plain values. Storage may return `None`; the node then derives them from the state."""
    state: State | bytes | None = None
    """Storage returns the object it was given, its dump, or `None` for "see `checkpoint`"."""
    row: Any = None
    """The storage's own notes, which come back to it in `Write.before`."""

    @classmethod
    def absent(cls, key: Key) -> "Record":
        return cls(key, root_id(key), fields={})

    @property
    def exists(self) -> bool:
        return self.life % 2 == 1

    @property
    def collection(self) -> str:
        return self.key[0]

    @property
    def id(self) -> str:
        return self.key[1]

    @property
    def local_writes(self) -> int:
        """A count that a peer's events leave as it is. Transactions conflict when it moves."""
        return self.commits + self.drops


class Write(NamedTuple):
    """An entity's record as storage returned it, and the record to store in its place."""

    before: Record
    after: Record
    """It has `fields` and a `state` object."""
    events: Sequence[Event]
    """The new events in causal order. Their ordinals end at `after.length`."""
    rebased: bool = False
    """The new state does not follow from the old one and `events`, so it is stored in full."""
    dropped: Collection[EventId] = ()
    """Events to forget. Only a rebased write has any."""


class Stored(NamedTuple):
    """An event with its places in storage."""

    position: int
    """Its place in the log. Positions rise, may have gaps, and are never used twice."""
    ordinal: int
    """Its place among its entity's events, from 1, with gaps where events were dropped."""
    id: EventId
    data: bytes

    def load(self) -> Event:
        return load_event(self.id, self.data)


class EventPlace(NamedTuple):
    """`Stored` without the bytes."""

    position: int
    ordinal: int
    id: EventId
    size: int


class Head(NamedTuple):
    root: EventId
    key: Key
    clock: Clock


class Watermark(NamedTuple):
    """The log position up to which a consumer, such as a peer or a mirror, has saved everything.

    The consumer notes the end of the log before it saves, and raises its watermark to that after.
    What was written meanwhile stays dirty, which a flag that is cleared would forget.
    """

    position: int
    note: bytes = b""
    """Whatever else the consumer wants to find again after a restart."""


class Index(NamedTuple):
    """An order of a collection's entities. Without paths it is the order by id, which every
    collection has. `storage/indexes.py` says what the entries are."""

    collection: str
    paths: tuple[Path, ...] = ()


class Sieve(NamedTuple):
    """A filter that lets an engine skip an entity without building its record."""

    accepts: Callable[[str, Mapping[str, Value]], bool]
    """Given the id and the fields, whether the entity is wanted."""
    needles: Sequence[bytes] = ()
    """Bytes that the packed fields of every wanted entity contain."""
    spans: Sequence[tuple[Path, Sequence[tuple[bytes, bytes]]]] = ()
    """Paths, each with sorted `low <= key < high` ranges that hold every wanted entity's key."""


Loader: TypeAlias = Callable[["Reader", Record], Record]
"""Gives a record its fields and its state object, if it came without fields."""


class Reader(Protocol):
    """Reads. Each call sees whole transactions only, and none waits for a writer."""

    def record(self, key: Key) -> Record:
        """The entity's record, or `Record.absent(key)`."""
        return self.records([key])[key]

    def records(self, keys: Collection[Key]) -> dict[Key, Record]:
        """`record` for each key, all as of one moment."""

    def scan(self, collection: str) -> Iterator[Record]:
        """The existing entities of a collection, by id in code point order."""

    def indexes(self) -> list[Index]:
        """The declared indexes, sorted."""

    def walk(
        self, index: Index, low: bytes, high: bytes, reverse: bool, sieve: Sieve
    ) -> Generator[tuple[bytes, Record]]:
        """The entries with `low <= entry < high` and their records, in order, read as needed.

        An entity is left out if `sieve` rejects it; one without stored fields is never left out.
        In the order by id, the entry is the id's `value_key`, and `least_string` reads the bounds.
        Only a snapshot's walk is of one moment. Every query runs on this.
        """

    def collections(self) -> list[str]:
        """The sorted names of the collections that have an existing entity."""

    def checkpoint(self, key: Key) -> tuple[int, bytes]:
        """For a record without state: an ordinal, and the dump of the state as of that event.

        If the entity has no checkpoint any more, the ordinal is `UNNUMBERED`.
        """

    def events(self, ids: Collection[EventId]) -> list[Stored]:
        """Those of the events that are stored, in any order."""

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        """The entity's events with `after < ordinal <= through`, in that order."""

    def places(self, key: Key, after: int, through: int) -> list[EventPlace]:
        """Like `history`, without reading the events."""

    def heads(self, prefix: str) -> Iterator[Head]:
        """The entities with a head whose root starts with the hex digits `prefix`, by root."""

    def fingerprints(self, prefix: str) -> list[Fingerprint]:
        """The totals over `heads(prefix + digit)` for the 16 hex digits."""


class Storage(Reader, Protocol):
    """A database. It is thread-safe, and its failures are `StorageError`s."""

    def write(
        self, writes: Sequence[Write], log: Sequence[Event], guards: Iterable[Record] = ()
    ) -> bool:
        """Store all of `writes` durably, or nothing.

        `log` is the events of all writes in the order for the log. Returns `False`, having
        changed nothing, if the head or length of any `before` or guard is no longer current.
        """

    def hold(self, keys: Collection[Key]) -> AbstractContextManager[None]:
        """Keep other writers off these entities until this thread's next `write` or the exit.

        A plan that keeps losing races to quicker writers is made under this.
        """

    def snapshot(self) -> AbstractContextManager[Reader]:
        """A reader that keeps seeing the records of this moment, and holds up no writer."""

    def log_end(self) -> int:
        """A position that covers every write that has returned, in any process.

        No event will ever appear at or below it that is not there now.
        """

    def log(self, after: int, through: int, max_bytes: int) -> list[Stored]:
        """The events with `after < position <= through`, in order, until `max_bytes` is passed.

        `through` is at most a value of `log_end`. The result may end inside a transaction.
        """
        return self.log_at(range(after + 1, through + 1), max_bytes)

    def log_at(self, positions: Sequence[int], max_bytes: int) -> list[Stored]:
        """Like `log`, for the given ascending positions."""

    def changes(self, after: int) -> set[Key]:
        """The change feed: the entities written since `log_end` was `after`, as of one moment.

        A write without new events, such as a discard, takes a position of its own to be found by.
        """

    def metadata(self) -> dict[str, bytes]:
        """Facts about the database as a whole."""

    def set_metadata(self, name: str, value: bytes) -> None: ...

    @property
    def shared(self) -> bool:
        """Whether anyone but this object can write to the database."""

    def wait_for_others(self, timeout: float) -> bool:
        """Wait at most `timeout` seconds. `False` only if nobody else wrote since the last call."""

    def watermarks(self) -> dict[str, Watermark]:
        """How far each named consumer of the log has got."""

    def set_watermark(self, name: str, watermark: Watermark, *, lower: bool = False) -> None:
        """Store a watermark, unless it is below the stored one and `lower` is not set.

        It is only a hint, so a database that was opened read-only does without.
        """

    def create_index(self, index: Index, load: Loader) -> None:
        """Declare and build an index, unless it exists. Every later `write` keeps it up."""

    def drop_index(self, index: Index) -> bool:
        """Remove an index; `False` if there is none."""

    def verify(self, load: Loader | None = None) -> list[str]:
        """What the engine's own integrity check finds wrong, and wrong index entries.

        Without `load`, the entry of a record without fields is only checked to be there.
        """

    def check_health(self) -> None:
        """Raise `StorageError` if the database cannot take writes. Waits for no writer.

        One that was opened read-only is healthy if it answers.
        """

    def close(self) -> None:
        """Wait for a write in progress and release everything. Later calls raise `ClosedError`."""
