"""Keeping a database, its WAL and its WAL index together, and noticing when they come apart.

SQLite pairs the three files by name alone. So an open node also marks each with a lock whose offset
tells which files it belongs with, and whoever opens the database next looks at the marks first.
"""

import os
import struct
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Final, TypeAlias

from ....proto.errors import StorageError
from ....proto.limits import MIB
from .handle import ByteRange, Handle, Identity, identity_of, stat
from .wait import BUSY_SECONDS, wait_until

SHARED_LOCK: Final[ByteRange] = (0x40000002, 510)
"""SQLite's lock on the database. Whoever closes while there is none deletes the WAL."""
_INDEX_IN_USE: Final[ByteRange] = (128, 1)
"""SQLite's lock on the WAL index. Whoever opens while there is none empties the index."""
UNREGISTERED_READER: Final[ByteRange] = (2**61, 1)
"""Held by a reader that is not in the WAL index. No checkpoint may run under it."""
_MARKS: Final[ByteRange] = (2**62, 0)
_INDEX_HEADER: Final = struct.Struct("=14xHI12x8s56xI28xI")
"""The page size, the WAL's frames and salt, and the frames that checkpoints copied and tried to."""
_SAMPLE_BYTES: Final = 64 * 1024
_PATIENCE_SECONDS: Final = 1

_Checkpoints: TypeAlias = tuple[bytes, int, int]
"""The last three values of `_INDEX_HEADER`. Every checkpoint changes one of them."""


def _mark(*files: Identity | None) -> int:
    mark = 0
    for file in files:
        mark = (mark * 2**31 + (file[1] if file else 0)) % (2**61 - 1)
    return _MARKS[0] + mark


def _is_settled(nanoseconds: int) -> bool:
    """Whether a file's time is so old that a change now would give another, in coarse ticks too."""
    tick = 3 * 10**7 if nanoseconds % 10**9 else 2 * 10**9
    return time.time_ns() - nanoseconds > tick


def moved(path: str) -> str:
    return f"{path!r} was deleted, renamed or replaced"


def changed(change: str) -> StorageError:
    return StorageError(f"{change} while the database was open; close this node and open it again")


def share(handle: Handle, where: ByteRange) -> None:
    if not wait_until(lambda: handle.share(where), BUSY_SECONDS):
        raise StorageError(f"{handle.path!r}: database is locked")


def check_pairing(database: Handle, writable: bool) -> None:
    """Before opening: make sure that no open node pairs any of the files with others."""
    paths = (database.path + "-wal", database.path + "-shm")

    def is_paired() -> bool:
        mark = database.find_lock(_MARKS)
        return mark is None or mark == _mark(*(identity_of(stat(path)) for path in paths))

    if not wait_until(is_paired, _PATIENCE_SECONDS):
        raise StorageError(
            f"{database.path!r} is open in a node that knows it by another name, or whose -wal or "
            "-shm file was removed; close that node first"
        )
    for path in paths:
        try:
            handle = Handle(path, database)
        except StorageError:
            continue  # There is none, or SQLite will fail on it too.
        with closing(handle):
            if handle.find_lock(_MARKS) not in (None, _mark(database.identity)):
                if writable:
                    _remove(handle, keep=path.endswith("-wal"))
                if handle.has_name():
                    raise StorageError(
                        f"{path!r} belongs to a file that was replaced while a node had it open; "
                        "close that node first"
                    )


def _stray_path(path: str, identity: Identity) -> str:
    return f"{path}.{identity[1]}.stray"


def _remove(handle: Handle, keep: bool) -> None:
    """Free the handle's name, unless another file has it by now."""
    wait_until(handle.lock, _PATIENCE_SECONDS)  # Others may be about to do the same.
    with suppress(OSError):
        if handle.has_name() and keep and os.path.getsize(handle.path):
            os.rename(handle.path, _stray_path(handle.path, handle.identity))
        elif handle.has_name():
            os.unlink(handle.path)
    handle.unlock()


class Guard:
    """Watches the files of a database that a connection has open for writing."""

    def __init__(self, database: Handle, link: str | None, stack: ExitStack) -> None:
        """`link` is the path as given, if it has a symbolic link. `stack` releases the locks."""
        self._database, self._link = database, link
        self.wal = stack.enter_context(closing(Handle(database.path + "-wal", database)))
        self._shm = stack.enter_context(closing(Handle(database.path + "-shm", database)))
        self.wal_bytes = 0
        self._folder = os.path.dirname(database.path)
        self._folder_stamp: object = None
        stack.callback(database.unshare, (0, 0))
        share(database, SHARED_LOCK)
        share(self._shm, _INDEX_IN_USE)
        share(database, (_mark(self.wal.identity, self._shm.identity), 1))
        for handle in (self.wal, self._shm):
            share(handle, (_mark(database.identity), 1))
        self._stamp, self._sample = (0, 0), list[bytes]()
        """The database file as last seen: its time and size, and its first and last bytes."""
        self._checkpoints: _Checkpoints | None = None
        """As they were just before that."""
        self._is_overwritten(self._read_index()[1], database.status())

    def find_moved(self) -> str | None:
        """Say which path no longer leads to the file that was opened by it, if any."""
        if self._link and identity_of(stat(self._link)) != self._database.identity:
            return moved(self._link)
        handles = (self._database, self.wal, self._shm)
        return next((moved(handle.path) for handle in handles if not handle.has_name()), None)

    def find_change(self) -> str | None:
        """Say what has happened to the files, if anything. Also updates `wal_bytes`."""
        _, checkpoints = index = self._read_index()
        database, wal_bytes = stat(self._database.path), self.wal.size()
        if identity_of(database) != self._database.identity:
            return moved(self._database.path)
        # Asking for the WAL's times makes Linux store new ones at the next flush, which slows a
        # commit by a fifth. The names in a folder cannot change unless its own time does.
        folder = stat(self._folder)
        stamp = folder and (folder.st_ino, folder.st_ctime_ns)
        if stamp != self._folder_stamp or not stamp or wal_bytes is None:
            is_settled = folder and _is_settled(folder.st_ctime_ns)
            if change := self.find_moved():
                return change
            self._folder_stamp = stamp if is_settled else None
        elif self._link and identity_of(stat(self._link)) != self._database.identity:
            return moved(self._link)
        if self._is_overwritten(checkpoints, database):
            return f"{self._database.path!r} was overwritten"
        if wal_bytes is None:
            wal_bytes = wal.st_size if (wal := stat(self.wal.path)) else 0
        elif self._is_cut_short(index, wal_bytes):
            return f"{self.wal.path!r} was overwritten"
        self.wal_bytes = wal_bytes
        return None

    def _read_index(self) -> tuple[int, _Checkpoints | None]:
        """The bytes of pages that the WAL should have, and how far checkpoints have got."""
        data = self._shm.read(0, _INDEX_HEADER.size)
        if len(data) < _INDEX_HEADER.size:
            return 0, None
        page_size, frames, salt, copied, attempted = _INDEX_HEADER.unpack(data)
        return page_size * frames, (salt, copied, attempted)

    def _is_overwritten(self, earlier: _Checkpoints | None, status: os.stat_result | None) -> bool:
        """Whether the database's bytes changed without a checkpoint. `earlier` was read first."""
        if earlier is None or status is None:
            return False
        if (stamp := (status.st_mtime_ns, status.st_size)) != self._stamp:
            starts = (0, max(0, status.st_size - _SAMPLE_BYTES))
            sample = [self._database.read(start, _SAMPLE_BYTES) for start in starts]
            _, later = self._read_index()
            if later and later == self._checkpoints:
                _, copied, attempted = later
                if copied == attempted and sample != self._sample:  # `touch` alone does no harm.
                    return True
            self._stamp, self._sample = stamp, sample
        self._checkpoints = earlier
        return False

    def _is_cut_short(self, index: tuple[int, object], wal_bytes: int) -> bool:
        """Whether the WAL lacks frames that the index has. `index` was read first."""
        needed_bytes, _ = index
        return wal_bytes < needed_bytes and index == self._read_index()

    def salvage(self, checkpoint: Callable[[], bool]) -> None:
        """After a change: move the WAL's commits into the file that they belong to, wherever that
        is now, and leave no WAL beside a database that it does not belong to."""
        _, checkpoints = index = self._read_index()
        status = self._database.status()
        overwritten = self._is_overwritten(checkpoints, status)
        cut_short = self._is_cut_short(index, self.wal.size() or 0)
        deleted = status is not None and status.st_nlink == 0
        if deleted and not cut_short and self.wal.has_name() and self._is_replaced_by_copy():
            _remove(self._shm, keep=False)
            return  # The WAL fits the copy as well.
        saved = not overwritten and not cut_short and checkpoint()
        if overwritten or not self._database.has_name():
            _remove(self._shm, keep=False)
            _remove(self.wal, keep=not saved and not deleted)
        elif saved and not self.wal.has_name():
            with suppress(StorageError), closing(Handle(self.wal.path, self._database)) as other:
                _remove(other, keep=True)
        if saved:
            with suppress(OSError):
                os.unlink(_stray_path(self.wal.path, self.wal.identity))

    def _is_replaced_by_copy(self) -> bool:
        with suppress(StorageError), closing(Handle(self._database.path)) as other:
            start = 0
            while (part := self._database.read(start, MIB)) == other.read(start, MIB):
                if not part:
                    return True
                start += MIB
        return False
