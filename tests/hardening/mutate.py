"""Seeded damage to bytes, and to the values inside msgpack."""

import os
from contextlib import suppress

import msgpack
from msgpack import ExtType, Timestamp

from .forge import LONG

EFFORT = int(os.environ.get("ANABRANCH_FUZZ", 20 if LONG else 1))
"""Multiplies the rounds of every fuzzer."""

AWKWARD = [
    *[None, True, False, 0, 1, 2, 3, -1, 255, 2**31, 2**63 - 1, 2**63, 2**64 - 1, -(2**63)],
    *[0.0, 1.0, float("nan"), float("inf")],
    *["", "\0", "f", "0" * 63, "f" * 64, "f" * 65, "0\n", "x" * 1025, "😀", "\x1b[2J", "unset"],
    *[b"", b"\0", b"\0\0", bytes(8), bytes(31), bytes(32), bytes(33), b"\xff" * 64],
    *[[], [[]], [None], [bytes(32)], [bytes(32)] * 2, {}, {"": {}}, {"f": 1}, {b"f": 1}, {1: 1}],
    *[Timestamp(0), Timestamp(2**62), Timestamp(-(2**62)), Timestamp(253402300799, 999999999)],
    *[ExtType(1, b""), ExtType(1, b"\x92\xa1a\xa1b"), ExtType(1, b"\x92\xa0\x01"), ExtType(9, b"")],
]


def mutate_bytes(random, data):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 2, 5])):
        at = random.randrange(len(data) + 1)
        source = random.randrange(len(data) + 1)
        noise = random.choice(
            [
                b"",
                random.randbytes(1),
                random.randbytes(4),
                bytes([random.choice(b"\x00\x01\x7f\x80\x91\xc1\xc6\xc9\xdb\xdd\xdf\xff")]),
                data[source : source + 8],
            ]
        )
        data[at : at + random.choice([0, 1, len(noise), len(noise), 10**6])] = noise
    return bytes(data)


def mutate_value(random, value):
    if isinstance(value, list) and value and random.random() < 0.92:
        at = random.randrange(len(value))
        changed = [mutate_value(random, value[at])]
        return value[:at] + random.choice([changed] * 8 + [[], [value[at]] * 2]) + value[at + 1 :]
    if isinstance(value, dict) and value and random.random() < 0.85:
        key = random.choice(list(value))
        new_key = random.choice([key] * 8 + ["lww", "text", "counter", "unset", "", b"k"])
        return {**value, new_key: mutate_value(random, value[key])}
    if isinstance(value, bytes) and random.random() < 0.7:
        with suppress(ValueError, TypeError):  # Events and states are msgpack inside msgpack.
            return mutate(random, value)
    if isinstance(value, bytes) and random.random() < 0.6:
        return mutate_bytes(random, value)
    if type(value) is int and abs(value) < 2**62 and random.random() < 0.5:
        return value + random.choice([-1, 1, 2])
    alike = [each for each in AWKWARD if type(each) is type(value)]
    return random.choice(alike if alike and random.random() < 0.5 else AWKWARD)


def mutate(random, data):
    """Damage msgpack: either its bytes, or one value, which leaves it decodable."""
    if random.random() < 0.3:
        return mutate_bytes(random, data)
    return msgpack.packb(mutate_value(random, msgpack.unpackb(data)))
