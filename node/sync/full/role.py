"""A full node's `Role`. Every node starts with this module, so the protocol loads on first use."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NoReturn

from ....proto.errors import ValidationError
from ....proto.event import Event
from ....proto.ids import EventId
from ...engine.replica import Replica

if TYPE_CHECKING:
    from ..exchange import Context, Exchange


class FullRole:
    pushes_everything = True

    def __init__(self, replica: Replica) -> None:
        self.replica = replica

    def features(self, policy: object) -> list[str]:
        return []

    def exchange(self, context: "Context", peer_is_light: bool) -> "Exchange":
        if peer_is_light:
            from ..light.server import LightServer

            return LightServer(context)
        from .exchange import FullExchange

        return FullExchange(context)

    def follow(self, selector: object, cursor: str | None) -> Callable[[], None]:
        return lambda: None

    def attach(self, link: object) -> Callable[[], None]:
        return lambda: None

    def require_history(self, purpose: str) -> None:
        """It has that."""

    def discard(self, ids: Collection[EventId]) -> list[Event] | None:
        from ...engine.removal import discard

        return discard(self.replica, ids)

    def evict(self, collection: str, may_send: object, push: object) -> NoReturn:
        raise ValidationError("only a light node (ephemeral=True) evicts")
