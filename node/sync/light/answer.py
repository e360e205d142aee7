"""Choosing how a light peer gets each entity: nothing, a bridge, or a snapshot."""

from typing import Final, TypeAlias

from ....lineage import bridge_ids
from ....proto import messages as wire
from ....proto.ids import Clock, Key
from ....proto.limits import KIB
from ...engine.source import StoredEvents
from ...storage.storage import Reader, Record
from ..exchange import Context
from .attestation import attest

LONG_GAP: Final = 256
"""Generations past which a gap is attested, or left for the peer to fetch in batches."""
_MAX_BRIDGE_BYTES: Final = 256 * KIB

_Part: TypeAlias = wire.EventBridge | wire.StateSnapshot | wire.StateAndRelation


class AnswerBuilder:
    def __init__(self, context: Context, reader: Reader) -> None:
        self._context = context
        self._reader = reader
        self.parts: dict[Key, _Part] = {}
        self.released: list[wire.Held] = []
        self.failures: list[wire.Failure] = []
        self.size = 0

    def part_for(self, record: Record, held: Clock) -> _Part:
        """The cheapest way from `held` to the record's head."""
        source = StoredEvents(self._reader, record)
        bare = wire.EventBridge(*record.key, bytes(held), bytes(record.head))
        if not held and record.length > 1:
            return self._snapshot(record, source) or bare
        outlines = StoredEvents(self._reader, record, outlines=True)
        known = list(outlines.get_events(held or [record.root]))
        if len(known) < len(held):  # Only the peer can work out how its own events relate.
            return bare
        if record.generation - max(event.generation for event in known) > LONG_GAP:
            key = self._context.signing_key
            snapshot = key and self._snapshot(record, source)
            return attest(snapshot, held, key) if key and snapshot else bare
        ids = bridge_ids(outlines, [event.id for event in known], record.head)
        events: dict[bytes, bytes] = {}
        size = 0
        for event in source.get_events(ids):
            events[event.id] = event.data
            size += len(event.data)
            if size > _MAX_BRIDGE_BYTES and len(ids) > 1:
                return bare
        return bare._replace(events=[events[event_id] for event_id in ids])

    def _snapshot(self, record: Record, source: StoredEvents) -> wire.StateSnapshot | None:
        dump = record.state
        if not isinstance(dump, bytes) or record.fields is None:
            state = self._context.replica.states.of(self._reader, record)
            if not state.complete:
                return None
            dump = state.dump()
        tips = sorted(source.get_events(record.head))
        return wire.StateSnapshot(*record.key, [tip.data for tip in tips], dump)

    def finish(self, is_owed: bool) -> wire.Answer | None:
        if not (is_owed or self.parts or self.released or self.failures):
            return None
        parts = self.parts.values()
        return wire.Answer(
            [part for part in parts if type(part) is wire.EventBridge],
            [part for part in parts if type(part) is wire.StateSnapshot],
            [part for part in parts if type(part) is wire.StateAndRelation],
            self.released,
            self.failures,
        )


def size_of(part: object) -> int:
    """At least the encoded size of a part."""
    if isinstance(part, bytes | str):
        return 5 + len(part.encode() if isinstance(part, str) else part)
    assert isinstance(part, tuple | list)
    return 5 + sum(map(size_of, part))
