"""Links through forward proxies. Every address that a test names is a socket of its own."""

import asyncio
import logging
import socket
import ssl
import threading
from base64 import b64encode
from contextlib import ExitStack, suppress
from select import select

import pytest

from anabranch import AccessError, ValidationError
from tests.helpers import DEADLINE, assert_converged, create, eventually
from tests.node.net.test_links import port_of
from tests.node.sync.test_access import certificate  # noqa: F401

OPENED = b"HTTP/1.1 200 OK\r\n\r\n"


class Responder:
    """Records each request and sends `answer`. Then it carries bytes to `target`, if given."""

    def __init__(self, answer, target=None, tls=None):
        self.requests = []
        self._answer, self._target, self._tls = answer, target, tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def close(self):
        self._over.set()
        self._thread.join()
        self._listener.close()

    def _accept(self):
        while not self._over.is_set():
            if select([self._listener], [], [], 0.02)[0]:
                caller = self._listener.accept()[:1]
                threading.Thread(target=self._serve, args=caller, daemon=True).start()

    def _serve(self, near):
        with ExitStack() as stack, suppress(OSError):
            near = self._tls.wrap_socket(near, server_side=True) if self._tls else near
            self.requests.append(stack.enter_context(near).recv(4096).decode())
            near.sendall(self._answer)
            if not self._target:
                self._over.wait(DEADLINE)
                return
            far = stack.enter_context(socket.create_connection(("127.0.0.1", self._target)))
            while not self._over.is_set():
                for side in select([near, far], [], [], 0.02)[0]:
                    if not (data := side.recv(1 << 16)):
                        return
                    (far if side is near else near).sendall(data)


@pytest.fixture
def responder():
    with ExitStack() as stack:

        def make(*arguments):
            stack.callback((made := Responder(*arguments)).close)
            return made

        yield make


@pytest.fixture
def blocked():
    """An address that refuses connections."""
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{unlistening.getsockname()[1]}"


@pytest.fixture
def tls(certificate):  # noqa: F811
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    return context


def first_error(link):
    return eventually(lambda: link.status.last_error)


@pytest.mark.parametrize("name", ["http_proxy", "HTTPS_PROXY", "all_proxy"])
@pytest.mark.parametrize("direct", [None, b"", b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n"])
def test_the_environments_proxy_is_used_when_the_direct_route_refuses_hangs_or_forbids(
    open_node, responder, blocked, monkeypatch, name, direct
):
    hub, client = open_node(), open_node()
    create(hub, "n", {"blob": bytes(range(256)) * 4000})
    proxy = responder(OPENED, port_of(hub.serve()))
    address = blocked if direct is None else responder(direct).address
    monkeypatch.setenv(name, f"http://{proxy.address}")
    assert client.connect(f"ws://{address}").wait_synced(DEADLINE).last_error is None
    assert proxy.requests == [f"CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n\r\n"]
    assert_converged(hub, client)


@pytest.mark.parametrize("kind", ["dead", "refusing", "hanging", "mute", "malformed", "socks"])
def test_no_proxy_in_the_environment_keeps_a_link_from_a_peer_that_it_can_reach(
    open_node, responder, blocked, monkeypatch, kind
):
    answers = {"refusing": b"HTTP/1.1 403 No\r\n\r\n", "hanging": b"", "mute": OPENED}
    urls = {"dead": blocked, "malformed": "http://[", "socks": f"socks5://{blocked}"}
    proxy = responder(answers.get(kind, b""))
    monkeypatch.setenv("http_proxy", urls.get(kind, proxy.address))
    hub, client = open_node(), open_node()
    with hub.serve() as server, client.connect(server.url) as link:
        assert link.wait_synced(DEADLINE).last_error is None

    link = client.connect(server.url)  # The hub comes back while the proxy is being tried.
    eventually(lambda: link.status.last_error or proxy.requests)
    hub.serve(port=port_of(server))
    assert "timed out" not in (link.wait_synced(DEADLINE).last_error or "")


@pytest.mark.parametrize(
    ("options", "exempt"),
    [({"proxy": None}, ""), ({"proxy": False}, ""), ({}, "other, 127.0.0.1"), ({}, "*")],
)
def test_the_environments_proxy_can_be_turned_off(
    open_node, responder, blocked, monkeypatch, options, exempt
):
    proxy = responder(OPENED, port_of(open_node().serve()))
    monkeypatch.setenv("http_proxy", proxy.address)
    monkeypatch.setenv("no_proxy", exempt)
    assert "proxy" not in first_error(open_node().connect(f"ws://{blocked}", **options))
    assert proxy.requests == []


def test_a_given_proxy_is_the_only_route(open_node, responder, blocked, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    server, client = open_node().serve(), open_node()
    assert f"the proxy {blocked}" in first_error(client.connect(server.url, proxy=blocked))
    assert server.links == []
    proxy = responder(OPENED, port_of(server))
    asyncio.run(client.connect_async(server.url, proxy=proxy.address)).wait_synced(DEADLINE)
    assert len(proxy.requests) == 1


def test_credentials_go_to_the_proxy_and_nowhere_else(
    open_node, responder, blocked, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    encoded = b64encode(b"ann:se@cret").decode()
    proxy = responder(f"HTTP/1.1 407 se@cret {encoded}\r\n\r\n".encode())
    monkeypatch.setenv("http_proxy", f"http://ann:se%40cret@{proxy.address}/")
    error = first_error(open_node().connect(f"ws://{blocked}"))
    assert f"the proxy {proxy.address}: it answered 407" in error
    assert f"Proxy-Authorization: Basic {encoded}\r\n" in proxy.requests[0]
    assert not [word for word in ("ann:", "cret", encoded) if word in error + caplog.text]


@pytest.mark.parametrize(
    "url", ["socks5://u:secret@127.0.0.1", "http://u:secret", "http://127.0.0.1:1/secret@h", ""]
)
def test_an_unusable_proxy_url_is_reported_without_being_shown(
    open_node, blocked, monkeypatch, url
):
    with pytest.raises(ValidationError) as raised:
        open_node().connect(f"ws://{blocked}", proxy=url)
    assert "secret" not in str(raised.value)
    assert raised.value.__context__ is None
    monkeypatch.setenv("http_proxy", url)
    error = first_error(open_node().connect(f"ws://{blocked}"))
    assert "secret" not in error
    assert ("proxy" in error) == bool(url)


def test_tls_with_the_peer_runs_through_the_tunnel(
    open_node,
    responder,
    blocked,
    monkeypatch,
    tls,
    certificate,  # noqa: F811
):
    proxy = responder(OPENED, port_of(open_node().serve(ssl=tls)))
    monkeypatch.setenv("https_proxy", proxy.address)
    with pytest.raises(AccessError, match="certificate"):
        open_node().connect(f"wss://{blocked}").wait_synced(DEADLINE)
    trusting = ssl.create_default_context(cafile=certificate)
    open_node().connect(f"wss://{blocked}", ssl=trusting).wait_synced(DEADLINE)


def test_an_https_proxy_must_have_a_trusted_certificate(
    open_node,
    responder,
    blocked,
    monkeypatch,
    tls,
    certificate,  # noqa: F811
):
    proxy = responder(OPENED, port_of(open_node().serve()), tls)
    link = open_node().connect(f"ws://{blocked}", proxy=f"https://{proxy.address}")
    assert "certificate" in first_error(link)
    assert proxy.requests == []
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    link.wait_synced(DEADLINE)


def test_a_redirect_is_followed_on_no_route(open_node, responder, monkeypatch):
    elsewhere = responder(b"")
    moved = f"HTTP/1.1 302 Found\r\nLocation: ws://{elsewhere.address}\r\nContent-Length: 0\r\n\r\n"
    peer = responder(moved.encode())
    proxy = responder(OPENED, int(peer.address.partition(":")[2]))
    monkeypatch.setenv("http_proxy", proxy.address)
    assert first_error(open_node().connect(f"ws://{peer.address}")).count("HTTP 302") == 2
    assert elsewhere.requests == []
    assert not [request for request in proxy.requests if elsewhere.address in request]
