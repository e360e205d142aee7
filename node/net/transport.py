"""The seam between sessions and whatever carries their frames. Everything here runs on trio."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from ssl import SSLContext
from typing import NamedTuple, Protocol

from ...proto.errors import SyncError


class ChannelClosedError(Exception):
    """The connection has ended."""


class Channel(Protocol):
    """One connection. Frames arrive whole, once and in order. Both directions run at once."""

    async def send(self, frame: bytes) -> None:
        """Raises `ChannelClosedError`."""

    async def receive(self) -> bytes:
        """Raises `ChannelClosedError`, or `ProtocolError` for something that is no frame."""


class Dialler(Protocol):
    def open(self, patience: float) -> AbstractAsyncContextManager[Channel]:
        """Connect, giving up after about `patience` seconds. The exit closes the connection."""

    def explain(self, error: BaseException) -> SyncError:
        """The error to report for one that left `open`."""


class Callers(NamedTuple):
    """What a server does for its acceptor."""

    handle: Callable[[Channel, str], Awaitable[None]]
    """Sync with the caller at this address until the connection ends."""
    count_greeted: Callable[[], int]
    is_healthy: Callable[[], Awaitable[bool]]


class Acceptor(Protocol):
    """It listens from the moment that it is made."""

    url: str

    async def serve(self, callers: Callers) -> None:
        """Accept connections until cancelled."""

    def close(self) -> None: ...


class Listening(NamedTuple):
    """The options of `Node.serve` that concern a transport."""

    host: str
    port: int
    ssl: SSLContext | None
    origins: Sequence[str]
    max_connections: int
    anywhere: bool
    """Whether it may listen beyond this machine."""


class Transport(NamedTuple):
    dialler: Callable[[str, SSLContext | None, str | bool | None], Dialler]
    """Takes the URL, `ssl` and `proxy`. Both this and `acceptor` raise for bad options."""
    acceptor: Callable[[Listening], Acceptor]
