"""The seam behind which a light node differs from a full one. Nothing else asks which it is.

Every node starts with this module, so it loads none of the protocol.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple

from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.ids import EventId, Key
from ..engine.removal import discard
from ..engine.replica import Replica

if TYPE_CHECKING:
    from ..query.selector import Selector
    from .exchange import Context, Exchange
    from .policy import Policy


class Upstream(NamedTuple):
    """One of the node's links. Any thread may call these."""

    wake: Callable[[], None]
    """Its session may have something to send."""
    pull: Callable[[], None]
    """Wait until its peer has answered the node's queries, unless it is out of reach."""


class Role(ABC):
    """The methods do what a full node does."""

    pushes_everything = True
    """Whether a peer that has acknowledged a position holds all that the log has up to it."""

    def __init__(self, replica: Replica) -> None:
        self.replica = replica

    @abstractmethod
    def exchange(self, context: "Context", peer_is_light: bool) -> "Exchange": ...

    def features(self, policy: "Policy") -> list[str]:
        """For the node's `Hello`."""
        return []

    def follow(self, selector: "Selector", cursor: str | None) -> Callable[[], None]:
        """Hold all that matches a query past `cursor`, until the result is called."""
        return lambda: None

    def attach(self, link: Upstream) -> Callable[[], None]:
        """A link has started. Returns what to call when it has ended."""
        return lambda: None

    def require_history(self, purpose: str) -> None:
        """Raise unless the node has every entity's whole history."""
        return

    def discard(self, ids: Collection[EventId]) -> list[Event] | None:
        """Drop the events and return them; or `None`, if something that stays builds on them."""
        return discard(self.replica, ids)

    def evict(
        self,
        collection: str,
        may_send: Callable[[Key], bool],
        push: Callable[[frozenset[EventId]], set[EventId]],
    ) -> int:
        """Drop what no query follows. `push` syncs, and returns which events the peer lacks."""
        raise ValidationError("only a light node (ephemeral=True) evicts")
