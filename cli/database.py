"""The DB argument that most commands take. A command that fails leaves no empty database."""

import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Final

import apsw
import click

from ..node.files.output_file import check_name_is_usable
from ..node.node import Node
from ..node.runtime.core import core_of
from ..node.storage.storage import Storage
from ..proto.errors import StorageError
from .paths import expand_home
from .signals import unwinding_on_termination

db_argument = click.argument("db", callback=lambda _, __, db: expand_home(db))

_SQLITE_HEADER_BYTES: Final = 100
_LOCK_RETRY_SECONDS: Final = 0.15
"""Longer than SQLite sleeps between two attempts at a lock."""


def is_missing(db: str) -> bool:
    """Whether opening DB would make a new file."""
    return "://" not in db and not os.path.exists(db)


def storage_of(node: Node) -> Storage:
    return core_of(node).replica.storage


@contextmanager
def open_node(db: str, *, create: bool = False) -> Iterator[Node]:
    """Open DB. A mistyped path is an error unless the command is one that may `create` it."""
    _check(db, create)
    # A link may dangle, and `missing/../x` may lead to a file that is there.
    path = os.path.realpath(db)
    is_new = is_missing(db) and not os.path.exists(path)
    with unwinding_on_termination():
        try:
            with _open(db, create) as node:
                yield node
        except BaseException:
            if is_new and os.path.exists(path):
                with suppress(OSError, apsw.Error):
                    _remove_if_unused(path)
            raise


def _open(db: str, create: bool) -> Node:
    try:
        return Node(db)
    except StorageError:
        if not (create and is_missing(db)):
            raise
    return Node(db)  # Another command may have failed, and removed the file as it was opened.


def _check(db: str, create: bool) -> None:
    if not db:  # An unset shell variable. SQLite would take it for a database to throw away.
        raise click.ClickException("DB is empty; give the path of a database")
    if db.startswith(("ws://", "wss://")):
        raise click.ClickException(f"{db!r} is the URL of a peer; DB is a path or a database URL")
    if is_missing(db) and not create:
        raise click.ClickException(f"there is no database at {db!r}")
    size = os.path.getsize(db) if os.path.isfile(db) else None
    # SQLite would start afresh, and a file that has lost everything would pass as sound.
    if size is not None and size < _SQLITE_HEADER_BYTES and (size or not create):
        raise click.ClickException(f"{db!r} is not a database: it is empty or cut short")
    # The storage has better words for a missing folder, and for a malformed URL.
    if not size and "://" not in db and os.path.isdir(os.path.dirname(os.path.realpath(db))):
        if not os.path.isdir(folder := os.path.dirname(db) or "."):
            raise click.ClickException(f"there is no folder {folder!r}")
        check_name_is_usable(db)


def _remove_if_unused(path: str) -> None:
    """Remove a database that holds nothing. Raises `BusyError` if anyone has it open."""
    time.sleep(_LOCK_RETRY_SECONDS)  # A process that waited for our close gets its lock first.
    with closing(apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE)) as connection:
        connection.pragma("locking_mode", "EXCLUSIVE")  # The lock is then kept until the close.
        connection.execute("BEGIN EXCLUSIVE; COMMIT")
        tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name != 'watermarks'"
        for (table,) in connection.execute(tables).fetchall():
            if connection.execute(f'SELECT 1 FROM "{table}" LIMIT 1').fetchall():
                return
        # This removes the WAL. Without one, SQLite also refuses to write to a deleted file, so a
        # process that is opening it at this moment fails, and loses no commit.
        connection.pragma("journal_mode", "OFF")
        with suppress(FileNotFoundError):
            os.unlink(f"{path}-shm")
        if os.name != "nt":
            os.unlink(path)
            return
    os.unlink(path)  # Windows deletes only a file that nobody has open.
