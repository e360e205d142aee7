"""What the storage engines share: when a state is serialised, and how totals are bucketed.

A small state is rewritten in its entity's row on every write. A large one is a checkpoint plus the
events since, and is rewritten once those events have cost as much as the checkpoint did. So a
write's amortised cost follows its events, never the entity's size, and a load replays little.
"""

from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

from ...proto.event import Event
from ...proto.fingerprint import Fingerprint, difference, fingerprint, total
from ...proto.ids import Clock, EventId, Key
from ...proto.packing import pack
from .storage import Floor, Head, Stored, Write

INLINE_BYTES: Final = 2048
_REPLAY_COST: Final = 1024
"""Replaying an event costs about as much as loading this many more bytes of checkpoint."""

BUCKET_DIGITS: Final = 3
"""Totals are kept per root prefix of this many hex digits. Longer prefixes are summed on demand."""

_SLOT_DIGITS: Final = 15


class Serialised(NamedTuple):
    """The columns that hold an entity's state after a write."""

    fields: bytes | None
    state: bytes | None
    checkpoint: bytes | None
    """A new checkpoint as of the write's last event."""
    bytes_until_checkpoint: int
    """The bytes of events that may still be written before the next checkpoint."""


def serialise(write: Write, allowance: int) -> Serialised:
    """Decide what to store for `write`, given the entity's `bytes_until_checkpoint` before it."""
    before, after = write.before, write.after
    if allowance and not write.rebased and after.life == before.life:
        allowance -= sum([_REPLAY_COST + len(event.data) for event in write.events])
        if allowance > 0:
            return Serialised(None, None, None, allowance)
    state = after.state
    assert state is not None and not isinstance(state, bytes)
    dump = state.dump()
    if len(dump) > INLINE_BYTES:
        return Serialised(None, None, dump, len(dump))
    return Serialised(pack(after.fields) if state.complete else None, dump, None, 0)


def encode_floor(floor: Floor | None) -> bytes | None:
    return floor and floor.generation.to_bytes(8) + bytes(floor.tips)


def decode_floor(data: bytes) -> Floor:
    return Floor(Clock.from_bytes(data[8:]), int.from_bytes(data[:8]))


def with_ordinals(writes: Sequence[Write], log: Sequence[Event]) -> list[tuple[Key, int, Event]]:
    """Each event of `log` with its entity and its ordinal."""
    last, numbered = {}, []
    for write in writes:
        last[write.after.key] = write.after.length - len(write.events)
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
