"""Awaiting the node's threads from trio or asyncio, importing only the one that is in use."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import Future

T = TypeVar("T")


def _in_trio() -> bool:
    trio = sys.modules.get("trio")
    # Another thread may be half way through importing it.
    return hasattr(trio, "lowlevel") and trio is not None and trio.lowlevel.in_trio_task()


async def in_thread(function: Callable[[], T]) -> T:
    """Run a blocking call on a worker thread of the running loop."""
    if _in_trio():
        import trio

        return await trio.to_thread.run_sync(function)
    import asyncio

    return await asyncio.to_thread(function)


async def result_of(future: "Future[T]", timeout: float | None = None) -> T:
    """Like `future.result(timeout)`, but it holds no thread, and cancelling leaves `future` be."""
    if _in_trio():
        import trio

        done = trio.Event()
        token = trio.lowlevel.current_trio_token()
        future.add_done_callback(_waker(lambda: token.run_sync_soon(done.set)))
        with trio.CancelScope() if timeout is None else trio.move_on_after(max(timeout, 0)):
            await done.wait()
    else:
        import asyncio

        finished = asyncio.Event()
        loop = asyncio.get_running_loop()
        future.add_done_callback(_waker(lambda: loop.call_soon_threadsafe(finished.set)))
        with suppress(TimeoutError):
            await asyncio.wait_for(finished.wait(), timeout)
    return future.result(0)


def _waker(wake: Callable[[], object]) -> Callable[[object], None]:
    def call(_: object) -> None:
        with suppress(RuntimeError):  # The loop has ended, and nobody is waiting.
            wake()

    return call
