"""The methods of `Node` that look into the past."""

from typing import TYPE_CHECKING

from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.ids import EMPTY_CLOCK, Clock, EventId
from ...proto.values import Id, key_of
from ..engine.entity import Entity
from ..models.model import Collection
from ..runtime.core import Core
from ..storage.storage import Record
from ..write.transaction import Transaction

if TYPE_CHECKING:
    import networkx

    from .conflicts import Conflict
    from .past import Past, Version


class Remembering:
    _core: Core

    def history(self, collection: Collection, id: Id) -> list[Event]:
        """The entity's events, oldest first, in the same order on every replica.

        A deleted entity keeps its history. One that never existed has none.
        """
        return self._past(collection, id).events()

    def get_at(self, collection: Collection, id: Id, version: "Version") -> Entity | None:
        """The entity as of `version`, or `None` if it did not exist then. Its revision is 0.

        A version is a clock, an event, an event's id (bytes or abbreviated hex), or an entity.
        """
        past = self._past(collection, id)
        head, state = past.at(version)
        record = Record(past.record.key, past.record.root, head)
        return Entity(record, state.fields) if state.life % 2 else None

    def conflicts(
        self, collection: Collection, id: Id, field: str | None = None
    ) -> "list[Conflict]":
        """The writes, to `field` or to any, that lost to a concurrent write or deletion.

        Writing a field again settles its conflicts.
        """
        from .conflicts import find_conflicts

        return find_conflicts(self._past(collection, id), field)

    def revert(
        self, collection: Collection, id: Id, version: "Version", *, tx: Transaction | None = None
    ) -> None:
        """Make the entity read as it did at `version`, with one new event. History is kept.

        It is part of `tx`, or else a transaction of its own.
        """
        from ..write.retry import run_in
        from .revert import revert

        past = self._past(collection, id)
        head, target = past.at(version)
        # Only a caller's own `Clock()` means "before the first event". Other empty ones are slips.
        if not head and (version is EMPTY_CLOCK or not isinstance(version, Clock)):
            raise ValidationError("the version is empty: it comes from no committed event")
        run_in(self._core, tx, lambda tx: revert(tx, past.record.key, target))

    def history_graph(self, collection: Collection, id: Id) -> "networkx.DiGraph[EventId]":
        """The events by id, each with an `event` attribute, and edges from parent to child."""
        import networkx

        events = self.history(collection, id)
        graph: networkx.DiGraph[EventId] = networkx.DiGraph()
        graph.add_nodes_from((event.id, {"event": event}) for event in events)
        graph.add_edges_from((p, e.id) for e in events for p in e.parents if p in graph)
        return graph

    def _past(self, collection: Collection, id: Id) -> "Past":
        from .past import Past

        self._core.check_open()
        return Past(self._core.replica, key_of(collection, id))
