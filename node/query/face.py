"""The methods of `Node` that read. The query engine is imported when it is first used."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, overload

from ...proto.values import Id, key_of
from ..engine.entity import Entity
from ..models.model import M, Model, name_of, prepared, untyped
from ..runtime.core import Core

if TYPE_CHECKING:
    from .live import Live
    from .pages import Page
    from .snapshot import Snapshot


class Reading:
    """Wherever a collection is named, a `Model` may stand, and the results are its instances."""

    _core: Core

    @overload
    def get(self, collection: str, id: Id) -> Entity | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: str | type[M], id: Id) -> Entity | M | None:
        """The entity as it is now, or `None` if it does not exist."""
        if not isinstance(collection, str):
            entity = self.get(prepared(collection), id)
            return None if entity is None else collection._over(entity)
        self._core.check_open()
        replica = self._core.replica
        record = replica.storage.record(key_of(collection, id))
        fields = record.fields
        if fields is None:
            record, state = replica.states.current(replica.storage, record.key)
            fields = state.fields
        return Entity(record, fields) if record.exists else None

    @overload
    def fetch(
        self,
        collection: str,
        query: str | None = None,
        *params: object,
        after: Entity | Model | str | None = None,
    ) -> "Page[Entity]": ...
    @overload
    def fetch(
        self,
        collection: type[M],
        query: str | None = None,
        *params: object,
        after: M | str | None = None,
    ) -> "Page[M]": ...
    def fetch(
        self,
        collection: str | type[Model],
        query: str | None = None,
        *params: object,
        after: Any = None,
    ) -> "Page[Any]":
        """The entities that match `query`, as of one moment. Without a query: all, by id.

        Each `?` in the query takes one of `params`. For the next page, pass the last entity of
        this one, or its `.cursor`, as `after`. A light node first asks the peers that it can reach.
        """
        after = untyped(after)
        if not isinstance(collection, str):
            from ..models.reading import fetch

            return fetch(self, collection, query, params, after)
        from ..sync.light.asking import following
        from .pages import cursor_of, fetch_page
        from .reads import selector_of
        from .selection import loader

        self._core.check_open()
        selector = selector_of(collection, query, params)
        replica = self._core.replica
        asking: AbstractContextManager[None] = nullcontext()
        if replica.interests is not None:
            asking = following(replica.interests, selector, cursor_of(selector, after))
        with asking, replica.storage.snapshot() as reader:
            return fetch_page(reader, loader(replica.states), selector, after)

    @overload
    def live(
        self, collection: str, query: str | None = None, *params: object
    ) -> "Live[Entity]": ...
    @overload
    def live(self, collection: type[M], query: str | None = None, *params: object) -> "Live[M]": ...
    def live(
        self, collection: str | type[Model], query: str | None = None, *params: object
    ) -> "Live[Any]":
        """A result that is kept equal to what `fetch` would return, until it is closed."""
        if not isinstance(collection, str):
            from ..models.reading import live

            return live(self._core, collection, query, params)
        from .live import Live
        from .pages import entity_in
        from .reads import selector_of

        return Live(self._core, selector_of(collection, query, params), entity_in)

    @overload
    async def fetch_async(
        self,
        collection: str,
        query: str | None = None,
        *params: object,
        after: Entity | Model | str | None = None,
    ) -> "Page[Entity]": ...
    @overload
    async def fetch_async(
        self,
        collection: type[M],
        query: str | None = None,
        *params: object,
        after: M | str | None = None,
    ) -> "Page[M]": ...
    async def fetch_async(
        self,
        collection: str | type[Model],
        query: str | None = None,
        *params: object,
        after: Any = None,
    ) -> "Page[Any]":
        """`fetch`, without holding up the event loop."""
        from ..runtime.awaiting import in_thread

        return await in_thread(lambda: self.fetch(collection, query, *params, after=after))

    @overload
    async def live_async(
        self, collection: str, query: str | None = None, *params: object
    ) -> "Live[Entity]": ...
    @overload
    async def live_async(
        self, collection: type[M], query: str | None = None, *params: object
    ) -> "Live[M]": ...
    async def live_async(
        self, collection: str | type[Model], query: str | None = None, *params: object
    ) -> "Live[Any]":
        """`live`, without holding up the event loop. Cancelling it leaves no query open."""
        from concurrent.futures import Future

        from ..runtime.awaiting import in_thread

        opened: Future[Live[Any]] = Future()
        try:
            await in_thread(lambda: opened.set_result(self.live(collection, query, *params)))
        except BaseException:  # The thread may outlast a cancelled wait.
            opened.add_done_callback(lambda _: opened.result().close())
            raise
        return opened.result()

    def snapshot(self) -> "Snapshot":
        """A view that keeps seeing this moment, for use in a `with` block."""
        from .snapshot import Snapshot

        return Snapshot(self._core)

    def collections(self) -> list[str]:
        """The names of the collections that have an entity, sorted."""
        return self._core.replica.storage.collections()

    def index(self, collection: str | type[Model], *paths: str) -> None:
        """Declare an index, and build it unless the database has it. It serves both directions."""
        from .declarations import parse_index
        from .selection import loader

        replica = self._core.replica
        replica.storage.create_index(
            parse_index(name_of(collection), paths), loader(replica.states)
        )

    def drop_index(self, collection: str | type[Model], *paths: str) -> bool:
        """Remove an index; `False` if there was none."""
        from .declarations import parse_index

        return self._core.replica.storage.drop_index(parse_index(name_of(collection), paths))

    def indexes(self, collection: str | type[Model]) -> list[tuple[str, ...]]:
        """The paths of each index of a collection."""
        from .declarations import spell_index

        collection = name_of(collection)
        declared = self._core.replica.storage.indexes()
        return [spell_index(index) for index in declared if index.collection == collection]

    def index_for(
        self, collection: str | type[Model], query: str | None = None, *params: object
    ) -> tuple[str, ...] | None:
        """The paths of the index that `fetch` would use, or `None` if it would go by id."""
        from .declarations import spell_index
        from .reads import selector_of
        from .selection import choose_index

        if not isinstance(collection, str):
            from ..models.reading import plain_parameters

            params = plain_parameters(params)
        selector = selector_of(name_of(collection), query, params)
        return spell_index(choose_index(self._core.replica.storage, selector)) or None
