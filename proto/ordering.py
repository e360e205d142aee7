"""The one order of all values, as byte strings that compare the way the values do.

No key is a prefix of another, so keys can be joined, inverted for a descending order and cut short,
and every storage sorts them alike without knowing of collations, NaN or NUL.
"""

import struct
from datetime import UTC, datetime, timedelta
from typing import Final

from .values import Ref, Value

NULL_KEY: Final = b"\x10"
_BOOL: Final = b"\x20"
_NUMBER: Final = b"\x30"
_NAN: Final = b"\x38"
_STRING: Final = b"\x40"
_BYTES: Final = b"\x50"
_DATETIME: Final = b"\x60"
_REF: Final = b"\x70"
_LIST: Final = b"\x80"
_DICT: Final = b"\x90"

TOP: Final = b"\xff"
"""Above every key. `key + TOP` is above `key` with any keys joined on, and below the next key."""

# UTF-8 has no 0xFF, so raising every byte by one frees zero to end a string.
_RAISED: Final = bytes([*range(1, 256), 0])
_LOWERED: Final = bytes([255, *range(255)])
_INVERTED: Final = bytes(range(255, -1, -1))
_DOUBLE: Final = struct.Struct(">d")
_SIGN: Final = 1 << 63
_EARLIEST: Final = datetime.min.replace(tzinfo=UTC)
_TICK: Final = timedelta(microseconds=1)


def value_key(value: Value) -> bytes:
    """The key of a normalised value. Its first byte names the value's kind."""
    if isinstance(value, str):
        return _STRING + value.encode().translate(_RAISED) + b"\0"
    if value is None:
        return NULL_KEY
    if isinstance(value, bool):
        return _BOOL + bytes([value])
    if isinstance(value, int | float):
        return _number_key(value)
    if isinstance(value, bytes):
        return _BYTES + value.replace(b"\0", b"\0\xff") + b"\0\0"
    if isinstance(value, datetime):
        return _DATETIME + ((value - _EARLIEST) // _TICK).to_bytes(9, signed=True)
    if isinstance(value, Ref):
        return _REF + value_key(value.collection) + value_key(value.id)
    if isinstance(value, list):
        return b"".join([_LIST, *map(value_key, value), b"\0"])
    return b"".join([_DICT, *[value_key(k) + value_key(value[k]) for k in sorted(value)], b"\0"])


def _number_key(number: float) -> bytes:
    """The nearest double, then how far a large integer lies from it."""
    nearest = number + 0.0  # This also turns -0.0 into 0.0.
    if nearest != nearest:
        return _NAN
    bits = int.from_bytes(_DOUBLE.pack(nearest))
    bits = bits ^ (2 * _SIGN - 1) if bits & _SIGN else bits | _SIGN
    rest = 0 if nearest == number else int(number) - int(nearest)
    return _NUMBER + (bits << 16 | rest + 0x8000).to_bytes(10)


def inverted(key: bytes) -> bytes:
    """A key that sorts the other way."""
    return key.translate(_INVERTED)


def least_string(bound: bytes) -> str | None:
    """The least string whose key is at or above `bound`, if there is one.

    `bound` is a key, a key with `TOP` after it, or at most one byte.
    """
    if bound <= _STRING:
        return ""
    if not bound.startswith(_STRING):
        return None
    text, _, rest = bound[1:].partition(b"\0")
    return text.translate(_LOWERED).decode() + ("\0" if rest else "")
