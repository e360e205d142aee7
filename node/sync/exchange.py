"""What a session does once it has greeted. That depends on which of the two nodes are light."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from ...proto.ids import EventId
from ...proto.messages import Message
from ..engine.replica import Replica
from .access import Access
from .barrier import Barrier
from .refusals import RefusalLog

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

Handlers: TypeAlias = Mapping[type[Message], Callable[[Any], None]]
SigningKey: TypeAlias = "Ed25519PrivateKey"


@dataclass
class Traffic:
    events_sent: int = 0
    events_received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    incoming: int = 0
    """The peer's last word on how many events it has yet to send."""


@dataclass(slots=True)
class Inquiry:
    """A light node's question whether the peer holds some events, once it has `position`."""

    ids: list[EventId]
    """Those that are still to be asked about."""
    position: int
    lacking: set[EventId] = field(default_factory=set)
    is_answered: bool = False


@dataclass(frozen=True, slots=True)
class Context:
    """What the parts of one session share."""

    replica: Replica
    access: Access
    traffic: Traffic
    refusals: RefusalLog
    barrier: Barrier
    inquiries: deque[Inquiry]
    leads: bool
    signing_key: "SigningKey | None"
    """Set if this node may attest snapshots and the peer cares for that."""


class Exchange(ABC):
    handlers: Handlers
    """The messages that it accepts. A handler raises to end the session."""
    must_restart = True
    """Set to stop relying on what is known of the peer, and to find it out again."""

    @abstractmethod
    def progress(self, end: int) -> tuple[int, int] | None:
        """How far the peer has dealt with the log, and at most how many events to `end` are left.

        `None` while it does not know what the peer lacks, or has cause to doubt that.
        """

    @abstractmethod
    def produce(self, end: int) -> list[Message]:
        """What to send now that the log ends at `end`."""

    def on_restart(self, _: Message) -> None:
        self.must_restart = True

    def close(self) -> None:
        return
