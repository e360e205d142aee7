"""Filtering in SQL without an index, on a column that holds the start of each field's key.

The filter only ever lets too much through, and the entity's fields decide.
"""

from collections.abc import Iterable, Mapping
from typing import Final

from ....proto.ordering import NULL_KEY, value_key
from ....proto.values import Value
from ..storage import Sieve
from .pool import Blobs, Parameters

_KEY_BYTES: Final = 24
_MAX_FIELDS: Final = 16


def keys_of(fields: Mapping[str, Value]) -> bytes:
    """The `keys` column as JSON. It is all hex, because `jsonb` cannot hold NUL."""
    pairs = [
        f'"{name.encode().hex()}":"{value_key(value)[:_KEY_BYTES].hex()}"'
        for name, value in fields.items()
    ]
    return f"{{{','.join(pairs)}}}".encode()


def condition_of(sieve: Sieve, parameters: Parameters) -> str:
    """SQL that is true of each entity that `sieve` wants, and of each without stored fields."""
    tests = []
    on_fields = [(path[0], spans) for path, spans in sieve.spans if len(path) == 1]
    for name, spans in on_fields[:_MAX_FIELDS]:
        stored = f"keys ->> encode({parameters.add(name.encode())}, 'hex')"
        key = f"decode(coalesce({stored}, '{NULL_KEY.hex()}'), 'hex')"
        # A key is inside a span when an odd number of edges are at or below it.
        tests.append(f"width_bucket({key}, {parameters.add(_edges(spans))}) % 2 = 1")
    tests += [f"position({parameters.add(needle)} IN fields) > 0" for needle in sieve.needles]
    return f"(fields IS NULL OR {' AND '.join(tests)})" if tests else "true"


def _edges(spans: Iterable[tuple[bytes, bytes]]) -> Blobs:
    """The bounds of spans that hold the clipped form of each key in `spans`.

    Clipping never raises a key and keeps the order, so only the lower bounds have to give way.
    """
    edges: list[bytes] = []
    for low, high in spans:
        if edges and low[:_KEY_BYTES] <= edges[-1]:
            edges[-1] = high
        else:
            edges += low[:_KEY_BYTES], high
    return Blobs(edges)
