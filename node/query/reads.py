"""`get` and `fetch` in the forms that `Node` has, over any way of finding records."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, overload

from ...proto.ids import Key, check_name
from ...proto.values import Id, key_of
from ..engine.entity import Entity
from ..models.model import M, Model, prepared, untyped
from ..storage.storage import Record
from .pages import Page, entity_in, page_of, position_of
from .parser import parse
from .selector import Row, Selector


def selector_of(collection: str, query: str | None, params: tuple[object, ...]) -> Selector:
    return Selector(check_name(collection, "a collection"), parse(query, params))


class Reads(ABC):
    @abstractmethod
    def _record(self, key: Key) -> Record:
        """The entity's record, with its fields."""

    @abstractmethod
    def _rows(
        self, selector: Selector, position: Sequence[bytes] | None, after: Entity | str | None
    ) -> list[Row]:
        """The matches past `position`, which is where `after` stands."""

    @overload
    def get(self, collection: str, id: Id) -> Entity | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: str | type[M], id: Id) -> Entity | M | None:
        """Like `Node.get`."""
        if not isinstance(collection, str):
            entity = self.get(prepared(collection), id)
            return None if entity is None else collection._over(entity)
        record = self._record(key_of(collection, id))
        return entity_in(record) if record.exists else None

    @overload
    def fetch(
        self,
        collection: str,
        query: str | None = None,
        *params: object,
        after: Entity | Model | str | None = None,
    ) -> Page[Entity]: ...
    @overload
    def fetch(
        self,
        collection: type[M],
        query: str | None = None,
        *params: object,
        after: M | str | None = None,
    ) -> Page[M]: ...
    def fetch(
        self,
        collection: str | type[Model],
        query: str | None = None,
        *params: object,
        after: Any = None,
    ) -> Page[Any]:
        """Like `Node.fetch`."""
        after = untyped(after)
        if not isinstance(collection, str):
            from ..models.reading import fetch

            return fetch(self, collection, query, params, after)
        selector = selector_of(collection, query, params)
        position = None if after is None else position_of(selector, after)
        return page_of(selector, self._rows(selector, position, after))
