"""The sync protocol for one connection: frames and time in, frames out.

It touches no socket and reads no clock. WebSockets, `sync_with` and the simulator all drive this
one object, and both ends run the same code; `leads` only says who opens a round.

    phase      accepts                                     next
    GREETING   a Hello that the policy lets in             OPEN
    OPEN       Ping, Pong, Flush, Flushed, and what its
               exchange (in full/ or light/) handles
    either     Goodbye, silence, anything else, any error  CLOSED

The rules that it keeps:

- An event is acknowledged only after it is stored.
- The policy is asked before anything is read or written for the peer.
- Whatever a peer sends, and however little it reads, the pending output stays bounded.

A session is not thread-safe.
"""

import logging
from collections import deque
from enum import Enum
from typing import Final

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
from ...proto.limits import DEFAULT_HEARTBEAT, MAX_HELLO_BYTES, MAX_MESSAGE_BYTES
from .access import Access
from .barrier import Barrier
from .exchange import Context, Exchange, Handlers, Inquiry, SigningKey, Traffic
from .heartbeat import Heartbeat
from .policy import Peer, Policy, version_of
from .refusals import RefusalLog, printable
from .role import Role

log = logging.getLogger("anabranch.sync")

_GOODBYES: Final[dict[str, type[AnabranchError]]] = {
    "access": AccessError,
    "version": VersionError,
    "protocol": ProtocolError,
    "timeout": SyncTimeoutError,
}


class Phase(Enum):
    GREETING = "greeting"
    OPEN = "open"
    CLOSED = "closed"


class Session:
    def __init__(
        self,
        role: Role,
        *,
        leads: bool,
        now: float,
        address: str = "",
        policy: Policy | None = None,
        token: str | None = None,
        signing_key: "SigningKey | None" = None,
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
        self.inquiries: deque[Inquiry] = deque()
        self.log_end = 0
        """Where the log ended when `poll` last looked."""
        self._role = role
        self._replica = role.replica
        self._leads = leads
        self._signing_key = signing_key
        self._policy = policy or Policy()
        self._policy_version = version_of(self._policy)
        self._heartbeat = Heartbeat(heartbeat, now)
        self._frames = Reassembler()
        self._exchange: Exchange | None = None
        self._handlers: Handlers = {wire.Hello: self._on_hello, wire.Goodbye: self._on_goodbye}
        features = role.features(self._policy)
        self._outbox: list[wire.Message] = [
            wire.Hello(wire.PROTOCOL_NAME, (wire.PROTOCOL_VERSION,), token, features)
        ]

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
                    self._heartbeat.heard_part(now)
                return
            message = wire.decode_message(data)
            handler = self._handlers.get(type(message))
            if handler is None:
                raise ProtocolError(f"the peer sent {type(message).__name__} out of place")
            self._check_policy()
            handler(message)
            self._heartbeat.heard(now)
        except Exception as error:
            self._fail(error)

    def poll(self, now: float) -> list[bytes]:
        """The frames to send now. Due after `receive`, when the log grows, and at `deadline`."""
        self.tick(now)
        try:
            if self._exchange:
                self._check_policy()
                self.log_end = self._replica.storage.log_end()
                self._outbox += self._exchange.produce(self.log_end)
                self._outbox += self._heartbeat.messages(now, sending=bool(self._outbox))
        except Exception as error:
            self._fail(error)
        if not self._outbox:
            return []
        outbox, self._outbox = self._outbox, []
        frames = [frame for message in outbox for frame in to_frames(wire.encode_message(message))]
        size = sum(map(len, frames))
        self.traffic.bytes_sent += size
        self._replica.counters["bytes_sent"] += size
        return frames

    def tick(self, now: float) -> None:
        """Let time pass while nothing can be sent. It reads no storage."""
        if self.phase is not Phase.CLOSED and self._heartbeat.is_dead(now):
            silence = now - self._heartbeat.heard_at
            self._fail(SyncTimeoutError(f"the peer was silent for {silence:.1f} s"))

    def restart(self) -> None:
        """Find out anew what the peer lacks."""
        if self._exchange:
            self._exchange.must_restart = True

    def close(self) -> None:
        """The connection is gone. It may be called again."""
        exchange, self._exchange, self.phase = self._exchange, None, Phase.CLOSED
        self._handlers = {}
        if exchange:
            exchange.close()

    @property
    def is_mid_message(self) -> bool:
        """Whether the next frame may complete a long message, and so take long to handle."""
        return self._frames.is_mid_message

    @property
    def deadline(self) -> float:
        """When `poll` or `tick` is next due."""
        return self._heartbeat.deadline

    @property
    def acknowledged(self) -> int | None:
        """The log position through which the peer has stored or refused everything, if known."""
        return progress[0] if (progress := self._progress()) else None

    @property
    def pending(self) -> int | None:
        """At most how many events through `log_end` the peer has yet to store, if known."""
        return progress[1] if (progress := self._progress()) else None

    def _progress(self) -> tuple[int, int] | None:
        return self._exchange.progress(self.log_end) if self._exchange else None

    def _check_policy(self) -> None:
        if self.phase is Phase.GREETING:
            return
        if self._policy_version != version_of(self._policy):
            self._policy_version = version_of(self._policy)
            self.restart()
        if not self._policy.may_connect(self.peer):
            raise AccessError("access has been revoked")

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, AnabranchError):
            log.error("the session with %s failed", self.peer.address, exc_info=error)
            error = SyncError(f"the session failed: {error!r}")
        # Its traceback would keep the peer's message alive for as long as the error.
        error.__traceback__ = error.__context__ = error.__cause__ = None
        self.error = error
        self.close()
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
        access = Access(self._replica.storage, self._policy, self.peer)
        key = self._signing_key if wire.ATTESTATIONS in hello.features else None
        shared = (self.traffic, self.refusals, self.barrier, self.inquiries)
        context = Context(self._replica, access, *shared, self._leads, key)
        self._exchange = self._role.exchange(context, wire.LIGHT in hello.features)
        self.phase = Phase.OPEN
        self._handlers = {
            wire.Goodbye: self._on_goodbye,
            wire.Ping: self._heartbeat.pinged,
            wire.Pong: lambda _: None,  # Having been heard is all that it is for.
            wire.Flush: lambda flush: self.barrier.on_flush(flush.number),
            wire.Flushed: self._on_flushed,
            **self._exchange.handlers,
        }

    def _on_goodbye(self, goodbye: wire.Goodbye) -> None:
        kind = _GOODBYES.get(goodbye.code, SyncError)
        self.error = kind(f"the peer closed the link: {printable(goodbye.reason)}")
        self._outbox = []
        self.close()

    def _on_flushed(self, flushed: wire.Flushed) -> None:
        if self._progress():
            self.barrier.on_flushed(flushed.number)
            self.traffic.incoming = 0
