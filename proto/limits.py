"""Every limit of size, nesting and number. `docs/guarantees.md` lists them for users."""

from typing import Final

KIB: Final = 1024
MIB: Final = 1024 * KIB

MAX_NAME_BYTES: Final = 1024
"""UTF-8 bytes in a collection name, an entity id, a field name or a backend name."""

MAX_DEPTH: Final = 64
"""Levels of lists and dicts inside one value."""

MAX_EVENT_BYTES: Final = 16 * MIB
"""One encoded event: what one transaction writes to one entity."""

MAX_EVENT_ITEMS: Final = 1_000_000
"""Fields, list items and dict entries in one event. A byte can decode to a 64-byte object."""

MAX_TRANSACTION_EVENTS: Final = 250_000
MAX_TRANSACTION_BYTES: Final = 64 * MIB
MAX_TRANSACTION_ITEMS: Final = 4_000_000

MAX_WAITING_WEIGHT: Final = 640 * MIB
"""Summed `Event.weight` of the events that wait for a parent or for the rest of their
transaction. The heaviest legal transaction fits, so any delivery order of it works."""

BATCH_WEIGHT: Final = 16 * MIB
"""Summed `Event.weight` after which a long run of incoming events is stored as one batch."""

MAX_FRAME_PAYLOAD: Final = 256 * KIB
"""One frame after its flag byte, before and after compression."""

MAX_MESSAGE_BYTES: Final = MAX_TRANSACTION_BYTES + 4 * MIB
"""One message: the largest transaction, with its framing and the page that led up to it."""

MAX_HELLO_BYTES: Final = 16 * KIB
"""One message of a peer that has not been let in yet."""

MAX_PENDING_ANSWERS: Final = 500_000
"""Ranges and entities that a peer has asked about in reconciliation and not yet been told of."""

MAX_CONNECTIONS: Final = 1024
"""Open connections of one server, unless it is told otherwise."""

MAX_HANDSHAKES: Final = 256
"""Connections that have not been let in yet. Further callers wait in the kernel's backlog."""

MAX_REASON: Final = 300
"""Characters of the reason for a refusal or a goodbye."""

MAX_TURN_PARTS: Final = 8192
"""Ranges, listings and `Have`s in one turn of reconciliation."""

MAX_UNREPORTED_BYTES: Final = 60 * MIB
"""Refusals that a peer has earned and not yet read."""

MAX_SUBSCRIPTIONS: Final = 1000
"""Queries that a light node follows at once."""

MAX_LIGHT_ENTITIES: Final = 200_000
"""Entities that a full node keeps current for one light link."""

MAX_ASKED_IDS: Final = 16_384
"""Events that a light node asks about, or for, in one message."""

MAX_REFUSED_IDS: Final = 500_000
"""Refused transactions and their events, together, that a link keeps the names of."""

DEFAULT_HEARTBEAT: Final = 5.0
"""Seconds of silence before a link pings. It gives up after three times as long."""
