"""Storage engines behind one protocol."""

import os
from typing import Literal, TypeAlias

from ...proto.errors import ValidationError
from .memory import MemoryStorage
from .sqlite import SqliteStorage
from .storage import Storage

Durability: TypeAlias = Literal["full", "normal"]
Location: TypeAlias = str | os.PathLike[str] | None


def open_storage(location: Location, durability: Durability = "full") -> Storage:
    """Memory for `None` or ":memory:", otherwise an SQLite file."""
    if durability not in ("full", "normal"):
        raise ValidationError(f'durability must be "full" or "normal", not {durability!r}')
    if location is None or location == ":memory:":
        return MemoryStorage()
    return SqliteStorage(location, durable=durability == "full")
