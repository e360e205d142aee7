"""`Model`, the base of a collection declared as an annotated class.

An instance is a typed view of an `Entity` or an `Edit`, and converts a field only when it is
used. What the model does not declare, or cannot read, is therefore never touched.
"""

import dataclasses
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

from ...backends.text.field import TextEdit
from ...proto.errors import ValidationError
from ...proto.ids import Clock
from ...proto.values import same_value
from ..engine.entity import Entity, stored_fields
from ..write.adapter import Adapted, adapter_of
from .references import RefTo

if TYPE_CHECKING:
    from .editing import Editor
    from .schema import Schema


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field,))
class Model(Adapted):
    """Subclass it as `class Note(Model, collection="notes")`, and annotate the fields.

    An instance from a node or a snapshot is immutable. One from a transaction writes through to
    it. One from the constructor is a value to pass to `Transaction.create`.
    """

    __slots__ = ()

    __adapter__: ClassVar["Schema"]
    __source__: "Entity | Editor | dict[str, Any]"

    def __init_subclass__(cls, collection: str | None = None, **options: Any) -> None:
        """Without a `collection`, the class has that of its base, or only lends its fields."""
        from .schema import Schema, UndefinedNameError

        super().__init_subclass__(**options)
        frame = sys._getframe()  # noqa: SLF001 (documented, and `inspect` is slow to import)
        while frame.f_back and frame.f_code.co_name in ("__init_subclass__", "__new__"):
            frame = frame.f_back
        cls.__adapter__ = Schema(cls, collection, frame, reserved=dir(Model))
        with suppress(UndefinedNameError):
            cls.__adapter__.resolve()

    def __init__(self, /, **values: Any) -> None:
        adapter_of(type(self)).prepare()
        self.__source__ = self.__adapter__.complete(values)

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
        declared = self.__adapter__.field(field)
        if isinstance(self.__source__, Entity | dict):
            raise declared.not_editable(self.__source__)
        return self.__source__.text(declared)

    def _stored(self) -> "Entity | Editor":
        if isinstance(self.__source__, dict):
            raise ValidationError(
                f"this {type(self).__name__} is not stored, so it has no id, head or revision; "
                "use the instance that tx.create returns"
            )
        return self.__source__

    if not TYPE_CHECKING:  # A checker that saw this would accept any attribute.

        def __setattr__(self, name, value):
            if not hasattr(getattr(type(self), name, None), "__set__"):
                self.__adapter__.field(name)  # A misspelt field must not pass for a write.
            object.__setattr__(self, name, value)

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """Each declared field with its value, so that `dict(note)` works."""
        return ((name, getattr(self, name)) for name in self.__adapter__.fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self.__source__)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return NotImplemented
        mine, theirs = self.__source__, other.__source__
        if isinstance(mine, Entity) and isinstance(theirs, Entity):
            return mine.id == theirs.id and same_value(
                dict(stored_fields(mine)), dict(stored_fields(theirs))
            )
        return mine == theirs

    def __repr__(self) -> str:
        parts = [] if isinstance(self.__source__, dict) else [f"id={self.id!r}"]
        for name in self.__adapter__.fields:
            try:
                parts.append(f"{name}={getattr(self, name)!r}")
            except ValidationError:
                parts.append(f"{name}=<unreadable>")
        return f"{type(self).__name__}({', '.join(parts)})"


def _restore(model: type[Model], source: object) -> Model:
    model.__adapter__.resolve()  # Unpickling may be a model's first use.
    instance: Model = model.__adapter__.over_entity(source)
    return instance
