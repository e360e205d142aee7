"""The transactions that one side of a link would not store."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from ...proto.errors import RefusedError
from ...proto.ids import Clock, EventId
from ...proto.limits import MAX_REASON, MAX_REFUSED_IDS
from ...proto.messages import Refused

log = logging.getLogger("anabranch.sync")


@dataclass(frozen=True, slots=True)
class Refusal:
    """One transaction that a link could not deliver."""

    events: tuple[EventId, ...]
    """The ids of its events, without any that the refusing side holds already."""
    code: str
    """One of "access" (a policy), "invalid" and "orphan" (it builds on a refused one)."""
    reason: str
    by_peer: bool
    """Whether the peer refused this node's transaction, and not the other way round."""


class RefusalLog:
    """The refusals since the last round began. A round offers every refused transaction again."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.kept: tuple[Refusal, ...] = ()
        """The first of them. Later ones mostly build on these."""
        self.count = 0
        self.first_position: int | None = None
        """No event before this position in the log was refused by the peer."""
        self._ids = 0

    def add(self, refused: Iterable[Refused], *, by_peer: bool, position: int = 0) -> None:
        fresh: list[Refusal] = []
        for ids, code, reason in refused:
            if not self.count:
                who = "the peer" if by_peer else "this node"
                log.warning("%s refused a transaction: %s", who, printable(reason))
            self.count += 1
            if by_peer and self.first_position is None:
                self.first_position = position
            if self._ids < MAX_REFUSED_IDS:
                events = tuple(Clock.from_bytes(ids))
                self._ids += len(events) + 1
                fresh.append(Refusal(events, printable(code), printable(reason), by_peer))
        if fresh:
            self.kept = (*self.kept, *fresh)


def refused_error(refusals: tuple[Refusal, ...], count: int) -> RefusedError:
    first = refusals[0]
    error = RefusedError(
        f"{count} transaction{'s were' if count > 1 else ' was'} refused, the first by "
        f"{'the peer' if first.by_peer else 'this node'}: {first.reason}"
    )
    error.refusals = refusals
    return error


def printable(text: str) -> str:
    """A peer's words, short and without control characters, for logs and terminals."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:MAX_REASON])
