"""The methods of `Node` that read."""

from ...proto.ids import check_key, check_name
from ..core import Core
from ..entity import Entity, entity_of


class Reading:
    _core: Core

    def get(self, collection: str, id: str) -> Entity | None:
        """The entity as it is now, or `None` if it does not exist."""
        check_key(collection, id)
        replica = self._core.replica
        record = replica.storage.record((collection, id))
        fields = record.fields
        if fields is None:
            record, state = replica.states.current(replica.storage, record.key)
            fields = state.fields
        return Entity(record, fields) if record.exists else None

    def fetch(self, collection: str) -> list[Entity]:
        """Every entity of a collection as of one moment, by id."""
        check_name(collection, "a collection")
        replica = self._core.replica
        with replica.storage.snapshot() as reader:
            return [entity_of(record, reader, replica.states) for record in reader.scan(collection)]

    def collections(self) -> list[str]:
        """The names of the collections that have an entity, sorted."""
        return self._core.replica.storage.collections()
