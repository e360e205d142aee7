"""Opening sockets. A forked child keeps none of them.

The child only closes its copies. A shutdown, or telling trio, would act on the parent's too.
"""

import os
import socket
import threading
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Final, TypeVar
from weakref import WeakSet

import trio

R = TypeVar("R", bound=trio.abc.AsyncResource)

_HEAD_START: Final = 0.25
_sockets: Final[WeakSet[socket.socket]] = WeakSet()
_lock: Final = threading.RLock()
"""Keeps a fork from coming between making a socket and recording it."""


def close_on_fork(make: Callable[[], socket.socket]) -> socket.socket:
    """Returns the socket from `make`, which must not block."""
    with _lock:
        _sockets.add(made := make())
        return made


def _close_in_child() -> None:
    _lock.release()
    for inherited in _sockets:
        inherited.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_close_in_child
    )


async def open_first(attempts: Sequence[Callable[[], Awaitable[R]]], head_start: float) -> R:
    """What the first attempt to succeed has opened. If all fail, raises a group of their errors.

    Each starts when the one before it has failed, or has run for `head_start` seconds.
    """
    opened: list[R] = []
    errors: list[Exception] = []

    async def run(attempt: Callable[[], Awaitable[R]], failed: trio.Event) -> None:
        try:
            opened.append(await attempt())
            nursery.cancel_scope.cancel()
        except Exception as error:
            errors.append(error)
            failed.set()

    try:
        async with trio.open_nursery() as nursery:
            for attempt in attempts:
                nursery.start_soon(run, attempt, failed := trio.Event())
                with trio.move_on_after(head_start):
                    await failed.wait()
        if not opened:
            raise ExceptionGroup("every attempt failed", errors)
        return opened.pop(0)
    finally:
        with trio.CancelScope(shield=True):
            for unused in opened:
                await unused.aclose()


async def open_stream(host: str, port: int) -> trio.SocketStream:
    """Like `trio.open_tcp_stream`, whose sockets a fork would copy while they are connecting."""

    async def attempt(family: int, address: Any) -> trio.SocketStream:
        made = trio.socket.from_stdlib_socket(close_on_fork(partial(socket.socket, family)))
        try:
            await made.connect(address)
            return trio.SocketStream(made)
        except BaseException:
            made.close()
            raise

    first, *others = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    others.sort(key=lambda each: each[0] == first[0])  # A whole family may be out of reach.
    attempts = [partial(attempt, each[0], each[4]) for each in (first, *others)]
    return await open_first(attempts, _HEAD_START)
