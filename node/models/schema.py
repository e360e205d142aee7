"""The fields that a model declares, each a descriptor on its class.

Annotations are resolved when the class is made or, if they name something that is defined later,
on its first use. No instance exists before that.
"""

import inspect
import sys
import threading
from collections.abc import Container, Mapping
from dataclasses import MISSING
from types import FrameType
from typing import Any, ClassVar, Final, get_origin, get_type_hints

from ...proto.errors import ValidationError
from ...proto.ids import check_key
from ..write.adapter import Adapted
from ..write.change import Change
from ..write.changeset import ChangeSet
from .conversions import plain_parameter
from .editing import Editors, require_references
from .field import Field

_resolving: Final = threading.RLock()


class UndefinedNameError(ValidationError):
    """An annotation names something that does not exist, or not yet."""


class Schema:
    """A model's `Adapter`."""

    parameter = staticmethod(plain_parameter)

    def __init__(
        self,
        model: type[Adapted],
        collection: str | None,
        frame: FrameType,
        reserved: Container[str],
    ) -> None:
        """`frame` is where the class is declared, which is where its annotations are looked up."""
        self._model = model
        self._reserved = reserved
        self._bases: list[Schema] = [
            vars(base)["__adapter__"] for base in model.__mro__[1:] if "__adapter__" in vars(base)
        ]
        if collection is None:
            inherited = [base.declared_collection for base in self._bases]
            collection = next(filter(None, inherited), None)
        else:
            collection, _ = check_key(collection, "id")
        self.declared_collection: str | None = collection
        self.fields: Mapping[str, Field] = {}
        self.references: list[Field] = []
        self.declared_fields: dict[str, tuple[Any, Any]] = {}
        """The annotation and the default of each field that this very class declares."""
        self._frame: FrameType | None = frame

    @property
    def collection(self) -> str:
        if self.declared_collection is None:
            name = self._model.__name__
            raise ValidationError(
                f'{name} has no collection; declare it as `class {name}(Model, collection="...")`'
            )
        return self.declared_collection

    def prepare(self, changes: ChangeSet | None = None) -> str:
        """Resolve the fields and return the collection. With `changes`, declare the references."""
        collection = self.collection
        self.resolve()
        if changes is not None and self.references:
            require_references(changes.core, collection, self.references)
        return collection

    def over_entity(self, entity: object) -> Any:
        """An instance that shows `entity`, which may also be an `Editor` or a dict of values."""
        instance = object.__new__(self._model)
        object.__setattr__(instance, "__source__", entity)
        return instance

    def over_change(self, changes: ChangeSet, change: Change) -> Any:
        return self.over_entity(changes.hook(Editors).editor_of(change))

    def fields_of(self, instance: Any) -> dict[str, Any]:
        return {name: f.marked(f.store(getattr(instance, name))) for name, f in self.fields.items()}

    def resolve(self) -> None:
        if self._frame is None:
            return
        with _resolving:
            if self._frame is not None:
                self._install(self._frame)
                self._frame = None

    def _install(self, frame: FrameType) -> None:
        model, own = self._model, vars(self._model)
        declared: dict[str, tuple[Any, Any]] = {}
        for base in reversed(self._bases):
            base.resolve()
            declared |= base.declared_fields
        hints = {name: hint for name, (hint, _) in declared.items() if name in own}
        for name, hint in (hints | _annotations(model, frame)).items():
            if ClassVar not in (hint, get_origin(hint)):
                inherited = declared[name][1] if name in declared else MISSING
                self.declared_fields[name] = (hint, own.get(name, inherited))
        declared |= self.declared_fields
        self.fields = {
            name: Field(model, name, *parts, self._reserved) for name, parts in declared.items()
        }
        self.references = [field for field in self.fields.values() if field.conversion.targets]
        for name, field in self.fields.items():
            setattr(model, name, field)

    def field(self, name: str) -> Field:
        if name not in self.fields:
            raise ValidationError(
                f"{self._model.__name__} has no field {name!r}; it has {', '.join(self.fields)}"
            )
        return self.fields[name]

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, checked, together with the defaults."""
        if "id" in given:
            raise ValidationError("the id is no field; pass it as tx.create(instance, id=...)")
        values = {self.field(name).name: value for name, value in given.items()}
        for name, field in self.fields.items():
            if name not in values:
                if field.default is None:
                    raise field.error("it has no default, so it must be given")
                values[name] = field.default()
            field.store(values[name])
        return values


def _annotations(model: type[Adapted], frame: FrameType) -> dict[str, Any]:
    """The class's own annotations, evaluated. A field named `date` does not hide that type."""
    nested = {name: value for name, value in vars(model).items() if isinstance(value, type)}
    names = {**frame.f_locals, model.__name__: model, **nested}
    try:
        bare = type(model.__name__, (), {"__annotations__": inspect.get_annotations(model)})
        module = sys.modules.get(model.__module__)
        scope = {**(vars(module) if module else {}), **frame.f_globals}
        return get_type_hints(bare, scope, names, include_extras=True)
    except NameError as error:
        raise UndefinedNameError(
            f"an annotation of {model.__name__} cannot be resolved: {error}; "
            "it must be defined, and imported at run time, before the model is used"
        ) from None
