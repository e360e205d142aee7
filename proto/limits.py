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
