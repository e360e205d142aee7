"""HTTP proxies: finding one, and tunnelling through it. No error shows its credentials."""

import re
import ssl
import urllib.request
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Final, Self
from urllib.parse import unquote_to_bytes, urlsplit

import trio

from ....proto.errors import ValidationError
from ....proto.limits import KIB
from ..sockets import open_stream

_MAX_ANSWER_BYTES: Final = 16 * KIB


@dataclass(frozen=True, slots=True)
class Proxy:
    host: str
    port: int
    uses_tls: bool
    credentials: bytes | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        with suppress(ValueError):  # The error may quote the password.
            parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
            # An "@" after the host means that a part of the password was taken for the host.
            is_whole = url.count("@") == parts.netloc.count("@")
            if parts.scheme in ("http", "https") and parts.hostname and is_whole:
                uses_tls, user = parts.scheme == "https", parts.username
                login = unquote_to_bytes(f"{user}:{parts.password or ''}") if user else None
                return cls(parts.hostname, parts.port or (443 if uses_tls else 80), uses_tls, login)
        raise ValidationError(
            "the proxy's URL is not like http://USER:PASSWORD@HOST:PORT or https://HOST (it is not "
            "shown, as it may hold a password); SOCKS is not supported"
        )

    def __str__(self) -> str:
        return f"the proxy {_authority(self.host, self.port)}"

    async def tunnel(self, host: str, port: int) -> trio.abc.Stream:
        """A stream to `host`, which the proxy resolves."""
        target = _authority(host.encode("idna").decode(), port)
        request = f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n"
        if self.credentials:
            request += f"Proxy-Authorization: Basic {b64encode(self.credentials).decode()}\r\n"
        stream: trio.abc.Stream = await open_stream(self.host, self.port)
        try:
            if self.uses_tls:
                stream = trio.SSLStream(
                    stream,
                    ssl.create_default_context(),
                    server_hostname=self.host,
                    https_compatible=True,
                )
            await stream.send_all(f"{request}\r\n".encode())
            await _expect_success(stream)
            return stream
        except BaseException as error:
            await trio.aclose_forcefully(stream)
            if isinstance(error.__cause__, ssl.SSLError):  # It must not pass for the peer's.
                raise ConnectionError(f"TLS with it failed: {error.__cause__}") from None
            raise


def environment_proxy(host: str, port: int, secure: bool) -> str | None:
    """The URL of the proxy that the environment names for this peer. One for HTTP comes first."""
    named = urllib.request.getproxies_environment()
    if urllib.request.proxy_bypass_environment(f"{host}:{port}"):  # type: ignore[attr-defined]
        return None
    schemes = ("https", "all") if secure else ("http", "https", "all")
    urls = [named[scheme] for scheme in schemes if scheme in named]
    return min(urls, key=lambda url: url.lower().startswith("socks"), default=None)


async def _expect_success(stream: trio.abc.Stream) -> None:
    answer = b""
    while not re.search(rb"\n\r?\n", answer):
        answer += (data := await stream.receive_some())
        if not data or len(answer) > _MAX_ANSWER_BYTES:
            raise ConnectionError("it gave no HTTP answer")
    # Only the status is shown, since the rest may repeat the credentials.
    status = re.match(rb"HTTP/1\.\d (\d{3})", answer)
    if not status or not status[1].startswith(b"2"):
        raise ConnectionError(f"it answered {status[1].decode() if status else 'without HTTP'}")


def _authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
