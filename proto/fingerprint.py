"""Fingerprints of sets of (entity, head), which add up, so storage can keep them as it writes."""

import struct
from collections.abc import Iterable
from typing import Final, NamedTuple

from blake3 import blake3

from .ids import EMPTY_CLOCK, Clock, EventId

_lanes: Final = struct.Struct(">4I").unpack_from
_NOTHING: Final = (0, 0, 0, 0)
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
    return difference(root, EMPTY_CLOCK, head)


def difference(root: EventId, before: Clock, after: Clock) -> Fingerprint:
    """What to add to a total when an entity's head moves."""
    a, b, c, d = _lanes(blake3(root + b"".join(after)).digest()) if after else _NOTHING
    e, f, g, h = _lanes(blake3(root + b"".join(before)).digest()) if before else _NOTHING
    return Fingerprint(bool(after) - bool(before), a - e, b - f, c - g, d - h)


def total(parts: Iterable[Fingerprint]) -> Fingerprint:
    return Fingerprint(*map(sum, zip(*parts, strict=True)))
