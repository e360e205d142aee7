"""Identifiers: event ids, clocks, entity keys and names."""

from collections.abc import Iterable
from typing import Any, Final, Self, TypeAlias

from .errors import LimitError, ProtocolError, ValidationError
from .limits import MAX_NAME_BYTES

ID_BYTES: Final = 32
WRITER_BYTES: Final = 8

EventId: TypeAlias = bytes
Key: TypeAlias = tuple[str, str]
"""A collection and an entity id."""

_CROCKFORD: Final = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
ALWAYS_FITS: Final = MAX_NAME_BYTES // 4


class Clock(tuple[EventId, ...]):
    """A point in an entity's history: the sorted ids of its tips."""

    __slots__ = ()

    def __new__(cls, ids: Iterable[EventId] = ()) -> Self:
        return tuple.__new__(cls, sorted(set(ids)))

    @classmethod
    def from_bytes(cls, joined: bytes) -> Self:
        """The inverse of `bytes(clock)`."""
        if len(joined) == ID_BYTES:
            return tuple.__new__(cls, (joined,))
        return cls(split_ids(joined))

    def __bytes__(self) -> bytes:
        return b"".join(self)

    def __repr__(self) -> str:
        return f"Clock({', '.join(map(short, self))})"


EMPTY_CLOCK: Final = Clock()


def split_ids(joined: bytes) -> list[EventId]:
    """The ids that a peer has sent as one byte string."""
    if len(joined) % ID_BYTES:
        raise ProtocolError(f"the peer sent ids that are not {ID_BYTES} bytes each")
    return [joined[at : at + ID_BYTES] for at in range(0, len(joined), ID_BYTES)]


def short(event_id: EventId) -> str:
    """The abbreviation of an id that messages and tables show."""
    return event_id[:5].hex()


def describe(key: Key) -> str:
    """An entity's name for messages, with control characters escaped."""
    return repr(f"{key[0]}/{key[1]}")


def check_name(name: object, what: str) -> str:
    """`name` as a plain `str`, if it is a string that fits. `what` names it in the error."""
    if type(name) is str and name.isascii() and len(name) <= ALWAYS_FITS:
        return name
    if not isinstance(name, str):
        raise ValidationError(f"{what} must be a string, not {type(name).__name__}")
    name = str.__str__(name)
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise ValidationError(f"{what} {name[:40]!r} holds a lone surrogate") from None
    if size > MAX_NAME_BYTES:
        raise LimitError(f"{what} {name[:40]!r}... has {size} bytes; the limit is {MAX_NAME_BYTES}")
    return name


def check_key(collection: Any, entity: Any) -> Key:
    """Both as plain strings. Refuses a collection or an id that is not a name, or is empty."""
    if (
        type(collection) is type(entity) is str
        and 0 < len(collection) <= ALWAYS_FITS
        and 0 < len(entity) <= ALWAYS_FITS
        and collection.isascii()
        and entity.isascii()
    ):
        return collection, entity  # What `check_name` would accept at once, without the two calls.
    key = check_name(collection, "a collection"), check_name(entity, "an entity id")
    if not all(key):
        raise ValidationError("a collection and an entity id must not be empty")
    return key


def encode_ulid(number: int) -> str:
    """A 128-bit number as 26 characters that sort as the numbers do."""
    return "".join([_CROCKFORD[(number >> shift) & 31] for shift in range(125, -1, -5)])
