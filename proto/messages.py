"""The messages of the sync protocol. `specs/wire.md` says when each is sent."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple, TypeAlias

from .errors import ProtocolError, ValidationError
from .packing import pack, unpack
from .schema import reader_for

PROTOCOL_NAME: Final = "anabranch"
PROTOCOL_VERSION: Final = 1

LIGHT: Final = "light"
"""A feature in `Hello`: the sender is a light node."""
ATTESTATIONS: Final = "attestations"
"""A feature in `Hello`: the sender may accept a `StateAndRelation`."""


class Hello(NamedTuple):
    """Each side's first message. Its layout is the same in every version of the protocol."""

    protocol: str
    versions: Sequence[int]
    token: str | None = None
    features: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"Hello(versions={self.versions}, features={self.features})"


class Goodbye(NamedTuple):
    """Why the sender is closing: "access", "version", "protocol", "timeout" or "failure"."""

    code: str
    reason: str


class Ping(NamedTuple):
    """Asks for a sign of life."""


class Pong(NamedTuple):
    """A sign of life."""


class Range(NamedTuple):
    """The sender's fingerprint of the entities whose roots start with these hex digits."""

    prefix: str
    entities: int
    digest: bytes


class Entry(NamedTuple):
    root: bytes
    tips: bytes
    """Event ids, joined."""


class Listing(NamedTuple):
    """Every head that the sender has under a prefix."""

    prefix: str
    entries: Sequence[Entry]


class Have(NamedTuple):
    """Events of one entity that the sender holds, and with them all their ancestors."""

    root: bytes
    stage: int
    generation: int = 0
    tips: bytes = b""
    ids: bytes = b""


class Reconcile(NamedTuple):
    """One turn in finding out what each side lacks."""

    first: bool
    more: bool
    """The sender has more to say than fits this turn."""
    ranges: Sequence[Range] = ()
    listings: Sequence[Listing] = ()
    haves: Sequence[Have] = ()


class Restart(NamedTuple):
    """Asks the leading side for a new round of reconciliation."""


class Events(NamedTuple):
    """Whole transactions in causal order: a piece of the bridge to the sender's heads."""

    events: Sequence[bytes]
    remaining: int = 0
    """About how many more events the sender has to send. Only for showing progress."""


class Refused(NamedTuple):
    """A transaction that was not stored. The code is "access", "invalid" or "orphan"."""

    ids: bytes
    code: str
    reason: str


class Ack(NamedTuple):
    """The next `messages` `Events` messages are stored, except for what was refused."""

    messages: int
    refused: Sequence[Refused] = ()


class Flush(NamedTuple):
    """Follows all that the sender had when it was asked, and asks the same of the receiver."""

    number: int


class Flushed(NamedTuple):
    """Follows all that the sender had when it received this `Flush`."""

    number: int


# Between a light node and a full one.


class Ask(NamedTuple):
    """Which of these events does the full node lack?"""

    ids: bytes


class Lacks(NamedTuple):
    ids: bytes


class Known(NamedTuple):
    entity: str
    head: bytes


class Subscribe(NamedTuple):
    """Follow a query. `known` is what matches it on the light node."""

    number: int
    collection: str
    query: bytes
    known: Sequence[Known] = ()
    cursor: str | None = None
    more: bool = False
    """Another follows at once. One answer for all keeps a transaction over several whole."""


class Unsubscribe(NamedTuple):
    number: int


class EventBridge(NamedTuple):
    """All the events from `base` to `head`; or none, and then the light node fetches them."""

    collection: str
    entity: str
    base: bytes
    head: bytes
    events: Sequence[bytes] = ()


class StateSnapshot(NamedTuple):
    """An entity's merge state, and the events of its head."""

    collection: str
    entity: str
    tips: Sequence[bytes]
    state: bytes


class StateAndRelation(NamedTuple):
    """A snapshot, and a signed statement that it descends from the light node's head."""

    snapshot: StateSnapshot
    signer: bytes
    signature: bytes


class Held(NamedTuple):
    collection: str
    entity: str
    head: bytes = b""


class Failure(NamedTuple):
    """A subscription that is not served."""

    number: int
    reason: str


class Answer(NamedTuple):
    """What takes the light node to one moment of the full one."""

    bridges: Sequence[EventBridge] = ()
    snapshots: Sequence[StateSnapshot] = ()
    attested: Sequence[StateAndRelation] = ()
    released: Sequence[Held] = ()
    """Entities that have left every result, with the heads that the full node holds."""
    failures: Sequence[Failure] = ()


class Taken(NamedTuple):
    """The answer is stored."""


class GetEvents(NamedTuple):
    """Send these events, and up to `ahead` of those before each."""

    ids: bytes
    ahead: int


class Found(NamedTuple):
    events: Sequence[bytes]
    missing: bytes


class Dropped(NamedTuple):
    """The light node no longer holds these entities. They are not deleted."""

    entities: Sequence[Held]


Message: TypeAlias = tuple[Any, ...]

CODES: Final[dict[type[Message], int]] = {
    Hello: 0,
    Goodbye: 1,
    Ping: 2,
    Pong: 3,
    Reconcile: 4,
    Restart: 5,
    Events: 6,
    Ack: 7,
    Flush: 8,
    Flushed: 9,
    Ask: 10,
    Lacks: 11,
    Subscribe: 12,
    Unsubscribe: 13,
    Answer: 14,
    Taken: 15,
    GetEvents: 16,
    Found: 17,
    Dropped: 18,
}
_KINDS: Final = {code: kind for kind, code in CODES.items()}


def encode_message(message: Message) -> bytes:
    return pack((CODES[type(message)], *message))


def decode_message(data: bytes) -> Message:
    """Decode and check a peer's bytes, or raise `ProtocolError`."""
    try:
        parts = unpack(data)
        if type(parts) is not list or not parts or type(parts[0]) is not int:
            raise ValidationError("expected an array that starts with a message code")
        if parts[0] not in _KINDS:
            raise ValidationError(f"unknown message code {parts[0]}")
        message: Message = reader_for(_KINDS[parts[0]])(parts[1:])
    except ValidationError as error:
        raise ProtocolError(f"the peer sent a malformed message: {error}") from None
    return message
