"""The sync protocol for one connection: frames and time in, frames out.

It touches no socket and reads no clock. WebSockets, `sync_with` and the simulator all drive this
one object, and both ends run the same code; `leads` only says who opens a round.

    phase        on                                   next
    GREETING     Hello that the policy accepts        RECONCILING
    RECONCILING  the round's last turn                LIVE
    LIVE         a new round (Restart asks for one)   RECONCILING
    any          Goodbye, silence, any error          CLOSED

The rules that it keeps:

- An event is acknowledged only after it is stored.
- Only what `_HANDLERS` lists for the phase is accepted.
- Whatever a peer sends, and however little it reads, the pending output stays bounded.

A session is not thread-safe.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, Final

from ...proto import messages as wire
from ...proto.errors import (
    AccessError,
    AnabranchError,
    ProtocolError,
    SyncError,
    SyncTimeoutError,
    VersionError,
)
from ...proto.frames import Reassembler, to_frames
from ...proto.limits import MAX_HELLO_BYTES, MAX_MESSAGE_BYTES, MAX_UNREPORTED_BYTES
from ..replica import Replica
from .barrier import Barrier
from .feed import Feed
from .intake import Intake
from .policy import Peer, Policy
from .pulse import DEFAULT_HEARTBEAT, Pulse
from .reconcile import Reconciler
from .refusals import RefusalLog, printable
from .view import View

log = logging.getLogger("anabranch.sync")

_GOODBYES: Final[dict[str, type[AnabranchError]]] = {
    "access": AccessError,
    "version": VersionError,
    "protocol": ProtocolError,
    "timeout": SyncTimeoutError,
}


class Phase(Enum):
    GREETING = "greeting"
    RECONCILING = "reconciling"
    LIVE = "live"
    CLOSED = "closed"


@dataclass(slots=True)
class Traffic:
    events_sent: int = 0
    events_received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    incoming: int = 0
    """The peer's last word on how many events it has yet to send."""


class Session:
    def __init__(
        self,
        replica: Replica,
        *,
        leads: bool,
        now: float,
        address: str = "",
        policy: Policy | None = None,
        token: str | None = None,
        heartbeat: float | None = DEFAULT_HEARTBEAT,
    ) -> None:
        """Exactly one end `leads`. Without a `heartbeat`, time plays no part."""
        self.phase = Phase.GREETING
        self.error: AnabranchError | None = None
        """Why the session closed."""
        self.peer = Peer(address)
        self.traffic = Traffic()
        self.refusals = RefusalLog()
        self.barrier = Barrier()
        self.log_end = 0
        """Where the log ended when `poll` last looked."""
        self._replica = replica
        self._leads = leads
        self._policy = policy or Policy()
        self._policy_changes = self._policy._changes
        self._pulse = Pulse(heartbeat, now)
        self._frames = Reassembler()
        self._outbox: list[wire.Message] = [
            wire.Hello(wire.PROTOCOL_NAME, (wire.PROTOCOL_VERSION,), token)
        ]
        self._round: Reconciler | None = None
        self._my_turn = False
        self._wants_round = self._asked_for_round = False
        self._unacknowledged = self._unreported_bytes = 0
        self._unreported: list[wire.Refused] = []

    def receive(self, frame: bytes, now: float) -> None:
        """Take one frame from the peer."""
        if self.phase is Phase.CLOSED:
            return
        self.traffic.bytes_received += len(frame)
        self._replica.counters["bytes_received"] += len(frame)
        greeting = self.phase is Phase.GREETING
        try:
            data = self._frames.add(frame, MAX_HELLO_BYTES if greeting else MAX_MESSAGE_BYTES)
            if data is None:
                if not greeting:  # The handshake has one deadline, however it trickles in.
                    self._pulse.heard_part(now)
                return
            message = wire.decode_message(data)
            handler = _HANDLERS[self.phase].get(type(message))
            if handler is None:
                raise ProtocolError(
                    f"{type(message).__name__} is not allowed while {self.phase.value}"
                )
            self._check_policy()
            handler(self, message)
            self._pulse.heard(now)
        except Exception as error:
            self._fail(error)

    def poll(self, now: float) -> list[bytes]:
        """The frames to send now. Due after `receive`, when the log grows, and at `deadline`."""
        self.tick(now)
        try:
            if self.phase in (Phase.RECONCILING, Phase.LIVE):
                self._check_policy()
                self._produce()
                self._outbox += self._pulse.messages(now, sending=bool(self._outbox))
        except Exception as error:
            self._fail(error)
        outbox, self._outbox = self._outbox, []
        frames = [frame for message in outbox for frame in to_frames(wire.encode_message(message))]
        size = sum(map(len, frames))
        self.traffic.bytes_sent += size
        self._replica.counters["bytes_sent"] += size
        return frames

    def tick(self, now: float) -> None:
        """Let time pass while nothing can be sent. It reads no storage."""
        if self.phase is not Phase.CLOSED and self._pulse.is_dead(now):
            self._fail(
                SyncTimeoutError(f"the peer was silent for {self._pulse.silence(now):.1f} s")
            )

    @property
    def deadline(self) -> float:
        """When `poll` or `tick` is next due."""
        return self._pulse.deadline

    @property
    def acknowledged(self) -> int | None:
        """The log position through which the peer has stored or refused everything, if known."""
        return self._feed.acknowledged if self.phase is Phase.LIVE else None

    @property
    def pending(self) -> int | None:
        """At most how many events through `log_end` the peer has yet to store, if known."""
        return self._feed.pending(self.log_end) if self.phase is Phase.LIVE else None

    def _produce(self) -> None:
        if self._unacknowledged:
            self._outbox.append(wire.Ack(self._unacknowledged, self._unreported))
            self._unacknowledged, self._unreported, self._unreported_bytes = 0, [], 0
        if self._round and self._my_turn:
            self._outbox.append(self._round.reply())
            self._my_turn = False
            self._end_round_if_finished()
        if self.phase is not Phase.LIVE:
            return
        end = self.log_end = self._replica.storage.log_end()
        if self._wants_round or self._feed.has_fallen_behind(end):
            self._want_round()
            return
        while message := self._feed.next_message(end):
            self._outbox.append(message)
            self.traffic.events_sent += len(message.events)
        self._outbox += self.barrier.messages(self._feed.cursor, end)

    def _want_round(self) -> None:
        self._wants_round = True
        if self._leads:
            self._outbox.append(self._begin_round().opening())
        elif not self._asked_for_round:
            self._asked_for_round = True
            self._outbox.append(wire.Restart())

    def _begin_round(self) -> Reconciler:
        self.phase = Phase.RECONCILING
        self._wants_round = self._asked_for_round = self._intake.lost_track = False
        self._replica.counters["reconciliations"] += 1
        self._feed.pause()
        self.barrier.reset()
        self.refusals.clear()
        self._round = Reconciler(self._view)
        return self._round

    def _end_round_if_finished(self) -> None:
        if self._round and self._round.finished:
            self._feed.resume(self._round.lacking, self._round.lacks_everything)
            self._round = None
            self.phase = Phase.LIVE

    def _check_policy(self) -> None:
        if self.phase is Phase.GREETING:
            return
        if self._policy_changes != self._policy._changes:
            self._policy_changes = self._policy._changes
            self._wants_round = True
        if not self._policy.may_connect(self.peer):
            raise AccessError("access has been revoked")

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, AnabranchError):
            log.error("the session with %s failed", self.peer.address, exc_info=error)
            error = SyncError(f"the session failed: {error!r}")
        self.phase, self.error = Phase.CLOSED, error
        code = next((code for code, kind in _GOODBYES.items() if isinstance(error, kind)), None)
        # Other errors may name files and hosts, which are not the peer's business.
        goodbye = wire.Goodbye(code or "failure", str(error) if code else "it cannot serve for now")
        self._outbox = [*[m for m in self._outbox if type(m) is wire.Hello], goodbye]

    def _on_hello(self, hello: wire.Hello) -> None:
        if hello.protocol != wire.PROTOCOL_NAME:
            raise ProtocolError("the peer does not speak the Anabranch protocol")
        if wire.PROTOCOL_VERSION not in hello.versions:
            raise VersionError(
                f"no protocol version in common: one side speaks {list(hello.versions[:8])}, the "
                f"other [{wire.PROTOCOL_VERSION}]; upgrade the older one"
            )
        self.peer = Peer(self.peer.address, hello.token)
        if not self._policy.may_connect(self.peer):
            raise AccessError("access denied: " + ("wrong token" if hello.token else "no token"))
        self._view = View(self._replica.storage, self._policy, self.peer)
        self._feed = Feed(self._view)
        self._intake = Intake(self._replica, self._view, self)
        self.phase = Phase.RECONCILING
        if self._leads:
            self._want_round()

    def _on_goodbye(self, goodbye: wire.Goodbye) -> None:
        kind = _GOODBYES.get(goodbye.code, SyncError)
        self.phase, self._outbox = Phase.CLOSED, []
        self.error = kind(f"the peer closed the link: {printable(goodbye.reason)}")

    def _on_ping(self, _: wire.Ping) -> None:
        self._pulse.pinged()

    def _on_pong(self, _: wire.Pong) -> None:
        """Having been heard is all that it is for."""

    def _on_reconcile(self, message: wire.Reconcile) -> None:
        if message.first and not self._leads and not self._round:
            self._begin_round()
        elif message.first or self._my_turn:
            raise ProtocolError("the peer reconciles out of turn")
        if not self._round:
            raise ProtocolError("the peer reconciles outside a round")
        self._round.receive(message)
        self._my_turn = not self._round.finished
        self._end_round_if_finished()

    def _on_restart(self, _: wire.Restart) -> None:
        self._wants_round = True

    def _on_events(self, message: wire.Events) -> None:
        stored, refused = self._intake.store(message.events)
        self._feed.heard(stored)
        self.traffic.events_received += len(message.events)
        self.traffic.incoming = message.remaining
        self._wants_round |= self._intake.lost_track
        self.refusals.add(refused, by_peer=False)
        self._unacknowledged += 1
        self._unreported += refused
        self._unreported_bytes += sum(100 + len(r.ids) + len(r.reason.encode()) for r in refused)
        if self._unreported_bytes > MAX_UNREPORTED_BYTES:
            raise ProtocolError("the peer keeps sending events and does not hear the refusals")

    def _on_ack(self, ack: wire.Ack) -> None:
        first = self._feed.acknowledge(ack.messages)
        self.refusals.add(ack.refused, by_peer=True, position=first)

    def _on_flush(self, flush: wire.Flush) -> None:
        self.barrier.on_flush(flush.number)

    def _on_flushed(self, flushed: wire.Flushed) -> None:
        if self.phase is Phase.LIVE and not self._wants_round:
            self.barrier.on_flushed(flushed.number)
            self.traffic.incoming = 0


_Handlers = dict[type[wire.Message], Callable[[Session, Any], None]]
_OPEN: Final[_Handlers] = {
    wire.Goodbye: Session._on_goodbye,
    wire.Ping: Session._on_ping,
    wire.Pong: Session._on_pong,
    wire.Reconcile: Session._on_reconcile,
    wire.Restart: Session._on_restart,
    wire.Events: Session._on_events,
    wire.Ack: Session._on_ack,
    wire.Flush: Session._on_flush,
    wire.Flushed: Session._on_flushed,
}
_HANDLERS: Final[dict[Phase, _Handlers]] = {
    Phase.GREETING: {wire.Hello: Session._on_hello, wire.Goodbye: Session._on_goodbye},
    Phase.RECONCILING: _OPEN,
    Phase.LIVE: _OPEN,
}
