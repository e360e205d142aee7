"""Opening a TCP stream, and racing several ways to open something."""

import socket
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Final, TypeVar

import trio

from .sockets import close_on_fork

R = TypeVar("R", bound=trio.abc.AsyncResource)

_HEAD_START: Final = 0.25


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
