"""Where a node's trio tasks run: on a thread that the node owns, or in the caller's nursery.

Every task has an owner and ends with it. Importing this module imports trio.
"""

import gc
import logging
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress

import trio

from ...proto.errors import ClosedError, SyncError

log = logging.getLogger("anabranch.node")


class LoopHandle:
    """A trio nursery that any thread may use. Make it on the nursery's own thread."""

    def __init__(self, nursery: trio.Nursery, *, owned: bool = False) -> None:
        self.nursery = nursery
        self.owned = owned
        """Whether the loop is the node's, so that holding it up holds up nobody else."""
        self._token = trio.lowlevel.current_trio_token()
        self._thread = threading.get_ident()
        self._process = os.getpid()

    @property
    def is_inherited(self) -> bool:
        """Whether this is a forked child, where the loop does not run."""
        return os.getpid() != self._process

    @property
    def is_current(self) -> bool:
        """Whether this is the loop's thread, or a forked child: waiting here would never end."""
        return threading.get_ident() == self._thread or self.is_inherited

    def soon(self, function: Callable[[], object]) -> None:
        """Call `function` on the loop, once however often it is asked for meanwhile."""
        if not self.is_inherited:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(function, idempotent=True)

    def spawn(
        self, function: Callable[[], Awaitable[None]], release: Callable[[], None] = lambda: None
    ) -> "Task":
        """Start a task. `release` runs when it has ended, before anyone is told so."""
        task = Task(self, function, release)
        if self.is_current:
            self.nursery.start_soon(task.run)
            return task

        def start() -> None:
            try:
                self.nursery.start_soon(task.run)
            except RuntimeError:  # The nursery has closed.
                task.end()

        try:
            self._token.run_sync_soon(start)
        except trio.RunFinishedError:
            raise ClosedError("the node is closed") from None
        return task


class Task:
    """A running task that any thread may end."""

    def __init__(
        self, loop: LoopHandle, function: Callable[[], Awaitable[None]], release: Callable[[], None]
    ) -> None:
        self.done: Future[None] = Future()
        self._loop = loop
        self._function = function
        self._release = release
        self._scope = trio.CancelScope()

    async def run(self) -> None:
        try:
            with self._scope:
                await self._function()
        except Exception:  # One task's bug must not take the others down.
            log.exception("a background task failed")
        finally:
            self.end()

    def end(self) -> None:
        try:
            self._release()
        finally:
            self.done.set_result(None)

    def cancel(self) -> None:
        self._loop.soon(self._scope.cancel)

    def close(self) -> None:
        """Cancel the task, and wait for its end unless this is the thread that it needs."""
        self.cancel()
        if not self._loop.is_current:
            self.done.result()


class LoopThread:
    """The node's own trio thread."""

    def __init__(self) -> None:
        started: Future[LoopHandle] = Future()

        async def main() -> None:
            async with trio.open_nursery() as nursery:
                started.set_result(LoopHandle(nursery, owned=True))
                await trio.sleep_forever()

        def run() -> None:
            try:
                trio.run(main)
            except BaseException as error:
                if started.done():
                    raise
                # Only its text: its traceback would keep the loop's descriptors open.
                started.set_exception(RuntimeError(str(error) or repr(error)))

        self._thread = threading.Thread(target=run, name="anabranch", daemon=True)
        try:
            self._thread.start()
            self.handle = started.result()
        except RuntimeError as error:
            if self._thread.ident:
                self._thread.join()
                gc.collect()  # trio leaves the descriptors of a half-made loop in a cycle.
            raise SyncError(f"cannot start the node's background thread: {error}") from None

    def close(self) -> None:
        self.handle.soon(self.handle.nursery.cancel_scope.cancel)
        if not self.handle.is_current:
            self._thread.join()
