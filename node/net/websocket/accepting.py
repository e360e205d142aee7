"""Listening for WebSockets, and for a load balancer's health checks on the same port."""

import ipaddress
import logging
import socket
from functools import partial
from typing import Any, Final

from websockets.http11 import Request, Response
from websockets.trio.server import ServerConnection, serve

from ....proto.errors import SyncError, ValidationError
from ..sockets import close_on_fork
from ..transport import Callers, Listening
from .connection import SERVER_OPTIONS, WebSocketChannel
from .listener import LimitedListener

HEALTH_PATH: Final = "/healthz"

log = logging.getLogger("anabranch.sync")


class WebSocketAcceptor:
    def __init__(self, options: Listening) -> None:
        self._options = options
        self._socket = _listen(options.host, options.port, anywhere=options.anywhere)
        host, port = options.host or "0.0.0.0", self._socket.getsockname()[1]
        self.url = (
            f"{'wss' if options.ssl else 'ws'}://{f'[{host}]' if ':' in host else host}:{port}"
        )

    async def serve(self, callers: Callers) -> None:
        async def handle(connection: ServerConnection) -> None:
            address = ":".join(map(str, (connection.remote_address or ("unknown",))[:2]))
            if "." in address:  # A server on "::" sees IPv4 callers in IPv6's form.
                address = address.removeprefix("::ffff:")
            await callers.handle(WebSocketChannel(connection), address)

        async def answer_health(connection: ServerConnection, request: Request) -> Response | None:
            if request.path != HEALTH_PATH:
                return None
            if await callers.is_healthy():
                return connection.respond(200, "ok\n")
            return connection.respond(503, "the database cannot take writes\n")

        options = self._options
        listener: Any = LimitedListener(
            self._socket, options.max_connections, callers.count_greeted
        )
        # Browsers always send an Origin, so no page can reach a node on its machine.
        origins: list[Any] = [None, *options.origins]
        async with listener:
            await serve(
                handle,
                listeners=[listener],
                ssl=options.ssl,
                origins=origins,
                process_request=answer_health,
                **SERVER_OPTIONS,
            )

    def close(self) -> None:
        self._socket.close()


def _listen(host: str, port: int, *, anywhere: bool) -> socket.socket:
    if isinstance(port, bool) or not isinstance(port, int) or not 0 <= port < 2**16:
        raise ValidationError(f"the port must be a number from 0 to 65535, not {port!r}")
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", int(port), type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        ip = ipaddress.ip_address(address[0])
        if not anywhere and not ip.is_loopback:
            raise ValidationError(
                f"{host!r} is reachable from other machines, and anyone could read and write; "
                "require a token, or say so with insecure=True (--insecure)"
            )
        bind = partial(socket.create_server, address, family=family, backlog=1024)
        if ip.version == 6 and ip.is_unspecified and socket.has_dualstack_ipv6():
            try:
                return close_on_fork(partial(bind, dualstack_ipv6=True))
            except OSError as error:  # Another server may have the port for IPv4 alone.
                log.warning("cannot listen on port %d for IPv4 as well: %s", port, error)
        return close_on_fork(bind)
    except (OSError, UnicodeError) as error:
        raise SyncError(f"cannot listen on {host!r} port {port}: {error}") from None
