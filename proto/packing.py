"""msgpack with Anabranch's extension types, and a decoder that is safe on foreign bytes."""

from typing import Any, Final

import msgpack

from .errors import LimitError, ValidationError
from .limits import MAX_EVENT_ITEMS
from .values import Ref

_REF: Final = 1
_ARRAY_MARKS: Final = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_MAP_MARKS: Final = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])

# A dict entry is two objects, and the envelope around the items needs room too.
_MAX_OBJECTS: Final = 3 * MAX_EVENT_ITEMS
# msgpack allocates what a header declares, up to the input's length, at every level of nesting.
# Below this length that is under a megabyte, so there is no need to look first.
_HARMLESS_BYTES: Final = 512

_idle_packers: list[Any] = []


def _pack_extension(value: object) -> Any:
    if isinstance(value, Ref):
        return msgpack.ExtType(_REF, msgpack.packb([value.collection, value.id]))
    raise ValidationError(f"cannot store a value of type {type(value).__name__}")


def _unpack_extension(code: int, data: bytes) -> Ref:
    if code != _REF:
        raise ValueError(f"unknown extension type {code}")
    names = msgpack.unpackb(data, max_array_len=2, max_map_len=0)
    if type(names) is not list or len(names) != 2:
        raise ValueError("a reference must be a collection and an id")
    return Ref(*names)


def pack(value: object) -> bytes:
    """Encode normalised values, and lists, tuples and dicts of them."""
    # Making a packer costs more than packing an event, and one packer is not thread-safe.
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer(default=_pack_extension, datetime=True)
    data: bytes = packer.pack(value)
    if len(data) < 256 * 1024:  # A packer keeps its largest buffer for ever.
        _idle_packers.append(packer)
    return data


def unpack_trusted(data: bytes) -> Any:
    """Decode bytes that this node has checked or written itself."""
    return msgpack.unpackb(data, ext_hook=_unpack_extension, timestamp=3)


def unpack(data: bytes) -> Any:
    """Decode foreign bytes in bounded memory, or raise `ValidationError`."""
    try:
        if len(data) > _HARMLESS_BYTES:
            _measure(data)
        return msgpack.unpackb(data, ext_hook=_unpack_extension, timestamp=3)
    except LimitError:
        raise
    except (ValueError, TypeError, OverflowError, OSError, msgpack.UnpackException) as error:
        raise ValidationError(f"not valid msgpack ({str(error) or type(error).__name__})") from None


def _measure(data: bytes) -> None:
    """Prove, without building anything, that every declared item is there and they are few."""
    reader = msgpack.Unpacker(max_buffer_size=len(data))
    reader.feed(data)
    if len(data) <= _MAX_OBJECTS:  # An object takes a byte at least.
        reader.skip()
        return
    declared, seen = 1, 0
    while seen < declared:
        seen += 1
        at = reader.tell()
        mark = data[at] if at < len(data) else None
        if mark in _ARRAY_MARKS:
            declared += reader.read_array_header()
        elif mark in _MAP_MARKS:
            declared += 2 * reader.read_map_header()
        else:
            reader.skip()
        if declared > _MAX_OBJECTS:
            raise LimitError(f"the data declares more than {_MAX_OBJECTS} objects")
