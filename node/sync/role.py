"""The seam behind which a light node differs from a full one. Nothing else asks which it is."""

from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from ...proto.event import Event
from ...proto.ids import EventId, Key
from ..engine.replica import Replica
from ..query.selector import Selector
from .exchange import Context, Exchange
from .policy import Policy


class Upstream(NamedTuple):
    """One of the node's links. Any thread may call these."""

    wake: Callable[[], None]
    """Its session may have something to send."""
    pull: Callable[[], None]
    """Wait until its peer has answered the node's queries, unless it is out of reach."""


class Role(Protocol):
    replica: Replica
    pushes_everything: bool
    """Whether a peer that has acknowledged a position holds all that the log has up to it."""

    def features(self, policy: Policy) -> list[str]:
        """For the node's `Hello`."""

    def exchange(self, context: Context, peer_is_light: bool) -> Exchange: ...

    def follow(self, selector: Selector, cursor: str | None) -> Callable[[], None]:
        """Hold all that matches a query past `cursor`, until the result is called."""

    def attach(self, link: Upstream) -> Callable[[], None]:
        """A link has started. Returns what to call when it has ended."""

    def require_history(self, purpose: str) -> None:
        """Raise unless the node has every entity's whole history."""

    def discard(self, ids: Collection[EventId]) -> list[Event] | None:
        """Drop the events and return them; or `None`, if something that stays builds on them."""

    def evict(
        self,
        collection: str,
        may_send: Callable[[Key], bool],
        push: Callable[[frozenset[EventId]], set[EventId]],
    ) -> int:
        """Drop what no query follows. `push` syncs, and returns which events the peer lacks."""
