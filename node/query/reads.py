"""`get` and `fetch`, for a collection's name or its model, over any source of records."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeAlias, TypeVar, overload

from ...proto.errors import QueryError
from ...proto.ids import Key, check_name
from ...proto.values import Id, key_of
from ..engine.entity import Entity
from ..storage.storage import Record
from ..write.adapter import Adapted, Collection, Last, M, adapter_of
from .pages import Page, cursor_of, page_of, position_of
from .parser import parse
from .selector import Row, Selector

Follow: TypeAlias = Callable[[Selector, str | None], Callable[[], None]]
"""Has the node hold all that matches a query past a cursor, until the result is called."""


class RecordSource(Protocol):
    def record(self, key: Key) -> Record:
        """The entity's record, with its fields."""

    def rows(self, selector: Selector, position: Sequence[bytes] | None) -> list[Row]:
        """The matches past `position`."""


S_co = TypeVar("S_co", bound=RecordSource, covariant=True)


def selector_of(collection: Collection, query: str | None, params: Sequence[object]) -> Selector:
    if isinstance(collection, str):
        return Selector(check_name(collection, "a collection"), parse(query, params))
    adapter = adapter_of(collection)
    name = adapter.prepare()
    try:
        params = list(map(adapter.parameter, params))
    except RecursionError:
        raise QueryError("a parameter nests too deeply, or contains itself") from None
    return Selector(name, parse(query, params))


def presenter(collection: Collection) -> Callable[[Record], Any]:
    """The function that makes an `Entity` or a model's instance of a record with its fields."""
    if isinstance(collection, str):
        return Entity
    over_entity = adapter_of(collection).over_entity
    return lambda record: over_entity(Entity(record))


class Reads(Generic[S_co]):
    """The base of snapshots, drafts and the views of derived functions."""

    def __init__(self, source: S_co, follow: Follow | None = None) -> None:
        self._source = source
        self._follow = follow

    @overload
    def get(self, collection: str, id: Id) -> Entity | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: Collection, id: Id) -> Any:
        """Like `Node.get`."""
        name = collection if isinstance(collection, str) else adapter_of(collection).prepare()
        record = self._source.record(key_of(name, id))
        return presenter(collection)(record) if record.exists else None

    @overload
    def fetch(
        self, collection: str, query: str | None = None, *params: object, after: Last[Any] = None
    ) -> Page[Entity]: ...
    @overload
    def fetch(
        self, collection: type[M], query: str | None = None, *params: object, after: Last[M] = None
    ) -> Page[M]: ...
    def fetch(
        self, collection: Collection, query: str | None = None, *params: object, after: Any = None
    ) -> Page[Any]:
        """Like `Node.fetch`."""
        if isinstance(after, Adapted) and not isinstance(after := after.__source__, Entity):
            raise QueryError("`after` takes an instance that was fetched, or a page's .cursor")
        selector = selector_of(collection, query, params)
        position = None if after is None else position_of(selector, after)
        stop_following = self._follow and self._follow(selector, cursor_of(selector, after))
        try:
            return page_of(selector, self._source.rows(selector, position), presenter(collection))
        finally:
            if stop_following:
                stop_following()


def source_of(reads: Reads[S_co]) -> S_co:
    return reads._source  # noqa: SLF001 (an attribute would be a public name)
