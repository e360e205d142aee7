"""`Mirror`: the handle on an open mirror. It joins the file, its flush task and the node."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final, TypeVar

import trio

from ...proto.errors import AnabranchError, ClosedError, ValidationError
from ..engine.feed import Batch
from ..files.disk import FilePath, resolve
from ..runtime.awaiting import in_thread
from ..runtime.core import AsyncClosing, Core
from .at_exit import exit_flushes
from .file import MirrorFile
from .manager import FlushManager
from .scan import MirrorProblem

T = TypeVar("T")

_DEFAULT_MAX_DELAY: Final = 30.0
_REHASH_SECONDS: Final = 60.0

log = logging.getLogger("anabranch.mirror")


class Mirror(AsyncClosing):
    """A file of events that follows the node, and that the node follows. Made by `Node.mirror`."""

    def __init__(
        self,
        core: Core,
        path: FilePath,
        debounce: float,
        max_delay: float | None,
        poll: float | None,
    ) -> None:
        _check_seconds("debounce", debounce)
        max_delay = max(_DEFAULT_MAX_DELAY, debounce) if max_delay is None else max_delay
        poll = math.inf if poll is None else poll
        _check_seconds("max_delay", max_delay)
        _check_seconds("poll", poll)
        if not poll:
            raise ValidationError("poll must be above zero; None turns it off")

        self._core = core
        self._loop = core.loop()
        self._file = MirrorFile(core.replica, resolve(path, core.replica.storage))
        self._error: Exception | None = None
        self._dirty_when_closed: bool | None = None
        self._process = os.getpid()
        self._is_closing = False
        self._request = self._served = object()
        """They differ from a request for a flush until one that began after it has succeeded."""
        self._file.load()
        self._rehashed = time.monotonic()

        def start() -> None:
            self._manager = FlushManager(
                self._loop,
                lambda full: _in_worker_thread(partial(self._save, full)),
                lambda: _in_worker_thread(self._poll),
                self._report,
                debounce=debounce,
                max_delay=max_delay,
                poll=poll,
            )
            self._stop_observing = core.replica.observers.add(self._on_batch)
            self._mark_if_due()
            exit_flushes.add(self._flush_at_exit)

        core.own(self, start)

    @property
    def path(self) -> str:
        """The file's absolute path, behind any symbolic links."""
        return self._file.path

    @property
    def dirty(self) -> bool:
        """Whether a flush has work to do: the file lacks events of the node, or is damaged."""
        return self._file.dirty if self._dirty_when_closed is None else self._dirty_when_closed

    @property
    def problems(self) -> tuple[MirrorProblem, ...]:
        """The lines that could not be applied when the file was last loaded."""
        return self._file.problems

    @property
    def error(self) -> Exception | None:
        """Why the last flush or look at the file failed, until one succeeds."""
        return self._error

    def load(self) -> int:
        """Hash the file now, take in its changes, and return the number of new events."""
        if self._dirty_when_closed is not None:
            raise ClosedError("the mirror is closed")
        self._check_process()
        stored = self._file.load()
        self._mark_if_due()
        return stored

    def flush(self, *, full: bool = False) -> None:
        """Take in outside changes, then write what the file lacks, or raise why that failed.

        With `full`, the file is replaced by a canonical export. A closed mirror does nothing.
        """
        self._check_process()
        self._request = object()
        if self._can_wait():
            if error := self._manager.flush_now(full=full).result():
                raise error
        elif self._dirty_when_closed is None:
            self._save(full)

    def close(self) -> None:
        """Flush and stop. If that flush fails, this raises once, and the mirror is closed."""
        if os.getpid() != self._process:
            return
        self._stop_observing()
        exit_flushes.discard(self._flush_at_exit)
        self._is_closing = True
        if not self._core.closed and not self._file.is_read_only:  # The node's end is no request.
            self._request = object()
        try:
            reply = self._manager.shut_down()
            if self._can_wait():
                self._manager.done.result()
                if error := reply.result():
                    raise error
            elif not self._file.lock.is_held_here and self._dirty_when_closed is None:
                self._save(False)
        finally:
            with suppress(ClosedError):
                self._dirty_when_closed = self.dirty
            self._core.disown(self)

    async def load_async(self) -> int:
        """`load` for trio and asyncio."""
        return await in_thread(self.load)

    async def flush_async(self, *, full: bool = False) -> None:
        """`flush` for trio and asyncio."""
        await in_thread(partial(self.flush, full=full))

    def __repr__(self) -> str:
        return f"<Mirror {self.path!r}>"

    def _can_wait(self) -> bool:
        """A subscriber may be running on a thread that the flush task needs."""
        return not self._loop.is_current and not self._file.lock.is_held_here

    def _check_process(self) -> None:
        if os.getpid() != self._process:
            raise ClosedError("the mirror was opened before this process forked; open a new one")

    def _save(self, full: bool) -> None:
        request = self._request
        self._file.flush(full, requested=request is not self._served)
        self._served = request
        if self._is_closing and self._file.lacks_unsaved_events:
            self._file.flush()

    def _flush_at_exit(self) -> None:
        """Runs on the exiting thread. The mirror stays open for exit handlers that come later."""
        self._is_closing = is_due = True
        try:
            is_due = self._file.is_due
            self._save(False)
        except AnabranchError as error:
            if is_due:  # Otherwise an earlier handler may just have removed a temporary folder.
                self._report(error)

    def _on_batch(self, batch: Batch) -> None:
        if batch.source is not self._file.inbox:
            self._manager.mark_dirty()

    def _mark_if_due(self) -> None:
        if self._file.is_due:
            self._manager.mark_dirty()

    def _poll(self) -> bool:
        rehash = time.monotonic() - self._rehashed >= _REHASH_SECONDS
        self._file.load(rehash=rehash)
        if rehash:
            self._rehashed = time.monotonic()
        return self._file.is_due

    def _report(self, error: Exception | None) -> None:
        if error and str(error) != str(self._error):
            log.error("%s", error)
        self._error = error


async def _in_worker_thread(function: Callable[[], T]) -> T:
    # Closing waits for the task, so it is cancelled only if a subscriber on this very worker
    # thread closes the node. Waiting for the thread would then never end.
    try:
        return await trio.to_thread.run_sync(function, abandon_on_cancel=True)
    except RuntimeError as error:
        if "new thread" not in str(error):
            raise
    return function()  # Some releases of Python start no thread once the main one has ended.


def _check_seconds(name: str, seconds: object) -> None:
    if not isinstance(seconds, int | float) or not seconds >= 0:
        raise ValidationError(f"{name} must be a number of seconds, not {seconds!r}")
