"""Heartbeats: noticing a connection that is open but carries nothing."""

import math
from typing import Final

from ...proto.messages import Message, Ping, Pong

_REASSURE_SECONDS: Final = 1.0


class Heartbeat:
    """Pings after one heartbeat of silence, and gives up two heartbeats later.

    The two are counted from the ping, not from the last frame, so that the time which this node
    spends on a large batch is never held against the peer.
    """

    def __init__(self, heartbeat: float | None, now: float) -> None:
        self._heartbeat = math.inf if heartbeat is None else heartbeat
        self.heard_at = self._spoke = now
        self._doubted: float | None = now  # The first Hello is as good as a ping.
        self._ping_due = self._pong_due = False

    @property
    def deadline(self) -> float:
        if self._doubted is None:
            return self.heard_at + self._heartbeat
        return self._doubted + 2 * self._heartbeat

    def heard(self, now: float) -> None:
        self.heard_at, self._doubted, self._ping_due = now, None, False

    def heard_part(self, now: float) -> None:
        """A peer in the middle of a long message cannot get a ping through; answer it unasked."""
        self.heard(now)
        self._pong_due |= now - self._spoke > min(_REASSURE_SECONDS, self._heartbeat)

    def pinged(self, _: Message) -> None:
        self._pong_due = True

    def is_dead(self, now: float) -> bool:
        if now < self.deadline:
            return False
        if self._doubted is None:
            self._doubted, self._ping_due = now, True
            return False
        return True

    def messages(self, now: float, sending: bool) -> list[Message]:
        """What to send besides the other messages, if the session is `sending` any."""
        due: list[Message] = []
        if self._ping_due:
            due.append(Ping())
        elif self._pong_due and not sending:
            due.append(Pong())
        self._ping_due = self._pong_due = False
        if due or sending:
            self._spoke = now
        return due
