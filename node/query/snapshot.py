"""Reads that all see one moment, and hold up no writer."""

import threading
from contextlib import ExitStack
from typing import Any, Self, overload

from ...proto.errors import ClosedError
from ...proto.ids import check_key, check_name
from ..core import Core
from ..entity import Entity, entity_of
from ..models.model import M, Model, prepared
from ..storage.storage import Reader
from .pages import Page, fetch_page
from .parser import parse
from .selection import loader
from .selector import Selector


def selector_of(collection: str, query: str | None, params: tuple[object, ...]) -> Selector:
    check_name(collection, "a collection")
    return Selector(collection, parse(query, params))


class Snapshot:
    """Made by `Node.snapshot`. Close it soon: the database keeps old versions for its sake."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._lock = threading.RLock()
        self._stack = ExitStack()
        self._open_reader: Reader | None = None
        core.own(self, self._begin)

    def _begin(self) -> None:
        self._open_reader = self._stack.enter_context(self._core.replica.storage.snapshot())

    @property
    def _reader(self) -> Reader:
        if self._open_reader is None:
            raise ClosedError("the snapshot is closed")
        return self._open_reader

    @overload
    def get(self, collection: str, id: str) -> Entity | None: ...
    @overload
    def get(self, collection: type[M], id: str) -> M | None: ...
    def get(self, collection: str | type[M], id: str) -> Entity | M | None:
        """Like `Node.get`, as of the snapshot."""
        if not isinstance(collection, str):
            entity = self.get(prepared(collection), id)
            return None if entity is None else collection._over(entity)
        check_key(collection, id)
        with self._lock:
            record = self._reader.record((collection, id))
            states = self._core.replica.states
            return entity_of(record, self._reader, states) if record.exists else None

    @overload
    def fetch(
        self,
        collection: str,
        query: str | None = None,
        *params: object,
        after: Entity | str | None = None,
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
        """Like `Node.fetch`, as of the snapshot."""
        if not isinstance(collection, str):
            from ..models.reading import fetch

            return fetch(self, collection, query, params, after)
        selector = selector_of(collection, query, params)
        with self._lock:
            return fetch_page(self._reader, loader(self._core.replica.states), selector, after)

    def collections(self) -> list[str]:
        """Like `Node.collections`, as of the snapshot."""
        with self._lock:
            return self._reader.collections()

    def close(self) -> None:
        with self._lock:
            self._open_reader = None
            self._core.disown(self)
            self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
