"""The listening end of links."""

import logging
from collections.abc import Sequence
from ssl import SSLContext
from time import monotonic
from typing import Final

import trio

from ...proto.errors import AnabranchError, ValidationError
from ...proto.limits import DEFAULT_HEARTBEAT, MAX_CONNECTIONS
from ..runtime.arguments import check_count
from ..sync.exchange import SigningKey
from ..sync.policy import Policy, SharedSecret, overrides
from ..sync.role import Role
from ..sync.session import Session
from ..sync.status import LinkStatus
from .endpoint import Endpoint
from .pump import Pump
from .transport import Callers, Channel, Listening
from .transports import transport_for

_HEALTH_SECONDS: Final = 2.0

log = logging.getLogger("anabranch.sync")


class Server(Endpoint):
    """Made by `Node.serve`."""

    def __init__(
        self,
        role: Role,
        host: str,
        port: int,
        *,
        token: str | None = None,
        policy: Policy | None = None,
        ssl: SSLContext | None = None,
        signing_key: "SigningKey | None" = None,
        insecure: bool = False,
        origins: Sequence[str] = (),
        max_connections: int = MAX_CONNECTIONS,
        heartbeat: float = DEFAULT_HEARTBEAT,
    ) -> None:
        role.require_history("serve; connect it to a full node")
        if token is not None:
            if policy is not None:
                raise ValidationError("give a token or a policy; SharedSecret is both")
            policy = SharedSecret(token)
        super().__init__(role, policy, heartbeat)
        if signing_key is not None and not hasattr(signing_key, "private_bytes_raw"):
            raise ValidationError("the signing key must be cryptography's Ed25519PrivateKey")
        self._signing_key = signing_key
        check_count(max_connections, "max_connections")
        if ssl is not None and not hasattr(ssl, "verify_mode"):
            raise ValidationError("ssl must be an ssl.SSLContext with the server's certificate")
        authenticates = (policy is not None and overrides(policy, "may_connect")) or (
            ssl is not None and ssl.verify_mode.name == "CERT_REQUIRED"
        )
        origins = [origins] if isinstance(origins, str) else list(origins)
        options = Listening(host, port, ssl, origins, max_connections, insecure or authenticates)
        self._acceptor = transport_for(host).acceptor(options)
        self._at_end.callback(self._acceptor.close)

    @property
    def url(self) -> str:
        """What to pass to `Node.connect`."""
        return self._acceptor.url

    @property
    def links(self) -> list[LinkStatus]:
        """The status of each peer that is connected."""
        return [self._status_of(pump) for pump in self._pumps]

    def __repr__(self) -> str:
        return f"<Server {self.url}>"

    async def _run(self) -> None:
        log.info("listening on %s", self.url)
        await self._acceptor.serve(Callers(self._handle, self._count_greeted, self._is_healthy))

    def _count_greeted(self) -> int:
        return sum(pump.status.state != "connecting" for pump in self._pumps)

    async def _handle(self, channel: Channel, address: str) -> None:
        session = Session(
            self._role,
            leads=True,
            now=monotonic(),
            address=address,
            policy=self._policy,
            signing_key=self._signing_key,
            heartbeat=self._heartbeat,
        )
        pump = Pump(self._replica, self._loop, session, self._heartbeat)
        self._pumps = (*self._pumps, pump)
        self._replica.counters["connections"] += 1
        log.info("%s connected", address)
        try:
            log.info("%s left: %s", address, await pump.run(channel))
        except Exception:
            log.exception("the link with %s failed", address)
        finally:
            self._pumps = tuple(other for other in self._pumps if other is not pump)

    async def _is_healthy(self) -> bool:
        with trio.move_on_after(_HEALTH_SECONDS):
            try:
                check = self._replica.storage.check_health
                await trio.to_thread.run_sync(check, abandon_on_cancel=True)
                return True
            except (AnabranchError, RuntimeError) as error:  # The latter: no thread to be had.
                log.warning("health check failed: %s", error)
        return False
