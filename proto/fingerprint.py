"""Fingerprints of sets of (entity, head), which add up, so storage can keep them as it writes."""

import struct
from collections.abc import Iterable
from typing import Final, NamedTuple

from blake3 import blake3

from .ids import Clock, EventId

_lanes: Final = struct.Struct(">4I").unpack_from
_totals: Final = struct.Struct(">5Q").pack


class Fingerprint(NamedTuple):
    """A count of entities, and the plain sums of four 32-bit words of each one's hash.

    The sums need no modulus below two billion entities, so SQL's `sum` can add them.
    """

    entities: int = 0
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0

    def digest(self) -> bytes:
        return blake3(_totals(*self)).digest()


def fingerprint(root: EventId, head: Clock) -> Fingerprint:
    """The fingerprint of one entity. One without events counts for nothing."""
    if not head:
        return Fingerprint()
    return Fingerprint(1, *_lanes(blake3(root + b"".join(head)).digest()))


def difference(root: EventId, before: Clock, after: Clock) -> Fingerprint:
    """What to add to a total when an entity's head moves."""
    new = fingerprint(root, after)
    if not before:
        return new
    old = fingerprint(root, before)
    return Fingerprint(new[0] - 1, new.a - old.a, new.b - old.b, new.c - old.c, new.d - old.d)


def total(parts: Iterable[Fingerprint]) -> Fingerprint:
    return Fingerprint(*map(sum, zip(*parts, strict=True)))
