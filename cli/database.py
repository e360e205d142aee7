"""The DB argument that most commands take."""

import os
from typing import Final

import click

from ..node.node import Node

db_argument = click.argument("db")

_SQLITE_HEADER_BYTES: Final = 100


def is_missing(db: str) -> bool:
    """Whether opening DB would make a new file."""
    return "://" not in db and not os.path.exists(db)


def open_node(db: str, *, create: bool = False) -> Node:
    """Open DB. A mistyped path is an error unless the command is one that may `create` it."""
    if not db:  # An unset shell variable. SQLite would take it for a database to throw away.
        raise click.ClickException("DB is empty; give the path of a database")
    if db.startswith(("ws://", "wss://")):
        raise click.ClickException(f"{db!r} is the URL of a peer; DB is a path or a database URL")
    if not create:
        if is_missing(db):
            raise click.ClickException(f"there is no database at {db!r}")
        # SQLite would start afresh, and a file that has lost everything would pass as sound.
        if os.path.isfile(db) and os.path.getsize(db) < _SQLITE_HEADER_BYTES:
            raise click.ClickException(f"{db!r} is not a database: it is empty or cut short")
    return Node(db)
