"""Choosing the storage engine for a location."""

import os
import re
from typing import Literal, TypeAlias

from ...proto.errors import StorageError, ValidationError
from .memory.storage import MemoryStorage
from .sqlite import SqliteStorage
from .storage import Storage

Durability: TypeAlias = Literal["full", "normal"]
Location: TypeAlias = str | os.PathLike[str] | None


def open_storage(location: Location, durability: Durability = "full") -> Storage:
    """Memory for `None` or ":memory:", PostgreSQL for its URL, otherwise an SQLite file.

    PostgreSQL ignores `durability`: a lazier commit would not survive a crash of the server.
    """
    if durability not in ("full", "normal"):
        raise ValidationError(f'durability must be "full" or "normal", not {durability!r}')
    if location is None or location == ":memory:":
        return MemoryStorage()
    if isinstance(location, str):
        # Neither a mistyped URL nor "host=... password=..." may become the name of a file.
        if re.match(r"\s*(postgres(ql)?:|\w+=\S*\s+\w+=)", location, re.IGNORECASE):
            return _open_postgres(location)
        if "://" in location:
            scheme = re.split(r"[^\w+]", location.strip())[0]
            raise ValidationError(
                f"cannot open a URL with the scheme {scheme!r}; give the path of an SQLite file, "
                "or a URL that starts with postgresql://"
            )
    return SqliteStorage(location, durable=durability == "full")


def _open_postgres(url: str) -> Storage:
    try:
        import psycopg  # noqa: F401
    except ImportError as error:
        raise StorageError(
            "PostgreSQL needs the postgres extra: pip install 'anabranch[postgres]'"
        ) from error
    from .postgres.storage import PostgresStorage

    return PostgresStorage(url)
