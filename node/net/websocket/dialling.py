"""Opening one WebSocket, and saying why that failed.

The environment's proxy is tried only when the direct route fails or is slow, so no proxy, however
broken, keeps a link from a peer that it can reach by itself.
"""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from ssl import SSLCertVerificationError, SSLContext
from typing import Final
from urllib.parse import urlsplit

import trio
from websockets.trio.client import connect
from websockets.trio.connection import Connection

from ....proto.errors import AccessError, SyncError, ValidationError
from ...sync.refusals import printable
from ..sockets import open_first, open_stream
from .connection import CLIENT_OPTIONS, OPEN_TIMEOUT, WebSocketChannel
from .proxy import Proxy, environment_proxy

_DIRECT_HEAD_START: Final = 0.5
_REDIAL_SECONDS: Final = 0.25


class WebSocketDialler:
    def __init__(self, url: str, ssl: SSLContext | None, proxy: str | bool | None) -> None:
        if isinstance(url, str) and "@" in url.partition("//")[2].partition("/")[0]:
            raise ValidationError("a URL must not hold credentials; pass a token instead")
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
            if parts.scheme not in ("ws", "wss") or not host or parts.fragment:
                raise ValueError
        except (ValueError, TypeError, AttributeError):
            raise ValidationError(f"{url!r} is no URL like ws://host:port or wss://host") from None
        if ssl is not None and (parts.scheme == "ws" or not hasattr(ssl, "verify_mode")):
            raise ValidationError("ssl takes an ssl.SSLContext, and needs a wss:// URL")
        if not isinstance(proxy, str | bool | None):
            raise ValidationError("proxy takes a URL, True for the environment's, or None")
        self._url, self._ssl = url, ssl
        self._address = host, port or (443 if parts.scheme == "wss" else 80)
        self._routes = [Proxy.parse(proxy) if isinstance(proxy, str) else None]
        """In order of preference. `None` is the direct one."""
        self._notes: list[str] = []
        if proxy is True and (named := environment_proxy(*self._address, parts.scheme == "wss")):
            try:
                self._routes.append(Proxy.parse(named))
            except ValidationError:
                self._notes.append("the environment's proxy is no http:// or https:// URL")

    @asynccontextmanager
    async def open(self, patience: float) -> AsyncIterator[WebSocketChannel]:
        timeout = min(OPEN_TIMEOUT, max(patience, 1))
        failures: dict[Proxy | None, BaseException] = {}

        async def dial(route: Proxy | None) -> Connection:
            try:
                with trio.fail_after(timeout):
                    stream = await (route.tunnel if route else open_stream)(*self._address)
                streams.push_async_callback(trio.aclose_forcefully, stream)
                # Given a stream, websockets follows no redirect, which would get the token.
                options = {"ssl": self._ssl, "open_timeout": timeout, **CLIENT_OPTIONS}
                return await connect(self._url, stream=stream, **options).connect(nursery)
            except Exception as error:
                failures[route] = _cause(error)
                raise

        async def redial_while_proxy_is_silent() -> Connection:
            while self._routes[1] not in failures:
                await trio.sleep(_REDIAL_SECONDS)
                if not isinstance(failures.get(None), TimeoutError | trio.TooSlowError | None):
                    with suppress(Exception):
                        return await dial(None)
            raise ConnectionError

        attempts = [partial(dial, route) for route in self._routes]
        if len(attempts) > 1:
            attempts.append(partial(redial_while_proxy_is_silent))
        async with trio.open_nursery() as nursery, AsyncExitStack() as streams:
            try:
                connection = await open_first(attempts, _DIRECT_HEAD_START)
            except ExceptionGroup:
                raise self._describe(failures) from None
            async with connection:
                yield WebSocketChannel(connection)

    def _describe(self, failures: dict[Proxy | None, BaseException]) -> SyncError:
        reasons = [
            (f"through {route}: " if route else "") + (str(failures[route]) or "timed out")
            for route in self._routes
        ]
        distrusted = any(isinstance(each, SSLCertVerificationError) for each in failures.values())
        return (AccessError if distrusted else SyncError)("; ".join(reasons + self._notes))

    def explain(self, error: BaseException) -> SyncError:
        """The error to report for one that left `open`."""
        error = _cause(error)
        kind = AccessError if isinstance(error, AccessError) else SyncError
        return kind(f"cannot connect to {self._url}: {printable(str(error)) or 'timed out'}")


def _cause(error: BaseException) -> BaseException:
    """The error inside trio's and websockets' wrappers."""
    while True:
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        elif isinstance(error.__cause__, Exception) and not isinstance(error, TimeoutError):
            error = error.__cause__
        else:
            return error
