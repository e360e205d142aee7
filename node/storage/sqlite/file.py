"""Opening an SQLite file: its path and its settings."""

import os

import apsw

from ....proto.errors import StorageError
from ..rows import FORMAT_VERSION
from .schema import upgrade, version_of
from .wait import BUSY_SECONDS, BusyHandler, wait_until, without


def resolve_database(location: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file that the system means, and the path as given if that has a symbolic link in it."""
    given = os.fspath(location)
    try:
        path = os.path.realpath(given)
        path.encode()
    except (AttributeError, ValueError):
        raise StorageError(
            f"{given!r} is no path that SQLite can open: it must be UTF-8 text"
        ) from None
    except OSError as error:  # The working folder is gone.
        raise StorageError(f"cannot open {given!r}: {error.strerror}") from error
    for folder in (os.path.dirname(path), os.path.dirname(given) or os.curdir):
        if not os.path.isdir(folder):
            raise StorageError(f"cannot open {path!r}: there is no folder {folder!r}")
    if path == os.path.abspath(given):
        return path, None
    return path, given if os.path.isabs(given) else os.path.join(os.getcwd(), given)


def find_unwritable(path: str) -> str | None:
    """The file or folder that keeps this process from writing to the existing database `path`."""
    if os.path.exists(path):
        for file in (path, f"{path}-wal", f"{path}-shm"):
            # Another process may create or delete the last two at any moment.
            if not may_write(file):
                if not may_write(os.path.dirname(path)) and not os.path.exists(file):
                    return os.path.dirname(path)
                if os.path.exists(file) and not may_write(file) and os.path.exists(file):
                    return file
    return None


def may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def open_reader(path: str) -> apsw.Connection:
    """Open a path or a `file:` URI. Closing the connection leaves the files as they are."""
    connection = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_URI)
    connection.set_busy_handler(BusyHandler())
    connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
    connection.pragma("query_only", True)
    return connection


def open_writer(path: str, durable: bool, busy: BusyHandler) -> apsw.Connection:
    """Open the file, and create or upgrade its tables. Another program's is left untouched."""
    connection = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE)
    try:
        connection.set_busy_handler(busy)
        version = version_of(connection, path)
        # On macOS, fsync alone stops at the disk's cache.
        connection.pragma("fullfsync", durable)
        connection.pragma("checkpoint_fullfsync", True)
        # The busy handler is not asked when two processes try this at once.
        use_wal = without(apsw.BusyError, lambda: connection.pragma("journal_mode", "WAL"))
        if not wait_until(use_wal, BUSY_SECONDS):
            raise apsw.BusyError("database is locked")
        connection.pragma("synchronous", "FULL" if durable else "NORMAL")
        connection.pragma("cache_size", -32 * 1024)
        if version < FORMAT_VERSION:
            upgrade(connection, path)
        connection.pragma("data_version")  # The first read creates the WAL and its index.
    except BaseException:
        connection.close()
        raise
    return connection
