"""What a link leaves in the database: its watermark, and its last status for other processes."""

import time
from typing import Final, NamedTuple

from ...proto.packing import pack
from ..engine.watermark import PEER_PREFIX, SavedMark
from ..storage.storage import Storage
from .status import LinkStatus

_SAVE_SECONDS: Final = 1.0


class LinkNote(NamedTuple):
    state: str
    last_error: str | None
    incoming: int
    refusals: int
    first_refusal: str | None
    time: int


class LinkRecord:
    def __init__(self, storage: Storage, url: str) -> None:
        self._mark = SavedMark(storage, PEER_PREFIX + url)
        self.stored = self._mark.read().position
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
            # Not `raise_to`: a peer that was restored holds less than it once acknowledged.
            self._mark.reset_to(news[0], pack(LinkNote(*facts, int(time.time()))))
            self._saved, self._saved_at = news, time.monotonic()
