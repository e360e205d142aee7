"""What must hold at a light node's end of one connection, checked after each frame."""

from collections import deque
from collections.abc import Callable

from ..node.sync.session import Session
from ..proto.frames import Reassembler
from ..proto.limits import MAX_MESSAGE_BYTES
from ..proto.messages import Subscribe, decode_message
from .ledger import Holding, Key
from .light_ledger import left_behind
from .light_machine import Change, LightMachine
from .machine import World


class LightAudit:
    def __init__(self, world: World, machine: LightMachine, session: Session) -> None:
        self._world = world
        self._machine = machine
        self._session = session
        self._holding = world.ledger.holdings[machine.name]
        self._read = len(machine.changes)
        self._kept_up: dict[Key, set[int]] = {}
        """Entities that the peer has to keep current, while one of these queries stands."""
        self._frames = Reassembler()
        self._subscribed: frozenset[int] = frozenset()
        self._known_to_peer: deque[frozenset[int]] = deque()
        """For each frame on its way here, the queries that had reached the peer before it left."""
        self._has_subscribed = False
        self._acknowledged = 0

    def sends(self, frames: list[bytes]) -> None:
        """What a connection's first subscriptions name is kept up from its first answer on."""
        if self._has_subscribed:
            return
        self._take_changes()
        reassembler = Reassembler()
        for data in filter(None, (reassembler.add(frame, MAX_MESSAGE_BYTES) for frame in frames)):
            if type(message := decode_message(data)) is Subscribe:
                self._has_subscribed = True
                for entity, _ in message.known:
                    self._kept_up.setdefault((message.collection, entity), set()).add(
                        message.number
                    )

    def peer_receives(self, frame: bytes) -> None:
        data = self._frames.add(frame, MAX_MESSAGE_BYTES)
        if data is not None and type(message := decode_message(data)) is Subscribe:
            self._subscribed |= {message.number}

    def peer_sends(self) -> None:
        self._known_to_peer.append(self._subscribed)

    def receive(self, frame: bytes, peer: Holding, is_hidden: Callable[[Key], bool]) -> None:
        world, machine = self._world, self._machine
        known = self._known_to_peer.popleft()
        self._take_changes()
        commits = len(world.commits)
        self._session.receive(frame, world.clock.now)
        if len(world.commits) > commits:
            world.fail("eviction", f"node {machine.name} answered a peer with a commit of its own")
        if changes := self._take_changes():
            self._audit_answer(changes, known, peer, is_hidden)
        self._audit_acknowledgements(peer)

    def _take_changes(self) -> list[Change]:
        changes = self._machine.changes[self._read :]
        self._read += len(changes)
        for key, brought in changes:
            if not brought:  # It was evicted.
                self._kept_up.pop(key, None)
        return changes

    def _audit_answer(
        self,
        changes: list[Change],
        known: frozenset[int],
        peer: Holding,
        is_hidden: Callable[[Key], bool],
    ) -> None:
        """An answer brings each transaction to all the entities that its connection keeps up."""
        ledger, queries = self._world.ledger, self._machine.queries
        followed = {key for key, numbers in self._kept_up.items() if numbers & queries.keys()}
        arrived = [id for _, brought in changes for id in brought]
        absent = left_behind(ledger, self._holding, arrived, followed) - peer.apart
        if missing := {id for id in absent if not is_hidden(ledger.entries[id].key)}:
            event = ledger.first_of(missing)
            text = f"node {self._machine.name} shows a transaction without {event}"
            self._world.fail("atomicity", text)
        for key, brought in changes:
            if brought and self._holding.tips[key]:
                self._kept_up[key] = {n for n in known if queries.get(n) == key[0]}

    def _audit_acknowledgements(self, peer: Holding) -> None:
        """Of its own transactions that it still has whole, the peer has all that it has taken."""
        position, holding = self._session.acknowledged or 0, self._holding
        if position <= self._acknowledged:
            return
        ledger = self._world.ledger
        refused = {id for refusal in self._session.refusals.kept for id in refusal.events}
        lacking = {
            stored.id
            for stored in self._machine.storage.events(
                holding.own - peer.ids - peer.discarded - refused
            )
            if self._acknowledged < stored.position <= position
            and holding.own.issuperset(ledger.entries[stored.id].transaction)
        }
        self._acknowledged = position
        if lacking:
            event = ledger.first_of(lacking)
            text = f"node {self._machine.name} was told that its peer has {event}, which it has not"
            self._world.fail("acknowledgement", text)
