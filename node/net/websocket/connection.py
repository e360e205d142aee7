"""How this project uses the websockets library."""

import logging
from typing import Any, Final

import trio
from websockets.exceptions import ConnectionClosed
from websockets.trio.client import ClientConnection
from websockets.trio.connection import Connection
from websockets.trio.server import ServerConnection

from ....proto.errors import ProtocolError
from ....proto.limits import MAX_FRAME_PAYLOAD
from ..transport import ChannelClosedError

OPEN_TIMEOUT: Final = 10.0
_CLOSE_SECONDS: Final = 1.0


class WebSocketChannel:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def send(self, frame: bytes) -> None:
        try:
            await self._connection.send(frame)
        except ConnectionClosed:
            raise ChannelClosedError from None

    async def receive(self) -> bytes:
        try:
            frame = await self._connection.recv()
        except ConnectionClosed:
            raise ChannelClosedError from None
        if not isinstance(frame, bytes):
            raise ProtocolError("the peer sent text, so it is no Anabranch node")
        return frame


class _Duplex(Connection):
    """A connection that does not hang when either direction is backed up."""

    async def aclose(self, code: int = 1000, reason: str = "") -> None:
        # The close timeout of websockets starts only once the close frame has been sent.
        with trio.move_on_after(_CLOSE_SECONDS):
            await super().aclose(code, reason)
        await self.close_stream()

    async def close_stream(self) -> None:
        await super().close_stream()
        # Its reading task, if it is paused behind frames that nobody will take, would never end.
        if self.recv_flow_control is not None:
            self.resume_reading()

    async def send_data(self) -> None:
        # After every read, websockets takes its send lock in case it has a pong to write. Two peers
        # that have both filled their socket buffers would each wait for the other to read.
        # Whoever holds the lock comes round again for what has been added meanwhile.
        while self.protocol.writes and not self.send_lock.locked():
            await super().send_data()


class _Dialled(_Duplex, ClientConnection):
    pass


class _Accepted(_Duplex, ServerConnection):
    pass


_OPTIONS: Final[dict[str, Any]] = {
    "compression": None,  # Frames are compressed already, and only where it pays.
    "ping_interval": None,  # The session has its own heartbeat, which the simulator can test.
    "max_size": 1 + MAX_FRAME_PAYLOAD,
    "max_queue": 4,
    "close_timeout": _CLOSE_SECONDS,
    # At debug level websockets logs every frame, and the first one holds the token.
    "logger": logging.Logger("anabranch.websocket", logging.CRITICAL + 1),
}
CLIENT_OPTIONS: Final[dict[str, Any]] = {**_OPTIONS, "create_connection": _Dialled}
SERVER_OPTIONS: Final[dict[str, Any]] = {
    **_OPTIONS,
    "create_connection": _Accepted,
    "open_timeout": OPEN_TIMEOUT,
    "server_header": None,
}
