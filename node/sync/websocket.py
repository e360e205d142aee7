"""How this project uses the websockets library."""

import logging
from typing import Any, Final

from websockets.trio.client import ClientConnection
from websockets.trio.connection import Connection
from websockets.trio.server import ServerConnection

from ...proto.limits import MAX_FRAME_PAYLOAD

OPEN_TIMEOUT: Final = 10.0


class _Duplex(Connection):
    """A connection that goes on reading while a send is blocked.

    After every read, websockets takes its send lock in case it has a pong to write. Two peers that
    have both filled their socket buffers then each wait for the other to read, for ever.
    """

    async def send_data(self) -> None:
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
    "close_timeout": 1,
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
