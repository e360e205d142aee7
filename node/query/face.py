"""The methods of `Node` that read."""

from ...proto.errors import QueryError
from ...proto.ids import check_key, check_name
from ...proto.query import ID
from ..core import Core
from ..entity import Entity
from ..storage.indexes import MAX_INDEX_PATHS
from ..storage.storage import Index
from .pages import Page, fetch_page
from .parser import parse_path, spell_path
from .selection import choose_index, loader
from .snapshot import Snapshot, selector_of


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

    def fetch(
        self,
        collection: str,
        query: str | None = None,
        *params: object,
        after: Entity | str | None = None,
    ) -> Page[Entity]:
        """The entities that match `query`, as of one moment. Without a query: all, by id.

        Each `?` in the query takes one of `params`. For the next page, pass the last entity of
        this one, or its `.cursor`, as `after`.
        """
        selector = selector_of(collection, query, params)
        replica = self._core.replica
        with replica.storage.snapshot() as reader:
            return fetch_page(reader, loader(replica.states), selector, after)

    def snapshot(self) -> Snapshot:
        """A view that keeps seeing this moment, for use in a `with` block."""
        return Snapshot(self._core)

    def collections(self) -> list[str]:
        """The names of the collections that have an entity, sorted."""
        return self._core.replica.storage.collections()

    def index(self, collection: str, *paths: str) -> None:
        """Declare an index, and build it unless the database has it. It serves both directions."""
        replica = self._core.replica
        replica.storage.create_index(_index(collection, paths), loader(replica.states))

    def drop_index(self, collection: str, *paths: str) -> bool:
        """Remove an index; `False` if there was none."""
        return self._core.replica.storage.drop_index(_index(collection, paths))

    def indexes(self, collection: str) -> list[tuple[str, ...]]:
        """The paths of each index of a collection."""
        check_name(collection, "a collection")
        declared = self._core.replica.storage.indexes()
        return [_spell(index) for index in declared if index.collection == collection]

    def index_for(
        self, collection: str, query: str | None = None, *params: object
    ) -> tuple[str, ...] | None:
        """The paths of the index that `fetch` would use, or `None` if it would go by id."""
        selector = selector_of(collection, query, params)
        return _spell(choose_index(self._core.replica.storage, selector)) or None


def _index(collection: str, spelt: tuple[str, ...]) -> Index:
    check_name(collection, "a collection")
    paths = tuple(map(parse_path, spelt))
    if paths[-1:] == (ID,):
        paths = paths[:-1]
    if ID in paths or (spelt and not paths):
        raise QueryError("every index ends with the entity's id; a field named id is written `id`")
    if not 1 <= len(paths) <= MAX_INDEX_PATHS or len(set(paths)) < len(paths):
        raise QueryError(f"an index takes 1 to {MAX_INDEX_PATHS} different paths")
    return Index(collection, paths)


def _spell(index: Index) -> tuple[str, ...]:
    return tuple(map(spell_path, index.paths))
