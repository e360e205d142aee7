"""Connections that behave as sockets do, with a real `Session` at each end.

Within a connection, frames arrive whole, once and in order, or the rest never arrives. A partition
holds frames back, as retransmission would, so a connection survives one that is short enough. An
end learns that the other is gone only from a close that reaches it, or from its own heartbeat.
"""

import math
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from operator import attrgetter
from random import Random
from typing import Final

from ..node.node import role_of
from ..node.sync.session import Session
from ..proto.errors import SyncTimeoutError
from ..proto.frames import to_frames
from ..proto.limits import DEFAULT_HEARTBEAT
from ..proto.messages import Ping, Pong, encode_message
from .access_audit import AccessAudit
from .disk import InjectedError
from .ledger import Key
from .light_audit import LightAudit
from .light_machine import LightMachine
from .machine import Machine, World
from .topology import Name

HEARTBEAT: Final = DEFAULT_HEARTBEAT
_REDIAL_SECONDS: Final = (0.1, 2.0)
_SCHEDULING_SECONDS: Final = 0.004
"""How late a poll may be, which lets several frames or commits pile up before it."""
_HEARTBEATS: Final = {frame for m in (Ping(), Pong()) for frame in to_frames(encode_message(m))}


class End:
    """One end of a connection, and the frames that it has sent and that have not yet arrived."""

    def __init__(
        self, network: "Network", machine: Machine, peer: Machine, rng: Random, *, dials: bool
    ) -> None:
        assert machine.node is not None
        options = machine.link_options
        if policy := machine.policies.get(peer.name):
            options = {**options, "policy": policy}
        self.machine = machine
        self.other: End
        self.dials = dials
        self.open = True
        self.swallowed = False
        """Nothing that this end sends will arrive any more."""
        self._network = network
        self._world = network.world
        self._rng = rng
        self.holding = self._world.ledger.holdings[machine.name]
        self.session = Session(
            role_of(machine.node),
            leads=not dials,
            now=self._world.clock.now,
            address="sim",
            **options,
        )
        self.light_audit = (
            LightAudit(self._world, machine, self.session)
            if isinstance(machine, LightMachine)
            else None
        )
        self.access_audit = (
            AccessAudit(self._world, machine, peer) if policy or machine.light else None
        )
        """Of what this end sends. Without one, nothing may be hidden or refused."""
        self.on_frame: Callable[[], None] | None = None
        self._in_flight: deque[tuple[float, bytes | None]] = deque()
        self._moving = False
        self._next_poll = math.inf
        self._audited = 0
        """The log position through which acknowledgements have been checked."""

    def wake(self) -> None:
        self._poll_at(self._world.clock.now + self._rng.random() * _SCHEDULING_SECONDS)

    def _poll_at(self, time: float) -> None:
        if time < self._next_poll:
            self._next_poll = time
            self._world.clock.at(time, self._poll)

    def _poll(self) -> None:
        now = self._world.clock.now
        if not self.open or now < self._next_poll:
            return
        self._next_poll = math.inf
        frames = self.session.poll(now)
        if self.light_audit:
            self.light_audit.sends(frames)
        if self.access_audit:
            self.access_audit.sends(frames)
        for frame in frames:
            self._send(frame)
        if self.session.error:
            self._audit_error(self.session.error)
            self.close()
        else:
            self._poll_at(max(self.session.deadline, math.nextafter(now, math.inf)))

    def _send(self, frame: bytes | None) -> None:
        """`None` is the end of the stream."""
        self._network.note(frame)
        if frame is not None:
            counts = self._world.trace.counts
            counts["frames"] += 1
            counts["bytes"] += len(frame)
            if self.other.light_audit:
                self.other.light_audit.peer_sends()
        delay = self._rng.uniform(*self._network.delay)
        self._in_flight.append((self._world.clock.now + delay, frame))
        self.move()

    def move(self) -> None:
        if self._in_flight and not self._moving:
            self._moving = True
            self._world.clock.at(self._in_flight[0][0], self._arrive)

    def _arrive(self) -> None:
        self._moving = False
        if self.swallowed or not self.other.open:
            self._in_flight.clear()
        elif self._in_flight and self._network.passes(self.machine.name, self.other.machine.name):
            self.other.receive(self._in_flight.popleft()[1])
            self.move()

    def receive(self, frame: bytes | None) -> None:
        self._network.note(frame)
        if frame is None:
            self.close()
            return
        audit = self.other.access_audit
        with audit.arriving(self.session) if audit else nullcontext():
            if self.light_audit:
                self.light_audit.receive(frame, self.other.holding, self.other.has_hidden)
            else:
                self.session.receive(frame, self._world.clock.now)
        if self.other.light_audit:
            self.other.light_audit.peer_receives(frame)
        self._audit_refusals()
        if not self._has_light_end:
            self._audit_acknowledgements()
        if self.on_frame:
            self.on_frame()
        self.wake()

    def close(self) -> None:
        if self.open:
            self.open = False
            self.session.close()
            self._send(None)
            self._network.closed(self)

    def lose_tail(self) -> None:
        """Some of what was sent last never left the machine."""
        for _ in range(self._rng.randint(0, len(self._in_flight))):
            self._in_flight.pop()

    def has_hidden(self, key: Key) -> bool:
        return self.access_audit is not None and self.access_audit.has_hidden(key)

    @property
    def _has_light_end(self) -> bool:
        return self.machine.light or self.other.machine.light

    def _audit_refusals(self) -> None:
        """A light node may offer a write before its parents. Settling shows whether it is lost."""
        expected = ["orphan"] if self._has_light_end else []
        if self.machine.policies or self.other.machine.policies:
            expected = ["orphan", "access"]  # The access audit asks for the reason of each.
        for refusal in self.session.refusals.kept:
            if refusal.code not in expected:
                names = f"{self.machine.name} and {self.other.machine.name}"
                self._world.fail("protocol", f"between nodes {names}: {refusal}")

    def _audit_acknowledgements(self) -> None:
        """Whatever this end believes the peer to have stored is on the peer's disk."""
        name, peer = self.machine.name, self.other.machine.name
        position, log = self.session.acknowledged or 0, self.machine.log
        if position <= self._audited:
            return
        first, last = (
            bisect_right(log, at, key=attrgetter("position")) for at in (self._audited, position)
        )
        self._audited, theirs = position, self.other.holding
        refused = self.access_audit.refused if self.access_audit else ()
        for id in (stored.id for stored in log[first:last] if stored.id not in theirs.ids):
            event = self._world.ledger.entries[id]
            if not (id in theirs.discarded or id in refused or self.has_hidden(event.key)):
                text = f"node {name} was told that node {peer} has stored {event}, which it has not"
                self._world.fail("acknowledgement", text)

    def _audit_error(self, error: Exception) -> None:
        """Between honest nodes, only silence and a failed disk end a session."""
        name, peer = self.machine.name, self.other.machine.name
        if isinstance(error, SyncTimeoutError):
            self._world.trace.counts["timeouts"] += 1
        elif not any(isinstance(end.session.error, InjectedError) for end in (self, self.other)):
            self._world.fail("protocol", f"node {name} lost its link to node {peer}: {error}")


class Network:
    """Keeps every link connected, as far as the faults allow."""

    def __init__(
        self,
        world: World,
        machines: Mapping[Name, Machine],
        links: Iterable[tuple[Name, Name]],
        delay: tuple[float, float],
    ) -> None:
        self.world = world
        self.delay = delay
        self.links = tuple(links)
        self.last_noise = 0.0
        """When something other than a heartbeat last happened."""
        self.ends: dict[Name, list[End]] = {name: [] for name in machines}
        """The open ends of each machine."""
        self._machines = machines
        self._queries: dict[LightMachine, dict[int, str]] = {
            machine: {} for machine in machines.values() if isinstance(machine, LightMachine)
        }
        self._blocked: Counter[tuple[Name, Name]] = Counter()
        self._rngs = {link: world.random("link", *link) for link in self.links}
        for name, machine in machines.items():
            machine.on_growth = lambda name=name: self.wake(name)  # type: ignore[misc]
        for link in self.links:
            self._dial_after(0, link)

    def note(self, frame: bytes | None = None) -> None:
        if frame not in _HEARTBEATS:
            self.last_noise = self.world.clock.now

    def notice_queries(self) -> None:
        """Poll the light nodes whose subscriptions have changed, as their links would."""
        for machine, known in self._queries.items():
            if machine.queries != known:
                self._queries[machine] = machine.queries
                self.wake(machine.name)

    def passes(self, source: Name, target: Name) -> bool:
        return (source, target) not in self._blocked

    def can_connect(self, a: Name, b: Name) -> bool:
        are_up = self._machines[a].node is not None and self._machines[b].node is not None
        return are_up and self.passes(a, b) and self.passes(b, a)

    def block(self, directions: Iterable[tuple[Name, Name]]) -> None:
        self.note()
        self._blocked.update(directions)

    def unblock(self, directions: Iterable[tuple[Name, Name]]) -> None:
        self.note()
        self._blocked -= Counter(directions)
        for ends in self.ends.values():
            for end in ends:
                end.other.move()

    def closed(self, end: End) -> None:
        self.ends[end.machine.name].remove(end)
        if end.machine.light:  # Its other sessions subscribe again.
            self.wake(end.machine.name)
        if end.dials:
            link = (end.machine.name, end.other.machine.name)
            self._dial_after(self._rngs[link].uniform(*_REDIAL_SECONDS), link)

    def wake(self, name: Name) -> None:
        for end in self.ends[name]:
            end.wake()

    def _dial_after(self, seconds: float, link: tuple[Name, Name]) -> None:
        self.world.clock.after(seconds, lambda: self._dial(link))

    def _dial(self, link: tuple[Name, Name]) -> None:
        rng = self._rngs[link]
        if not self.can_connect(*link):
            self._dial_after(rng.uniform(*_REDIAL_SECONDS), link)
            return
        self.world.trace.counts["connections"] += 1
        dialler, listener = (self._machines[name] for name in link)
        near = End(self, dialler, listener, rng, dials=True)
        far = End(self, listener, dialler, rng, dials=False)
        near.other, far.other = far, near
        for end in (near, far):
            self.ends[end.machine.name].append(end)
            end.wake()
