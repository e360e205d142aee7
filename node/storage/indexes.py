"""What an index holds, whichever engine keeps it.

Every existing entity has exactly one entry in each index of its collection: a byte string under
2,000 bytes that sorts by the indexed values and then by id. Long values are clipped, so an entry
only narrows a search, and the entity's fields decide.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Final

from ...proto.ids import describe
from ...proto.ordering import value_key
from ...proto.packing import unpack_trusted
from ...proto.paths import value_at
from .storage import Index, Loader, Reader, Record

MAX_INDEX_PATHS: Final = 8
COLUMN_BYTES: Final = 120
"""A column of this length may have been clipped."""

UNSURE: Final = b"\x00"
"""Starts the entry of an entity whose writer lacked one of its backends. A reader that has the
backend sees other fields, so every search of the index looks at these entities."""


def entry_of(index: Index, record: Record) -> bytes | None:
    """The entry of a record that has its fields: each column, the id, and the columns' widths."""
    if not record.exists:
        return None
    id, fields = record.id, record.fields
    if not index.paths:
        return value_key(id)
    assert fields is not None
    if not getattr(record.state, "complete", True):
        return UNSURE + value_key(id)
    columns = [value_key(value_at(path, id, fields))[:COLUMN_BYTES] for path in index.paths]
    return b"".join([*columns, value_key(id), bytes(map(len, columns))])


def columns_of(index: Index, entry: bytes) -> list[bytes]:
    """The columns of an entry that is not `UNSURE`, and then the key of its id."""
    count = len(index.paths)
    edges = [0, *accumulate(entry[-count:]), len(entry) - count]
    return [entry[start:end] for start, end in pairwise(edges)]


def audit(
    reader: Reader, index: Index, stored: Iterable[tuple[bytes | None, Record]], load: Loader | None
) -> Iterator[str]:
    """What is wrong, given each record of the index's collection with its stored entry."""
    try:
        for entry, record in stored:
            if entry is None or not record.exists:
                right = entry is None and not record.exists
            elif entry == UNSURE + value_key(record.id):
                right = True
            elif record.fields is None and load is None:
                right = value_key(record.id) in entry
            else:
                expected = entry_of(index, load(reader, record) if load else record)
                right = expected is not None and (entry == expected or expected.startswith(UNSURE))
            if not right:
                paths = [".".join(path) for path in index.paths]
                yield f"{describe(record.key)}: its entry in the index on {paths} is wrong"
    except Exception as error:  # Damaged bytes can fail in any way.
        yield f"an index of {index.collection!r} cannot be checked: {error!r}"


@lru_cache(maxsize=1024)
def unpack_index(collection: str | bytes, packed_paths: bytes) -> Index:
    name = collection if isinstance(collection, str) else collection.decode()
    return Index(name, tuple(map(tuple, unpack_trusted(packed_paths))))
