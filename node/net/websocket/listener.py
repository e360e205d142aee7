"""Accepting connections within limits. Callers never get the process's last file descriptors."""

import logging
import socket
import sys
from collections.abc import Callable
from typing import Final

import trio

from ....proto.limits import MAX_HANDSHAKES
from ..sockets import close_on_fork

if sys.platform != "win32":
    import resource

_SPARE_DESCRIPTORS: Final = 96
"""Two for an SQLite reader on each of trio's 40 threads, and some for mirrors and links."""
_WARNING_SECONDS: Final = 60.0

log = logging.getLogger("anabranch.sync")


class LimitedListener(trio.abc.Listener[trio.SocketStream]):
    def __init__(self, bound: socket.socket, limit: int, established: Callable[[], int]) -> None:
        self._bound = bound
        self.socket = trio.socket.from_stdlib_socket(bound)
        self._limit = limit
        self._established = established
        self._accepted: list[socket.socket] = []
        self._quiet_until = trio.current_time()

    def _open(self) -> int:
        self._accepted = [caller for caller in self._accepted if caller.fileno() != -1]
        return len(self._accepted)

    async def accept(self) -> trio.SocketStream:
        while True:
            if self._open() - self._established() >= MAX_HANDSHAKES:
                await trio.sleep(0.02)
                continue
            await trio.lowlevel.wait_readable(self._bound)
            try:
                caller = close_on_fork(lambda: self._bound.accept()[0])
            except (BlockingIOError, ConnectionError):  # The caller has gone already.
                continue
            except OSError as error:
                self._warn(f"cannot accept callers for now: {error}")
                await trio.sleep(0.1)
                continue
            if _is_spare(caller.fileno()):
                self._warn("turning callers away: few file descriptors are left; raise `ulimit -n`")
            elif self._open() >= self._limit:
                log.info("turned a caller away: %d connections are open", self._limit)
            else:
                self._accepted.append(caller)
                return trio.SocketStream(trio.socket.from_stdlib_socket(caller))
            caller.close()

    def _warn(self, message: str) -> None:
        if trio.current_time() >= self._quiet_until:
            self._quiet_until = trio.current_time() + _WARNING_SECONDS
            log.warning(message)

    async def aclose(self) -> None:
        self.socket.close()


def _is_spare(descriptor: int) -> bool:
    """Whether it is among the highest that the limit allows. The lowest free one is given first."""
    if sys.platform == "win32":
        return False
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    spare = min(_SPARE_DESCRIPTORS, limit // 2)
    return limit != resource.RLIM_INFINITY and descriptor >= limit - spare
