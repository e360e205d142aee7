"""The plain-text subset of the Yrs update format, version 1. `specs/text.md` defines it.

Yrs trusts its input, so no peer's bytes reach it unless `parse` has accounted for every one.
"""

from functools import lru_cache
from typing import Final, TypeAlias

from blake3 import blake3

from ...proto.errors import LimitError, ValidationError

ROOT: Final = "t"
"""The name of the one shared type in a document."""

EMPTY_UPDATE: Final = b"\0\0"

MAX_CLOCK: Final = 2**31 - 1
"""UTF-16 units that one writer can insert into one field. Yrs does signed 32-bit sums on them."""

MAX_PIECES: Final = 250_000
"""Blocks and deleted ranges in one update. Five bytes can cost a few hundred in memory."""

Id: TypeAlias = tuple[int, int]
"""A client and a clock: the name of one UTF-16 unit."""

Block: TypeAlias = tuple[Id | None, Id | None, int, str]
"""The origin, the right origin, the length in UTF-16 units, and the text ("" if deleted)."""

Section: TypeAlias = tuple[int, int, list[Block]]
"""A client, its first clock, and its blocks."""

Update: TypeAlias = tuple[int, int, list[Block], list[tuple[int, int, int]]]
"""The inserting client, its first clock, its blocks, and each deleted (client, start, end)."""

_MAX_DOCUMENT_PIECES: Final = 4 * MAX_PIECES
_SEED_BIT: Final = 1 << 52
_HAS_ORIGIN: Final = 0x80
_HAS_RIGHT: Final = 0x40
_DELETED: Final = 1
_STRING: Final = 4
_PARENT: Final = b"\x01\x01" + ROOT.encode()


@lru_cache(maxsize=1024)
def writer_client(writer: bytes) -> int:
    """The client id under which a writer inserts."""
    return int.from_bytes(blake3(writer).digest(8)) % _SEED_BIT


def seed(initial: str) -> tuple[bytes, bytes]:
    """The hash of an initial text, and the update that inserts it, the same on every node."""
    digest = blake3(initial.encode()).digest()
    client = _SEED_BIT + int.from_bytes(digest[:8]) % _SEED_BIT
    return digest, encode_update((client, 0, [(None, None, 0, initial)], []))


def encode_update(update: Update) -> bytes:
    """The inverse of `parse`. The deletions may be in any order."""
    client, clock, blocks, deleted = update
    parts = (
        [b"\x01", _encode_number(len(blocks)), _encode_id((client, clock))] if blocks else [b"\0"]
    )
    for origin, right, length, text in blocks:
        data = text.encode()
        kind = _STRING if text else _DELETED
        parts += (
            b"%c" % (kind | (_HAS_ORIGIN if origin else 0) | (_HAS_RIGHT if right else 0)),
            (_encode_id(origin) + _encode_id(right)) or _PARENT,
            _encode_number(len(data) or length),
            data,
        )
    if not deleted:
        return b"".join(parts) + b"\0"
    ranges: dict[int, list[bytes]] = {}
    for owner, start, end in sorted(deleted):
        ranges.setdefault(owner, []).append(_encode_number(start) + _encode_number(end - start))
    parts.append(_encode_number(len(ranges)))
    for owner, encoded in ranges.items():
        parts += (_encode_number(owner), _encode_number(len(encoded)), *encoded)
    return b"".join(parts)


def parse(data: bytes) -> Update:
    """Take one writer's update apart, or raise `ValidationError` if it is outside the subset."""
    sections, deleted = parse_whole(data, 1, MAX_PIECES)
    return (*sections[0], deleted) if sections else (0, 0, [], deleted)


def parse_whole(
    data: bytes, max_clients: int = _MAX_DOCUMENT_PIECES, max_pieces: int = _MAX_DOCUMENT_PIECES
) -> tuple[list[Section], list[tuple[int, int, int]]]:
    """Like `parse`, for a whole document: each client's blocks, and the deletions."""
    try:
        return _parse(data, max_clients, max_pieces)
    except IndexError:
        raise ValidationError("the text update is truncated") from None
    except UnicodeDecodeError:
        raise ValidationError("the text update is not valid UTF-8") from None


def _parse(
    data: bytes, max_clients: int, room: int
) -> tuple[list[Section], list[tuple[int, int, int]]]:
    sections: list[Section] = []
    clients, at = _number(data, 0)
    if clients > max_clients:
        raise ValidationError("the text update inserts under more than one client id")
    for _ in range(clients):
        count, at = _number(data, at)
        (client, first), at = _pair(data, at)
        room -= count
        _check_count(count, room)
        blocks: list[Block] = []
        sections.append((client, first, blocks))
        clock = first
        for _ in range(count):
            info = data[at]
            at += 1
            origin = right = None
            if info & _HAS_ORIGIN:
                origin, at = _pair(data, at)
            if info & _HAS_RIGHT:
                right, at = _pair(data, at)
            elif origin is None:
                if not data.startswith(_PARENT, at):
                    raise ValidationError("the text update writes outside the text")
                at += len(_PARENT)
            length, at = _number(data, at)
            if info & 0x3F == _STRING:
                text = data[at : at + length].decode()
                at += length
                if not text.isascii():
                    length = len(text.encode("utf-16-le")) // 2
            elif info & 0x3F == _DELETED:
                text = ""
            else:
                raise ValidationError("the text update holds something other than plain text")
            clock += length
            if not length or clock > MAX_CLOCK:
                raise ValidationError("the text update has a block that is empty or too long")
            blocks.append((origin, right, length, text))

    deleted: list[tuple[int, int, int]] = []
    owners, at = _number(data, at)
    if owners:
        seen = set()
        for _ in range(owners):
            (owner, ranges), at = _pair(data, at)
            room -= ranges
            _check_count(ranges, room)
            if owner in seen:
                raise ValidationError("the text update lists one client's deletions twice")
            seen.add(owner)
            end = 0
            for _ in range(ranges):
                start, at = _number(data, at)
                length, at = _number(data, at)
                if start < end or not length:
                    raise ValidationError("the text update's deletions are empty or out of order")
                end = start + length
                deleted.append((owner, start, end))
    if at != len(data):
        raise ValidationError("the text update has bytes after its end")
    return sections, deleted


def _check_count(count: int, room: int) -> None:
    if not count:
        raise ValidationError("the text update names a client and has nothing for it")
    if room < 0:
        raise LimitError(
            f"the text update has more than {MAX_PIECES:,} separate insertions and deletions; "
            "split the transaction"
        )


def _number(data: bytes, at: int, limit: int = MAX_CLOCK) -> tuple[int, int]:
    """The varint at `at`, and where it ends."""
    number = data[at]
    if number < 0x80:
        return number, at + 1
    number -= 0x80
    if 0 < (byte := data[at + 1]) < 0x80:
        return number + (byte << 7), at + 2
    shift = 7
    while (byte := data[at := at + 1]) >= 0x80 and shift < 56:
        number += (byte - 0x80) << shift
        shift += 7
    number += byte << shift
    if not byte or number > limit:
        raise ValidationError("the text update has a number that is padded or too large")
    return number, at + 1


_known_clients: dict[bytes, int] = {}


def _pair(data: bytes, at: int) -> tuple[Id, int]:
    """The client id and the number at `at`, and where they end.

    Nearly all client ids take eight bytes and recur, so those are remembered.
    """
    end = at + 8
    encoding = data[at:end]
    client = _known_clients.get(encoding)
    if client is None:
        client, end = _number(data, at, 2 * _SEED_BIT - 1)
        if end == at + 8:
            if len(_known_clients) >= 4096:
                _known_clients.clear()
            _known_clients[encoding] = client
    number, end = _number(data, end)
    return (client, number), end


@lru_cache(maxsize=64)  # Typing names the same few neighbours again and again.
def _encode_id(unit: Id | None) -> bytes:
    return _encode_number(unit[0]) + _encode_number(unit[1]) if unit else b""


@lru_cache(maxsize=4096)
def _encode_number(number: int) -> bytes:
    encoding = bytearray()
    while number >= 0x80:
        encoding.append(number & 0x7F | 0x80)
        number >>= 7
    encoding.append(number)
    return bytes(encoding)
