"""What the storage engines share: an entity's columns, ordinals, and the buckets of totals.

A small state is rewritten in its entity's row on every write. A large one is a checkpoint plus the
events since, and is rewritten once those events have cost as much as the checkpoint did. So a
write's amortised cost follows its events, never the entity's size, and a load replays little.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Final

from ...proto.errors import AnabranchError, StorageError, VersionError
from ...proto.event import Event
from ...proto.fingerprint import Fingerprint, difference, fingerprint, total
from ...proto.ids import Clock, EventId, Key, describe
from ...proto.packing import pack, unpack_trusted
from .storage import Floor, Head, Record, Stored, Write

FORMAT_VERSION: Final = 2
INLINE_BYTES: Final = 2048
_REPLAY_COST: Final = 1024
"""Replaying an event costs about as much as loading this many more bytes of checkpoint."""

BUCKET_DIGITS: Final = 3
"""Totals are kept per root prefix of this many hex digits. Longer prefixes are summed on demand."""

_SLOT_DIGITS: Final = 15

WRITTEN_COLUMNS: Final = (
    "head, generation, life, length, revision, commits, drops, floor, fetched, fields, state,"
    " bytes_until_checkpoint"
)
"""The columns that each write sets. The last is how many bytes of events may still be written
before the next checkpoint, or 0 if the state is in the row."""


def check_version(database: str, version: Any) -> int:
    if version not in range(1, FORMAT_VERSION + 1):
        raise VersionError(
            f"{database} has format version {version!r}, and this release reads versions up to "
            f"{FORMAT_VERSION}; upgrade Anabranch"
        )
    return int(version)


def serialise(write: Write, allowance: int) -> tuple[tuple[Any, ...], bytes | None]:
    """The values for `WRITTEN_COLUMNS`, and the state to store as a new checkpoint, if any.

    `allowance` is the entity's `bytes_until_checkpoint` before the write. An empty checkpoint means
    that the state has moved back into the row, so the stored checkpoint is to be deleted.
    """
    after, had_checkpoint = write.after, allowance > 0
    fields = dump = checkpoint = None
    if had_checkpoint:
        allowance -= sum([_REPLAY_COST + len(event.data) for event in write.events])
    if allowance <= 0 or write.rebased or after.life != write.before.life:
        state = after.state
        assert state is not None and not isinstance(state, bytes)
        dump = state.dump()
        if len(dump) > INLINE_BYTES:
            checkpoint, allowance, dump = dump, len(dump), None
        else:
            checkpoint, allowance = b"" if had_checkpoint else None, 0
            fields = pack(after.fields) if state.complete else None
    floor = after.floor and after.floor.generation.to_bytes(8) + bytes(after.floor.tips)
    counts = after.generation, after.life, after.length, after.revision, after.commits, after.drops
    return (bytes(after.head), *counts, floor, after.fetched, fields, dump, allowance), checkpoint


def deserialise(key: Key, row: Sequence[Any], notes: object, fields: Any = None) -> Record:
    """A record from a row that starts with the root and `WRITTEN_COLUMNS`.

    `notes` become `Record.row`. `fields` are the row's own, if the caller has unpacked them.
    """
    floor, fetched, packed, state = row[8:12]
    try:
        head = Clock.from_bytes(row[1])
        floor = floor and Floor(Clock.from_bytes(floor[8:]), int.from_bytes(floor[:8]))
        fields = fields or (packed and unpack_trusted(packed))
    except (AnabranchError, ValueError, TypeError) as error:
        message = f"the record of {describe(key)} is damaged; run `anabranch check`"
        raise StorageError(message) from error
    # The six counts, from `generation` to `drops`, are in the order of `Record`.
    return Record._make((key, row[0], head, *row[2:8], floor, fetched != 0, fields, state, notes))


def with_ordinals(writes: Sequence[Write], log: Sequence[Event]) -> list[tuple[Key, int, Event]]:
    """Each event of `log` with its entity and its ordinal."""
    if len(writes) == len(log) == 1:  # The usual commit. Its event is the entity's last.
        return [(writes[0].after.key, writes[0].after.length, log[0])]
    last, numbered = {w.after.key: w.after.length - len(w.events) for w in writes}, []
    for event in log:
        key = (event.collection, event.entity)
        last[key] = ordinal = last[key] + 1
        numbered.append((key, ordinal, event))
    return numbered


def until_bytes(events: Iterable[Stored], max_bytes: int) -> list[Stored]:
    """The first of `events`, up to the one that passes `max_bytes`."""
    taken = []
    for stored in events:
        taken.append(stored)
        max_bytes -= len(stored.data)
        if max_bytes < 0:
            break
    return taken


def bucket_of(root: EventId) -> int:
    return root[0] << 4 | root[1] >> 4


def slot_of(root: EventId) -> int:
    """The first 15 hex digits of a root: an integer that sorts as roots do and indexes smaller."""
    return int.from_bytes(root[:8]) >> 4


def prefix_range(prefix: str, digits: int = _SLOT_DIGITS) -> tuple[int, int]:
    """The least and greatest numbers of `digits` hex digits that agree with `prefix`."""
    start = prefix[:digits]
    return int(start.ljust(digits, "0"), 16), int(start.ljust(digits, "f"), 16)


def bucket_changes(writes: Iterable[Write]) -> dict[int, Fingerprint]:
    """What `writes` add to each bucket's total."""
    changes: dict[int, Fingerprint] = {}
    for write in writes:
        root = write.after.root
        change = difference(root, write.before.head, write.after.head)
        bucket = bucket_of(root)
        changes[bucket] = total((changes[bucket], change)) if bucket in changes else change
    return changes


def totals_by_digit(prefix: str, heads: Iterable[Head]) -> list[Fingerprint]:
    """`Reader.fingerprints` computed from the heads under `prefix`."""
    groups: list[list[Fingerprint]] = [[] for _ in range(16)]
    for head in heads:
        groups[int(head.root.hex()[len(prefix)], 16)].append(fingerprint(head.root, head.clock))
    return [total(group) for group in groups]
