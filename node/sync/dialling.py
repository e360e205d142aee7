"""Opening one WebSocket, and saying why that failed. The libraries load on first use."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ...proto.errors import AccessError, SyncError, ValidationError
from .refusals import printable

if TYPE_CHECKING:
    from ssl import SSLContext

    from websockets.trio.connection import Connection


class Dialler:
    def __init__(self, url: str, ssl: "SSLContext | None") -> None:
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
        self._url, self._ssl = url, ssl
        self._address = host, port or (443 if parts.scheme == "wss" else 80)

    @asynccontextmanager
    async def open(self, patience: float) -> AsyncIterator["Connection"]:
        import trio
        from websockets.trio.client import connect

        from .websocket import CLIENT_OPTIONS, OPEN_TIMEOUT

        timeout = min(OPEN_TIMEOUT, max(patience, 1))
        with trio.fail_after(timeout):
            stream = await trio.open_tcp_stream(*self._address)
        # Given a stream, websockets follows no redirect, which would get the token.
        options = {"stream": stream, "ssl": self._ssl, "open_timeout": timeout, **CLIENT_OPTIONS}
        async with stream, connect(self._url, **options) as connection:
            yield connection

    def explain(self, error: BaseException) -> SyncError:
        """The cause inside trio's and websockets' wrappers."""
        from ssl import SSLCertVerificationError

        while True:
            if isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            elif isinstance(error.__cause__, Exception) and not isinstance(error, TimeoutError):
                error = error.__cause__
            else:
                break
        kind = AccessError if isinstance(error, SSLCertVerificationError) else SyncError
        return kind(f"cannot connect to {self._url}: {printable(str(error)) or 'timed out'}")
