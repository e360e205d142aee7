"""The methods of `Node` that sync it. The transports are imported on first use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from ...proto.errors import SyncError, ValidationError
from ...proto.limits import DEFAULT_HEARTBEAT, MAX_CONNECTIONS
from ..runtime.awaiting import in_thread
from ..runtime.core import Core

if TYPE_CHECKING:
    from ssl import SSLContext

    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from trio import Nursery

    from ..net.endpoint import Endpoint
    from ..net.link import Link
    from ..net.server import Server
    from .policy import Policy

E = TypeVar("E", bound="Endpoint")


@contextmanager
def _starting() -> Iterator[None]:
    """Report a lack of file descriptors or threads, which even an import can run into."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise SyncError(f"cannot start to sync: {error}") from error


class Syncing:
    _core: Core

    def sync_with(self, other: "Syncing") -> None:
        """Exchange changes with another node in this process, both ways."""
        from .direct import sync_directly

        if not isinstance(other, Syncing):
            raise ValidationError("sync_with takes a Node; for a URL, use connect")
        sync_directly(self._core.replica, other._core.replica)

    def serve(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        token: str | None = None,
        policy: "Policy | None" = None,
        ssl: "SSLContext | None" = None,
        signing_key: "Ed25519PrivateKey | None" = None,
        insecure: bool = False,
        origins: Sequence[str] = (),
        max_connections: int = MAX_CONNECTIONS,
        heartbeat: float = DEFAULT_HEARTBEAT,
    ) -> "Server":
        """Listen for peers. Port 0 takes a free one; the result's `url` has it.

        A `token` is short for `policy=SharedSecret(token)`. Listening beyond loopback takes
        authentication or `insecure=True`. Web pages are refused unless they are among `origins`.
        With a `signing_key`, light nodes that trust it get a snapshot in place of a long gap.
        """
        server = self._server(
            host,
            port,
            token=token,
            policy=policy,
            ssl=ssl,
            signing_key=signing_key,
            insecure=insecure,
            origins=origins,
            max_connections=max_connections,
            heartbeat=heartbeat,
        )
        return self._start(server)

    def connect(
        self,
        url: str,
        *,
        token: str | None = None,
        policy: "Policy | None" = None,
        ssl: "SSLContext | None" = None,
        heartbeat: float = DEFAULT_HEARTBEAT,
        proxy: str | bool | None = True,
    ) -> "Link":
        """Sync with the node at `url` from now on. It returns at once, and reconnects for ever.

        `policy` says what that node may read from this one and write to it. A connection that is
        silent for three times `heartbeat` seconds is given up. `proxy` is the URL of an HTTP proxy,
        or `None` for none. By default the environment's is used where the direct route fails.
        """
        return self._start(
            self._link(url, token=token, policy=policy, ssl=ssl, heartbeat=heartbeat, proxy=proxy)
        )

    async def serve_async(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        nursery: "Nursery | None" = None,
        **options: Any,
    ) -> "Server":
        """`serve` for trio and asyncio. Given a trio `nursery`, it runs and ends with that."""
        return await self._start_async(partial(self._server, host, port, **options), nursery)

    async def connect_async(
        self, url: str, *, nursery: "Nursery | None" = None, **options: Any
    ) -> "Link":
        """`connect` for trio and asyncio. Given a trio `nursery`, it runs and ends with that."""
        return await self._start_async(partial(self._link, url, **options), nursery)

    @_starting()
    def _server(
        self, host: str, port: int, *, token: str | None = None, **options: Any
    ) -> "Server":
        from ..net.server import Server
        from .policy import SharedSecret

        self._core.check_open()
        if self._core.replica.interests is not None:
            raise ValidationError("a light node has no history to serve; connect it to a full node")
        if token is not None:
            if options.get("policy") is not None:
                raise ValidationError("give a token or a policy; SharedSecret is both")
            options["policy"] = SharedSecret(token)
        return Server(self._core.replica, (host, port), **options)

    @_starting()
    def _link(self, url: str, **options: Any) -> "Link":
        from ..net.link import Link

        return Link(self._core.replica, url, **options)

    @_starting()
    def _start(self, endpoint: E, nursery: "Nursery | None" = None) -> E:
        core = self._core
        try:
            # The task needs these. If they failed to load there, it would end with nobody told.
            from ..net import (
                listener,  # noqa: F401
                pump,  # noqa: F401
                websocket,  # noqa: F401
            )
            from ..runtime.loop import Host

            host = core.host() if nursery is None else Host(nursery)
            core.own(endpoint, lambda: endpoint._start(host, core.disown))
        except BaseException:
            endpoint._ended()
            raise
        return endpoint

    async def _start_async(self, make: "partial[E]", nursery: "Nursery | None") -> E:
        with _starting():
            if nursery is None:
                return await in_thread(lambda: self._start(make()))
            return self._start(await in_thread(make), nursery)
