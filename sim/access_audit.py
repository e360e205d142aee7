"""What must hold of the events that cross a connection in one direction, under its two policies.

What the sender may show is judged when it sends, and what the receiver may take when that arrives.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple

from blake3 import blake3

from ..node.sync.session import Session
from ..proto import messages as wire
from ..proto.frames import Reassembler
from ..proto.limits import MAX_MESSAGE_BYTES
from .ledger import Entry, Key
from .limits import Limits
from .machine import Machine, World


class _Offer(NamedTuple):
    """One `Events` message."""

    transactions: list[list[Entry]]
    unoffered: set[bytes]
    """Other events of those transactions, which the sender could not or might not send along."""


class AccessAudit:
    def __init__(self, world: World, sender: Machine, receiver: Machine) -> None:
        self.refused: set[bytes] = set()
        """The events of the transactions that the receiver had reason to refuse, and did."""
        self.refused_lately: set[bytes] = set()
        """The same, since somebody last cleared this."""
        self._world = world
        self._sender = sender
        self._receiver = receiver
        self._holding = world.ledger.holdings[sender.name]
        self._read_limits: set[Limits] = set()
        self._frames = Reassembler()
        self._in_flight: deque[_Offer | None] = deque()

    def has_hidden(self, key: Key) -> bool:
        """Whether the sender has hidden the entity at any time on this connection."""
        return any(limits.hides(key) for limits in self._read_limits)

    def sends(self, frames: list[bytes]) -> None:
        """Call it after every poll, even one without frames."""
        limits = self._sender.limits_for(self._receiver.name)
        self._read_limits.add(limits)
        for frame in frames:
            data = self._frames.add(frame, MAX_MESSAGE_BYTES)
            self._in_flight.append(
                self._inspect(wire.decode_message(data), limits) if data else None
            )

    def _inspect(self, message: wire.Message, limits: Limits) -> _Offer | None:
        ledger, keys, entries = self._world.ledger, [], []
        if isinstance(message, wire.Events | wire.Found):
            ids = (blake3(data).digest() for data in message.events)
            entries = [ledger.entries[id] for id in ids if id in ledger.entries]
            keys = [entry.key for entry in entries]
        elif isinstance(message, wire.Answer):
            snapshots = (*message.snapshots, *[each.snapshot for each in message.attested])
            keys = [part[:2] for part in message.bridges] + [part[:2] for part in snapshots]
            keys += [part[:2] for part in message.released]
        for key in filter(limits.hides, keys):
            text = f"node {self._sender.name} sent {'/'.join(key)} to node {self._receiver.name}"
            self._world.fail("access", f"{text}, which may not read it")
        if not isinstance(message, wire.Events):
            return None
        groups = [list(group) for _, group in groupby(entries, lambda entry: entry.transaction)]
        members = (id for group in groups for id in group[0].transaction)
        apart = self._holding.apart
        unoffered = {id for id in members if id in apart or limits.hides(ledger.entries[id].key)}
        return _Offer(groups, unoffered)

    @contextmanager
    def arriving(self, session: Session) -> Iterator[None]:
        """Surrounds the delivery of the next frame to the receiver's `session`."""
        offer = self._in_flight.popleft()
        if offer is None:
            yield
            return
        holding = self._world.ledger.holdings[self._receiver.name]
        before = set(holding.ids)
        self._receiver.received.clear()
        with holding.offered_without(offer.unoffered):
            yield
        if session.error is None:
            received = self._receiver.received
            available = before | received
            for group in offer.transactions:
                fresh = [entry for entry in group if entry.id not in before]
                self._judge(group, fresh, available, holding.ids)

    def _judge(
        self, group: list[Entry], fresh: list[Entry], available: set[bytes], held: set[bytes]
    ) -> None:
        """A transaction is stored unless it writes what is locked, or a parent is not available."""
        world, name, peer = self._world, self._receiver.name, self._sender.name
        limits = self._receiver.limits_for(peer)
        locked = [entry for entry in fresh if limits.locks(entry.key)]
        if taken := [entry for entry in locked if entry.id in available]:
            text = f"node {name} took {taken[0]} from node {peer}, which may not write it"
            world.fail("access", text)
        elif locked or not all(entry.parents <= available for entry in fresh):
            for ids in (self.refused, self.refused_lately):
                ids.update(entry.id for entry in group)
        elif left := [entry for entry in fresh if entry.id not in held]:
            world.fail(
                "protocol", f"node {name} had no reason to refuse {left[0]} from node {peer}"
            )
