"""What a reader gets: an entity at one moment."""

from collections.abc import Iterator, Mapping

from ...proto.ids import EMPTY_CLOCK, Clock
from ...proto.values import Ref, Value, copy_value
from ..storage.storage import Record


class Entity(Mapping[str, Value]):
    """An immutable mapping of plain values. Lists and dicts in it are copied when read."""

    __slots__ = ("_collection", "_fields", "_head", "_id", "_revision")

    def __init__(self, record: Record, fields: Mapping[str, Value] | None = None) -> None:
        """Without `fields`, it has those of the record."""
        self._collection, self._id = record.key
        self._head = record.head
        self._revision = record.revision
        self._fields = (record.fields or {}) if fields is None else fields

    @property
    def collection(self) -> str:
        return self._collection

    @property
    def id(self) -> str:
        return self._id

    @property
    def ref(self) -> Ref:
        """The value that points at this entity."""
        return Ref(self._collection, self._id)

    @property
    def head(self) -> Clock:
        """The newest events that these values include."""
        return self._head or EMPTY_CLOCK  # `revert` knows an uncommitted head by this object.

    @property
    def revision(self) -> int:
        """A number, local to this database, that rises with each visible change."""
        return self._revision

    def __getitem__(self, field: str) -> Value:
        return copy_value(self._fields[field])

    def __iter__(self) -> Iterator[str]:
        # Replicas learn of fields in different orders, and must still print alike.
        return iter(sorted(self._fields))

    def __len__(self) -> int:
        return len(self._fields)

    def __contains__(self, field: object) -> bool:
        return field in self._fields

    def __bool__(self) -> bool:
        """True even without fields, so that `if node.get(...)` asks whether it exists."""
        return True

    def __repr__(self) -> str:
        return f"Entity({self.collection!r}, {self.id!r}, {dict(self)!r})"


def stored_fields(entity: Entity) -> Mapping[str, Value]:
    """The entity's fields without a copy, for code that does not change them."""
    return entity._fields  # noqa: SLF001 (a method would be a public name)
