"""Writing files so that a crash leaves the old content or the new, and never a mixture."""

import errno
import glob
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TypeAlias

import apsw

from ...proto.errors import StorageError, ValidationError
from ..storage.sqlite.file import may_write
from ..storage.storage import Storage

if sys.platform != "win32":
    import fcntl

FilePath: TypeAlias = str | os.PathLike[str]


def resolve(path: FilePath, storage: Storage) -> str:
    """The absolute path behind any symbolic links, which must not be part of the database.

    Even reading that would do harm: closing a file drops all of a process's locks on it.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise ValidationError(f"expected the path of a file, not {path!r:.60}")
    real, folder = os.path.realpath(path), os.path.dirname(path) or os.curdir
    # `realpath` takes "missing/../x" and "x/" for "x", and the system does not.
    if os.path.isdir(os.path.dirname(real)) and not os.path.isdir(folder):
        raise StorageError(f"the folder {folder!r} does not exist")
    if isinstance(database := getattr(storage, "path", None), str):
        for part in (os.path.realpath(database) + end for end in ("", "-wal", "-shm")):
            with suppress(OSError):
                if real == part or os.path.samefile(real, part):
                    raise ValidationError(f"{real!r} is the database itself; name another file")
    return real


def is_writable(path: str) -> bool:
    """Whether this process may write the file, or create it if there is none."""
    return may_write(path if os.path.exists(path) else os.path.dirname(path))


@contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Turn the errors of the system and of scratch databases into `StorageError`."""
    try:
        yield
    except BrokenPipeError:  # The reader has seen enough, and the caller knows what that means.
        raise
    except (OSError, apsw.Error) as error:
        raise StorageError(f"cannot {what}: {getattr(error, 'strerror', '') or error}") from error


@contextmanager
def draft_of(path: str) -> Iterator[str]:
    """A free name beside `path`. Whatever still has that name at the exit is removed."""
    draft = f"{path}.{os.urandom(4).hex()}.tmp"
    try:
        yield draft
    finally:
        with suppress(OSError):
            os.unlink(draft)


def remove_drafts(path: str) -> None:
    for draft in glob.glob(f"{glob.escape(path)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(PermissionError):  # It is another user's.
            os.unlink(draft)


def create(draft: str, like: str) -> int:
    """Open a new file for writing, with the mode and, if allowed, the owners of `like`."""
    descriptor = os.open(
        draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o666
    )
    with suppress(OSError):
        model = os.stat(like)
        os.chmod(draft, stat.S_IMODE(model.st_mode))
        if sys.platform != "win32":
            os.fchown(descriptor, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
    return descriptor


def sync_descriptor(descriptor: int) -> None:
    """Flush an open file to the medium. On macOS, `fsync` stops at the drive's cache."""
    if sys.platform != "win32" and (command := getattr(fcntl, "F_FULLFSYNC", None)):
        try:
            fcntl.fcntl(descriptor, command)
            return
        except OSError as error:  # Some file systems refuse the command, each in its own way.
            if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
                raise
    os.fsync(descriptor)


@contextmanager
def open_synced(file: str | int, mode: str = "wb") -> Iterator[IO[bytes]]:
    """Open a binary file. When the block has succeeded, its content is on the medium."""
    with open(file, mode) as stream:
        yield stream
        stream.flush()
        sync_descriptor(stream.fileno())


def sync_folder(path: str) -> None:
    """Make the name `path` survive a power loss, where the system offers that."""
    with suppress(OSError):
        descriptor = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)


def publish(draft: str, path: str) -> None:
    """Put a draft, whose content is on the disk already, in the place of `path`."""
    os.replace(draft, path)
    sync_folder(path)
