"""Events written by hand from `specs/events.md`, without the engine's encoder."""

from typing import NamedTuple

import msgpack
from blake3 import blake3


class Forged(NamedTuple):
    data: bytes
    id: bytes
    generation: int


def hashed(parts):
    data = msgpack.packb(parts)
    return Forged(data, blake3(data).digest(), parts[4])


def root(entity="n", collection="notes"):
    return hashed([1, collection, entity, [], 0, 0, [bytes(8), 0, 1], 0, {}, {}])


def forge(parents, operations, entity="n", *, life=1, number=1, size=1, generation=None, **more):
    """An event after `parents`, or after the root if there are none."""
    parents = parents or [root(entity)]
    generation = generation or 1 + max(parent.generation for parent in parents)
    ids = sorted(parent.id for parent in parents)
    transaction = [more.get("writer", b"forgerer"), number, size]
    extensions = more.get("extensions", {})
    return hashed(
        [1, "notes", entity, ids, generation, life, transaction, 0, operations, extensions]
    )


def write(parents, entity="n", number=1, **fields):
    return forge(parents, {"lww": fields}, entity, number=number)


def chain(start, count, entity="n", field="x"):
    events = []
    for number in range(count):
        events.append(write(events[-1:] or start, entity, **{field: number}))
    return events


def raw(*events):
    return [event.data for event in events]
