"""The seam by which a class stands for a collection, and its instances for the entities.

`Model` is built on it. Whatever takes a collection goes through here, and so need not know models.
"""

from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

from ...proto.errors import ValidationError
from ...proto.ids import check_name
from ..engine.entity import Entity
from .change import Change
from .changeset import ChangeSet


class Adapter(Protocol):
    @property
    def collection(self) -> str:
        """Raises `ValidationError` if the class names none."""

    def prepare(self, changes: ChangeSet | None = None) -> str:
        """`collection`, once the class is known to be fit for reading, or for use in `changes`."""

    def over_entity(self, entity: Entity) -> Any:
        """An instance that shows `entity`."""

    def over_change(self, changes: ChangeSet, change: Change) -> Any:
        """An instance that writes through to `change`."""

    def fields_of(self, instance: Any) -> dict[str, Any]:
        """What to assign in order to store `instance`."""

    def parameter(self, value: object) -> object:
        """A query's parameter as the class would store it."""


class Adapted:
    """The base of such classes. Its names are dunders so as to leave all others to the fields."""

    __slots__ = ("__source__",)
    __adapter__: ClassVar[Adapter]
    __source__: Any
    """What the instance shows: an `Entity`, if it was read."""


M = TypeVar("M", bound=Adapted)
Collection: TypeAlias = str | type[Adapted]
Last: TypeAlias = M | Entity | str | None
"""The end of the page before: its last item, or its cursor."""


def adapter_of(kind: object) -> Adapter:
    if not (isinstance(kind, type) and issubclass(kind, Adapted) and hasattr(kind, "__adapter__")):
        raise ValidationError(
            f"a collection must be a string or a subclass of Model, not {kind!r:.60}"
        )
    return kind.__adapter__


def name_of(collection: Collection) -> str:
    if isinstance(collection, str):
        return check_name(collection, "a collection")
    return adapter_of(collection).collection
