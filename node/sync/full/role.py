"""A full node's `Role`. Its exchanges load on first use."""

from typing import TYPE_CHECKING

from ..role import Role

if TYPE_CHECKING:
    from ..exchange import Context, Exchange


class FullRole(Role):
    def exchange(self, context: "Context", peer_is_light: bool) -> "Exchange":
        if peer_is_light:
            from ..light.server import LightServer

            return LightServer(context)
        from .exchange import FullExchange

        return FullExchange(context)
