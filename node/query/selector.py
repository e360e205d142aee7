"""A query made ready to judge and rank entities. Ranks are bytes, and no two entities share one."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...proto.ids import Key
from ...proto.ordering import inverted, value_key
from ...proto.paths import ID, value_at
from ...proto.query import Order, Query
from ...proto.values import Value
from ..storage.storage import Record
from .conditions import compile_test, constraints, needles


class Row(NamedTuple):
    """An entity in a result. Its record has its fields."""

    rank: bytes
    record: Record


class Selector:
    """`visible`, if given, hides the entities whose keys it rejects, before `LIMIT` counts."""

    def __init__(
        self, collection: str, query: Query, visible: Callable[[Key], bool] | None = None
    ) -> None:
        self.collection = collection
        self.query = query
        self.constraints = constraints(query.where)
        self.needles = needles(query.where)
        self.accepts = test = compile_test(query.where)
        if visible is not None:
            self.accepts = lambda id, fields: test(id, fields) and visible((collection, id))
        self.order: list[Order] = []
        """Each path once, ending with the id."""
        for term in (*query.order, Order(ID)):
            if all(term.path != earlier.path for earlier in self.order):
                self.order.append(term)
            if term.path == ID:
                break

    def position(self, id: str, fields: Mapping[str, Value]) -> list[bytes]:
        """An entity's key for each term of `order`."""
        return [value_key(value_at(path, id, fields)) for path, _ in self.order]

    def rank(self, position: Sequence[bytes]) -> bytes:
        terms = zip(position, self.order, strict=True)
        return b"".join([inverted(key) if term.descending else key for key, term in terms])

    def rank_of_cursor(self, after: Sequence[bytes] | None) -> bytes:
        """The rank that the rows past the position `after` exceed."""
        return self.rank(after) if after else b""

    def row(self, record: Record) -> Row:
        assert record.fields is not None
        return Row(self.rank(self.position(record.id, record.fields)), record)

    def matches(self, record: Record) -> bool:
        assert record.fields is not None
        return record.exists and self.accepts(record.id, record.fields)
