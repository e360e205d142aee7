"""Results, and the cursors that carry on after them.

A cursor holds a place in the order, not an entity, so it stays right whatever changes meanwhile.
"""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Final, TypeVar

from ...proto.errors import QueryError, VersionError
from ...proto.ordering import value_key
from ...proto.packing import pack, unpack
from ...proto.paths import value_at
from ...proto.values import Value, count_items
from ..engine.entity import Entity
from ..storage.storage import Record
from .selector import Row, Selector

T = TypeVar("T")

_VERSION: Final = 1


class Page(list[T]):
    """The list that `fetch` returns."""

    __slots__ = ("_end",)

    def __init__(self, items: Iterable[T] = (), end: list[Value] | None = None) -> None:
        super().__init__(items)
        self._end = end

    @property
    def cursor(self) -> str | None:
        """What to pass as `after` for the next page. It is `None` on an empty page."""
        if self._end is None:
            return None
        return base64.urlsafe_b64encode(pack(self._end)).decode().rstrip("=")


def page_of(selector: Selector, rows: Sequence[Row], present: Callable[[Record], T]) -> Page[T]:
    if not rows:
        return Page()
    last = rows[-1].record
    return Page([present(row.record) for row in rows], _end(selector, last.id, last.fields or {}))


def cursor_of(selector: Selector, after: Entity | str | None) -> str | None:
    """`after` as a cursor, which can be sent to a peer."""
    return Page([], _end(selector, after.id, after)).cursor if isinstance(after, Entity) else after


def _end(selector: Selector, id: str, fields: Mapping[str, Value]) -> list[Value]:
    return [_VERSION, _terms(selector), [value_at(path, id, fields) for path, _ in selector.order]]


def _terms(selector: Selector) -> list[Value]:
    return [selector.collection, *[[list(path), down] for path, down in selector.order]]


def position_of(selector: Selector, after: Entity | str) -> list[bytes]:
    if isinstance(after, Entity):
        if after.collection != selector.collection:
            raise QueryError(f"`after` is an entity of {after.collection!r}, another collection")
        return selector.position(after.id, after)
    try:
        content = unpack(base64.b64decode(after + "==", b"-_", validate=False))
        match content:
            case [int(version), *_] if version > _VERSION:
                raise VersionError(f"the cursor has format version {version}; upgrade Anabranch")
            case [_, terms, [*values, str(id)]] if len(values) + 2 == len(terms):
                for value in values:
                    count_items(value)
            case _:
                raise ValueError
    except (ValueError, TypeError):
        raise QueryError(
            f"`after` takes a page's .cursor or its last entity, not {after!r:.60}"
        ) from None
    if terms != _terms(selector):
        raise QueryError("the cursor comes from a query with another collection or ORDER BY")
    return [*map(value_key, values), value_key(id)]
