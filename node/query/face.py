"""The methods of `Node` that read. The query engine is imported when it is first used."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from ...proto.ids import check_key, check_name
from ..core import Core
from ..entity import Entity

if TYPE_CHECKING:
    from .live import Live
    from .pages import Page
    from .snapshot import Snapshot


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
    ) -> "Page[Entity]":
        """The entities that match `query`, as of one moment. Without a query: all, by id.

        Each `?` in the query takes one of `params`. For the next page, pass the last entity of
        this one, or its `.cursor`, as `after`. A light node first asks the peers that it can reach.
        """
        from ..light.asking import following
        from .pages import cursor_of, fetch_page
        from .selection import loader
        from .snapshot import selector_of

        selector = selector_of(collection, query, params)
        replica = self._core.replica
        asking: AbstractContextManager[None] = nullcontext()
        if replica.interests is not None:
            asking = following(replica.interests, selector, cursor_of(selector, after))
        with asking, replica.storage.snapshot() as reader:
            return fetch_page(reader, loader(replica.states), selector, after)

    def live(self, collection: str, query: str | None = None, *params: object) -> "Live[Entity]":
        """A result that is kept equal to what `fetch` would return, until it is closed."""
        from .live import Live
        from .pages import entity_in
        from .snapshot import selector_of

        return Live(self._core, selector_of(collection, query, params), entity_in)

    def snapshot(self) -> "Snapshot":
        """A view that keeps seeing this moment, for use in a `with` block."""
        from .snapshot import Snapshot

        return Snapshot(self._core)

    def collections(self) -> list[str]:
        """The names of the collections that have an entity, sorted."""
        return self._core.replica.storage.collections()

    def index(self, collection: str, *paths: str) -> None:
        """Declare an index, and build it unless the database has it. It serves both directions."""
        from .declarations import parse_index
        from .selection import loader

        replica = self._core.replica
        replica.storage.create_index(parse_index(collection, paths), loader(replica.states))

    def drop_index(self, collection: str, *paths: str) -> bool:
        """Remove an index; `False` if there was none."""
        from .declarations import parse_index

        return self._core.replica.storage.drop_index(parse_index(collection, paths))

    def indexes(self, collection: str) -> list[tuple[str, ...]]:
        """The paths of each index of a collection."""
        from .declarations import spell_index

        check_name(collection, "a collection")
        declared = self._core.replica.storage.indexes()
        return [spell_index(index) for index in declared if index.collection == collection]

    def index_for(
        self, collection: str, query: str | None = None, *params: object
    ) -> tuple[str, ...] | None:
        """The paths of the index that `fetch` would use, or `None` if it would go by id."""
        from .declarations import spell_index
        from .selection import choose_index
        from .snapshot import selector_of

        selector = selector_of(collection, query, params)
        return spell_index(choose_index(self._core.replica.storage, selector)) or None
