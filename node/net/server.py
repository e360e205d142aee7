"""The listening end of WebSocket links."""

import ipaddress
import logging
import socket
from collections.abc import Sequence
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any, Final

from ...proto.errors import AnabranchError, SyncError, ValidationError
from ...proto.limits import DEFAULT_HEARTBEAT, MAX_CONNECTIONS
from ..engine.replica import Replica
from ..runtime.arguments import check_count
from ..sync.policy import Policy, overrides
from ..sync.session import Session
from ..sync.status import LinkStatus
from .endpoint import Endpoint
from .sockets import close_on_fork

if TYPE_CHECKING:
    from ssl import SSLContext

    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from websockets.http11 import Request, Response
    from websockets.trio.server import ServerConnection

HEALTH_PATH: Final = "/healthz"
_HEALTH_SECONDS: Final = 2.0

log = logging.getLogger("anabranch.sync")


class Server(Endpoint):
    """Made by `Node.serve`."""

    def __init__(
        self,
        replica: Replica,
        address: tuple[str, int],
        *,
        policy: Policy | None = None,
        ssl: "SSLContext | None" = None,
        signing_key: "Ed25519PrivateKey | None" = None,
        insecure: bool = False,
        origins: Sequence[str] = (),
        max_connections: int = MAX_CONNECTIONS,
        heartbeat: float = DEFAULT_HEARTBEAT,
    ) -> None:
        super().__init__(replica, policy, heartbeat)
        if signing_key is not None and not hasattr(signing_key, "private_bytes_raw"):
            raise ValidationError("the signing key must be cryptography's Ed25519PrivateKey")
        self._ssl, self._signing_key = ssl, signing_key
        self._origins: list[Any] = [None, *([origins] if isinstance(origins, str) else origins)]
        check_count(max_connections, "max_connections")
        if ssl is not None and not hasattr(ssl, "verify_mode"):
            raise ValidationError("ssl must be an ssl.SSLContext with the server's certificate")
        self._max_connections = max_connections
        authenticates = (policy is not None and overrides(policy, "may_connect")) or (
            ssl is not None and ssl.verify_mode.name == "CERT_REQUIRED"
        )
        self._socket = _listen(*address, anywhere=insecure or authenticates)
        host, port = address[0] or "0.0.0.0", self._socket.getsockname()[1]
        self._url = f"{'wss' if ssl else 'ws'}://{f'[{host}]' if ':' in host else host}:{port}"

    @property
    def url(self) -> str:
        """What to pass to `Node.connect`."""
        return self._url

    @property
    def links(self) -> list[LinkStatus]:
        """The status of each peer that is connected."""
        return [self._status_of(pump) for pump in self._pumps]

    def __repr__(self) -> str:
        return f"<Server {self._url}>"

    async def _run(self) -> None:
        from websockets.trio.server import serve

        from .listener import LimitedListener
        from .websocket import SERVER_OPTIONS

        listener: Any = LimitedListener(self._socket, self._max_connections, self._established)
        log.info("listening on %s", self._url)
        async with listener:
            await serve(
                self._handle,
                listeners=[listener],
                ssl=self._ssl,
                # Browsers always send an Origin, so no page can reach a node on its machine.
                origins=self._origins,
                process_request=self._answer_health,
                **SERVER_OPTIONS,
            )

    def _ended(self) -> None:
        self._socket.close()

    def _established(self) -> int:
        return sum(pump.status.state != "connecting" for pump in self._pumps)

    async def _handle(self, connection: "ServerConnection") -> None:
        from .pump import Pump

        address = ":".join(map(str, (connection.remote_address or ("unknown",))[:2]))
        if "." in address:  # A server on "::" sees IPv4 callers in IPv6's form.
            address = address.removeprefix("::ffff:")
        session = Session(
            self._replica,
            leads=True,
            now=monotonic(),
            address=address,
            policy=self._policy,
            signing_key=self._signing_key,
            heartbeat=self._heartbeat,
        )
        pump = Pump(self._replica, self._host, session, self._heartbeat)
        self._pumps = (*self._pumps, pump)
        self._replica.counters["connections"] += 1
        log.info("%s connected", address)
        try:
            log.info("%s left: %s", address, await pump.run(connection))
        except Exception:
            log.exception("the link with %s failed", address)
        finally:
            self._pumps = tuple(other for other in self._pumps if other is not pump)

    async def _answer_health(
        self, connection: "ServerConnection", request: "Request"
    ) -> "Response | None":
        """For load balancers: 200 while the database can take writes, else 503."""
        import trio

        if request.path != HEALTH_PATH:
            return None
        with trio.move_on_after(_HEALTH_SECONDS):
            try:
                check = self._replica.storage.check_health
                await trio.to_thread.run_sync(check, abandon_on_cancel=True)
                return connection.respond(200, "ok\n")
            except (AnabranchError, RuntimeError) as error:  # The latter: no thread to be had.
                log.warning("health check failed: %s", error)
        return connection.respond(503, "the database cannot take writes\n")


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
