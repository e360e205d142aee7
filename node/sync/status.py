"""A link's status: as a program sees it, and as it is left in the database for other processes."""

import time
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple, TypeAlias

from ...proto.packing import pack
from ..storage.storage import PEER_PREFIX, Storage, Watermark
from .refusals import Refusal

LinkState: TypeAlias = Literal["connecting", "syncing", "synced", "disconnected", "closed"]
_SAVE_SECONDS: Final = 1.0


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


class LinkNote(NamedTuple):
    state: str
    last_error: str | None
    incoming: int
    refusals: int
    first_refusal: str | None
    time: int


class LinkRecord:
    def __init__(self, storage: Storage, url: str) -> None:
        self._storage, self._name = storage, PEER_PREFIX + url
        self.stored = storage.watermarks().get(self._name, Watermark(0)).position
        """The log position through which the peer is known to have stored everything."""
        self._saved: object = None
        self._saved_at = 0.0

    @property
    def is_due(self) -> bool:
        """A save costs a durable write, so a busy link makes few."""
        return time.monotonic() > self._saved_at + _SAVE_SECONDS

    def save(self, status: LinkStatus) -> None:
        refusals = status.refusals
        reason = refusals[0].reason if refusals else None
        facts = (status.state, status.last_error, status.incoming, len(refusals), reason)
        if (news := (self.stored, facts)) != self._saved:
            mark = Watermark(news[0], pack(LinkNote(*facts, int(time.time()))))
            self._storage.set_watermark(self._name, mark, lower=True)  # A peer may be restored.
            self._saved, self._saved_at = news, time.monotonic()
