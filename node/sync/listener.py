"""Accepting connections within limits."""

import logging
import socket
from collections.abc import Callable

import trio

from ...proto.limits import MAX_HANDSHAKES

log = logging.getLogger("anabranch.sync")


class LimitedListener(trio.abc.Listener[trio.SocketStream]):
    def __init__(self, bound: socket.socket, limit: int, established: Callable[[], int]) -> None:
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(bound))
        self.socket = self._listener.socket
        self._limit = limit
        self._established = established
        self._accepted: list[trio.SocketStream] = []

    def _open(self) -> int:
        self._accepted = [stream for stream in self._accepted if stream.socket.fileno() != -1]
        return len(self._accepted)

    async def accept(self) -> trio.SocketStream:
        while True:
            if self._open() - self._established() >= MAX_HANDSHAKES:
                await trio.sleep(0.02)
                continue
            stream = await self._listener.accept()
            if self._open() < self._limit:
                self._accepted.append(stream)
                return stream
            log.info("turned a caller away: %d connections are open", self._limit)
            await trio.aclose_forcefully(stream)

    async def aclose(self) -> None:
        await self._listener.aclose()
