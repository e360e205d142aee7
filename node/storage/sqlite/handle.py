"""A descriptor of one of a database's files, with locks that belong to it and not to the process.

SQLite's POSIX locks all vanish when the process closes any descriptor of the file. These do not.
For the same reason a handle's descriptor is kept for reuse until its database has no handle left.
Only Linux has such locks. Elsewhere a handle opens nothing, reads nothing, and gets every lock.
"""

import os
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Final, TypeAlias

from ....proto.errors import StorageError

if sys.platform != "win32":
    import fcntl

Identity: TypeAlias = tuple[int, int]
ByteRange: TypeAlias = tuple[int, int]
"""The first byte and the length of a lock. A length of 0 has no end."""

_F_OFD_GETLK: Final = 36  # Some builds of Python lack the names.
_F_OFD_SETLK: Final = 37
_FLOCK: Final = struct.Struct("hhqqi4x")

_lock = threading.RLock()
_handles: Final[set["Handle"]] = set()
_spares: Final[dict["Handle", int]] = {}
"""The descriptors that closed handles have left."""


def stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StorageError(f"cannot look at {path!r}: {error.strerror}") from error


def identity_of(status: os.stat_result | None) -> Identity | None:
    return status and (status.st_dev, status.st_ino)


class Handle:
    def __init__(self, path: str, database: "Handle | None" = None, create: bool = False) -> None:
        self.path = path
        self.descriptor: int | None = None
        try:
            with _lock:
                if create and not os.path.exists(path):
                    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o644))
                status = os.stat(path)
                self.identity: Identity = (status.st_dev, status.st_ino)
                self.database: Identity = database.identity if database else self.identity
                if sys.platform == "linux":
                    self.descriptor = self._take_spare() or os.open(path, os.O_NONBLOCK)
                    _handles.add(self)
        except OSError as error:
            raise StorageError(f"cannot open {path!r}: {error.strerror}") from error

    def _take_spare(self) -> int | None:
        for closed in _spares.copy():
            if closed.identity == self.identity:
                return _spares.pop(closed, None)
        return None

    def has_name(self) -> bool:
        return identity_of(stat(self.path)) == self.identity

    def status(self) -> os.stat_result | None:
        """The status of the open file, whatever its name is now."""
        return None if self.descriptor is None else os.fstat(self.descriptor)

    def size(self) -> int | None:
        return None if self.descriptor is None else os.lseek(self.descriptor, 0, os.SEEK_END)

    def read(self, start: int, length: int) -> bytes:
        try:
            return b"" if self.descriptor is None else os.pread(self.descriptor, length, start)
        except OSError as error:
            raise StorageError(f"cannot read {self.path!r}: {error.strerror}") from error

    def share(self, where: ByteRange) -> bool:
        """Take a read lock. `False` if somebody has a write lock there."""
        return self._try_lock(lambda file: _lock_range(file, _F_OFD_SETLK, fcntl.F_RDLCK, where))

    def unshare(self, where: ByteRange) -> None:
        self._try_lock(lambda file: _lock_range(file, _F_OFD_SETLK, fcntl.F_UNLCK, where))

    def find_lock(self, where: ByteRange) -> int | None:
        """The first byte of a lock that somebody else has in the range."""
        if self.descriptor is not None:
            with suppress(OSError):
                found = _lock_range(self.descriptor, _F_OFD_GETLK, fcntl.F_WRLCK, where)
                kind, _, start, _, _ = _FLOCK.unpack(found)
                return None if kind == fcntl.F_UNLCK else start
        return None

    def lock(self) -> bool:
        """Take the exclusive lock on the whole file, if it is free. Ranges do not affect it."""
        return self._try_lock(lambda file: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB))

    def unlock(self) -> None:
        self._try_lock(lambda file: fcntl.flock(file, fcntl.LOCK_UN))

    def _try_lock(self, change_lock: Callable[[int], object]) -> bool:
        try:
            if self.descriptor is not None:
                change_lock(self.descriptor)
        except OSError as error:  # Any other error means that the file system has no such locks.
            return not isinstance(error, BlockingIOError)
        return True

    def close(self) -> None:
        with _lock:
            self.unshare((0, 0))
            self.unlock()
            _make_spare(self)
            _close_spares()


def close_inherited() -> None:
    """In a forked child: close every descriptor. Unlocking would release the parent's locks."""
    global _lock
    _lock = threading.RLock()
    for handle in _handles.copy():
        _make_spare(handle)
    _close_spares()


def _make_spare(handle: Handle) -> None:
    if handle.descriptor is not None:
        _spares[handle], handle.descriptor = handle.descriptor, None
        _handles.remove(handle)


def _lock_range(descriptor: int, command: int, kind: int, where: ByteRange) -> bytes:
    return fcntl.fcntl(descriptor, command, _FLOCK.pack(kind, os.SEEK_SET, *where, 0))


def _close_spares() -> None:
    in_use = {handle.database for handle in _handles.copy()}
    for closed in _spares.copy():
        if closed.database not in in_use and closed in _spares:  # A finaliser may have closed it.
            os.close(_spares.pop(closed))
