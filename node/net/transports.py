"""The transports, by the scheme of their URLs."""

from typing import Final

from .transport import Transport
from .websocket.accepting import WebSocketAcceptor
from .websocket.dialling import WebSocketDialler

_WEBSOCKET: Final = Transport(WebSocketDialler, WebSocketAcceptor)

TRANSPORTS: Final = {"ws": _WEBSOCKET, "wss": _WEBSOCKET}


def transport_for(address: object) -> Transport:
    """The one for a URL, or for a host to listen on. WebSockets take whatever has no other."""
    scheme, separator, _ = str(address).partition("://")
    return TRANSPORTS.get(scheme, _WEBSOCKET) if separator else _WEBSOCKET
