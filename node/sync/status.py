"""What a program can see of a link."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from .refusals import Refusal

LinkState: TypeAlias = Literal["connecting", "syncing", "synced", "disconnected", "closed"]


@dataclass(frozen=True, slots=True)
class LinkStatus:
    """A link at one moment. The traffic is that of its latest connection."""

    peer: str
    """The URL that was dialled, or the address that called."""
    state: LinkState
    last_error: str | None = None
    """Why the last connection or attempt failed. It stays after the link has recovered."""
    pending: int = 0
    """At most this many of this node's events have yet to be stored by the peer."""
    incoming: int = 0
    """About this many of the peer's events have yet to arrive."""
    events_sent: int = 0
    events_received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    refusals: tuple[Refusal, ...] = ()
