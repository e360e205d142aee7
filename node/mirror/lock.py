"""The lock that threads and processes hold while they load or write one mirror.

Only writing depends on the lock file. Whoever cannot have it may still load: at worst that shows
half of a line, which is read again once the file has changed.
"""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Final

from filelock import FileLock, Timeout

from ...proto.errors import StorageError, ValidationError
from ..storage.sqlite.wait import wait_until, without

if sys.platform != "win32":
    import fcntl

LOCK_SECONDS: Final = 120


class MirrorLock:
    def __init__(self, path: str) -> None:
        self.path = path
        self.failure: OSError | None = None
        """Why the present holder has no lock on the file, and so must not write."""
        self._file_lock = FileLock(path, timeout=LOCK_SECONDS, thread_local=False)
        self._thread_lock = threading.Lock()
        self._holder: int | None = None

    @property
    def is_held_here(self) -> bool:
        """Whether this thread is inside a load, as it is when that calls a subscriber."""
        return self._holder == threading.get_ident()

    @contextmanager
    def hold(self) -> Iterator[None]:
        if self.is_held_here:
            raise ValidationError("a subscriber cannot load or flush the mirror that called it")
        with self._thread_lock, ExitStack() as stack:
            try:
                self._lock_file(stack)
                self.failure = None
            except Timeout:
                message = f"another process has held {self.path!r} for {LOCK_SECONDS} s"
                raise StorageError(message) from None
            except OSError as error:
                self.failure = OSError(f"its lock {self.path!r}: {error.strerror or error}")
            try:
                self._holder = threading.get_ident()
                yield
            finally:
                self._holder = None

    def _lock_file(self, stack: ExitStack) -> None:
        if not os.path.isdir(os.path.dirname(self.path)):  # `filelock` would create it.
            raise OSError(errno.ENOENT, "the folder does not exist")
        if os.path.islink(self.path):
            raise OSError(errno.ELOOP, "it is a symbolic link; remove it")
        try:
            stack.enter_context(self._file_lock)
        except PermissionError:
            if sys.platform == "win32" or not os.path.isfile(self.path):
                raise
            # It is another user's. `filelock` opens it for writing, which `flock` does not need.
            descriptor = os.open(self.path, os.O_RDONLY | os.O_NOFOLLOW)
            stack.callback(os.close, descriptor)
            take = partial(fcntl.flock, descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not wait_until(without(BlockingIOError, take), LOCK_SECONDS):
                raise Timeout(self.path) from None
            stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # A forked child shares it.
