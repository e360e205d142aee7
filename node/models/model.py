"""`Model`, the base of a collection declared as an annotated class, and `RefTo`.

An instance is a typed window on an `Entity` or an `Edit`, and converts a field only when it is
used. What the model does not declare, or cannot read, is therefore never touched.
"""

import dataclasses
import sys
from collections.abc import Iterator
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    Self,
    TypeAlias,
    TypeVar,
    cast,
    dataclass_transform,
)

from ...proto.errors import QueryError, ValidationError
from ...proto.ids import Clock, check_name
from ...proto.values import Id, Ref, same_value
from ..engine.entity import Entity
from ..write.edit import TextEdit

if TYPE_CHECKING:
    from .editing import Editor
    from .schema import Schema

M = TypeVar("M", bound="Model")
M_co = TypeVar("M_co", bound="Model", covariant=True)


class RefTo(Ref, Generic[M_co]):
    """The type of a reference to an entity of one model. Its values are plain `Ref`s."""

    __slots__ = ()

    def __new__(cls, model: type[M_co], id: Id) -> "RefTo[M_co]":
        return cast("RefTo[M_co]", Ref(collection_of(model), id))


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field,))
class Model:
    """Subclass it as `class Note(Model, collection="notes")`, and annotate the fields.

    An instance from a node or a snapshot is immutable. One from a transaction writes through to
    it. One from the constructor is a value to pass to `Transaction.create`.
    """

    __slots__ = ("_source",)

    _schema: ClassVar["Schema"]
    _source: "Entity | Editor | dict[str, Any]"

    def __init_subclass__(cls, collection: str | None = None, **options: Any) -> None:
        """Without a `collection`, the class has that of its base, or only lends its fields."""
        from .schema import Schema

        super().__init_subclass__(**options)
        frame = sys._getframe()
        while frame.f_back and frame.f_code.co_name in ("__init_subclass__", "__new__"):
            frame = frame.f_back
        cls._schema = Schema(cls, collection, frame)
        cls._schema.resolve_if_possible()

    def __init__(self, /, **values: Any) -> None:
        collection_of(type(self))
        self._source = self._schema.complete(values)

    @property
    def id(self) -> str:
        return self._stored().id

    @property
    def ref(self) -> RefTo[Self]:
        """The value that points at this entity."""
        return RefTo(type(self), self.id)

    @property
    def head(self) -> Clock:
        """The newest events that these values include. Until a commit: those that it read."""
        return self._stored().head

    @property
    def revision(self) -> int:
        """A number, local to this database, that rises with each visible change."""
        return self._stored().revision

    def edit_text(self, field: str) -> TextEdit:
        """The text field named `field`, for editing by position inside a transaction."""
        declared = self._schema.field(field)
        if isinstance(self._source, Entity | dict):
            raise declared.not_editable(self)
        return self._source.text(declared)

    def _stored(self) -> "Entity | Editor":
        if isinstance(self._source, dict):
            raise ValidationError(
                f"this {type(self).__name__} is not stored, so it has no id, head or revision; "
                "use the instance that tx.create returns"
            )
        return self._source

    @classmethod
    def _collection(cls) -> str:
        """For `key_of`, which cannot import this class."""
        return collection_of(cls)

    @classmethod
    def _over(cls, source: "Entity | Editor") -> Self:
        cls._schema.resolve()  # Unpickling may be a model's first use.
        instance = object.__new__(cls)
        object.__setattr__(instance, "_source", source)
        return instance

    if not TYPE_CHECKING:  # A checker that saw this would accept any attribute.

        def __setattr__(self, name, value):
            if not hasattr(getattr(type(self), name, None), "__set__"):
                self._schema.field(name)  # A misspelt field must not pass for a write.
            object.__setattr__(self, name, value)

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """Each declared field with its value, so that `dict(note)` works."""
        return ((name, getattr(self, name)) for name in self._schema.fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._over, (self._source,)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return NotImplemented
        mine, theirs = self._source, other._source
        if isinstance(mine, Entity) and isinstance(theirs, Entity):
            return mine.id == theirs.id and same_value(dict(mine._fields), dict(theirs._fields))
        return mine == theirs

    def __repr__(self) -> str:
        parts = [] if isinstance(self._source, dict) else [f"id={self.id!r}"]
        for name in self._schema.fields:
            try:
                parts.append(f"{name}={getattr(self, name)!r}")
            except ValidationError:
                parts.append(f"{name}=<unreadable>")
        return f"{type(self).__name__}({', '.join(parts)})"


Collection: TypeAlias = str | type[Model]


def name_of(collection: Collection) -> str:
    name = collection if isinstance(collection, str) else collection_of(collection)
    return check_name(name, "a collection")


def collection_of(model: object) -> str:
    """The collection that a model names."""
    if not isinstance(model, type) or not issubclass(model, Model) or model is Model:
        raise ValidationError(
            f"a collection must be a string or a subclass of Model, not {model!r:.60}"
        )
    if model._schema.collection is None:
        raise ValidationError(
            f"{model.__name__} has no collection; "
            f'declare it as `class {model.__name__}(Model, collection="...")`'
        )
    return model._schema.collection


def untyped(after: Model | Entity | str | None) -> Entity | str | None:
    """The entity under an instance that a query is to continue after."""
    if not isinstance(after, Model):
        return after
    if not isinstance(after._source, Entity):
        raise QueryError("`after` takes an instance that was fetched, or a page's .cursor")
    return after._source


def prepared(model: type[Model]) -> str:
    """`collection_of`, once every field of the model is known to be sound."""
    collection = collection_of(model)
    model._schema.resolve()
    return collection
