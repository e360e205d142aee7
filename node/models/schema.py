"""The fields that a model declares, each a descriptor on its class.

Annotations are resolved when the class is made or, if they name something that is defined later,
on its first use. No instance exists before that.
"""

import dataclasses
import inspect
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import MISSING
from types import FrameType
from typing import Any, ClassVar, Final, get_origin, get_type_hints

from ...proto.errors import LimitError, ValidationError
from ...proto.ids import check_key, describe
from ...proto.values import Value
from ..engine.entity import Entity
from .conversions import conversion_for, split_marker
from .model import Model

_resolving: Final = threading.RLock()


class Field:
    """One field of one model. `MISSING` stands for a value that is not stored."""

    def __init__(self, model: type[Model], name: str, hint: Any, default: Any) -> None:
        self.model = model
        self.name = name
        try:
            if name.startswith("_") or hasattr(Model, name):
                raise ValueError("the name is reserved; choose another")
            plain, self.marker = split_marker(hint)
            self.conversion = conversion_for(plain)
        except ValueError as error:
            raise self.error(error) from None
        self.default = self._maker(default)

    def _maker(self, default: Any) -> Callable[[], Any] | None:
        if isinstance(default, dataclasses.Field):
            if default.default_factory is not MISSING:
                return default.default_factory
            default = default.default
        if default is MISSING:
            return None
        stored = self.store(default)
        return lambda: self.conversion.load(stored)  # Each instance gets a list of its own.

    def error(self, problem: object, id: str | None = None) -> ValidationError:
        where = "" if id is None else f" in {describe((self.model._schema.collection or '', id))}"
        kind = LimitError if isinstance(problem, LimitError) else ValidationError
        return kind(f"field {self.name!r} of {self.model.__name__}{where}: {problem}")

    def not_editable(self, instance: Model) -> ValidationError:
        if isinstance(instance._source, dict):
            return self.error("this instance is not stored; edit the one that tx.create returns")
        return self.error(
            "an instance that was read is immutable; change the one that "
            f"tx.edit({self.model.__name__}, {instance.id!r}) returns"
        )

    def store(self, value: Any, id: str | None = None) -> Value:
        try:
            return self.conversion.store(value)
        except ValueError as error:
            raise self.error(error, id) from None

    def marked(self, stored: Value) -> Value:
        """What to assign to an `Edit` so that the field has its declared backend."""
        return stored if self.marker is None or stored is None else self.marker(stored)

    def load(self, stored: Value, id: str) -> Any:
        if stored is MISSING and self.default is not None:
            return self.default()
        try:
            return self.conversion.load(None if stored is MISSING else stored)
        except ValueError as error:
            problem = "it is missing and has no default" if stored is MISSING else error
            raise self.error(
                f"what is stored does not fit the model ({problem}); "
                "assign it a value, or read the entity without the model",
                id,
            ) from None


class _Attribute:
    """The descriptor through which instances read and write a field."""

    def __init__(self, field: Field) -> None:
        self.field = field

    def __get__(self, instance: Model | None, owner: object = None) -> Any:
        if instance is None:
            return self
        source = instance._source
        if isinstance(source, dict):
            return source[self.field.name]
        if isinstance(source, Entity):
            return self.field.load(source._fields.get(self.field.name, MISSING), source.id)
        return source.read(self.field)

    def __set__(self, instance: Model, value: Any) -> None:
        source = instance._source
        if isinstance(source, dict):
            self.field.store(value)
            instance._source = {**source, self.field.name: value}  # `copy.copy` shares the old one.
        elif isinstance(source, Entity):
            raise self.field.not_editable(instance)
        else:
            source.write(self.field, value)

    def __delete__(self, instance: Model) -> None:
        raise self.field.error("a field cannot be deleted; make it optional and assign None")


class _UndefinedNameError(ValidationError):
    """An annotation names something that does not exist, or not yet."""


class Schema:
    def __init__(self, model: type[Model], collection: str | None, frame: FrameType) -> None:
        """`frame` is where the class is declared, which is where its annotations are looked up."""
        self._model = model
        self._bases: list[Schema] = [
            vars(base)["_schema"] for base in model.__mro__[1:] if "_schema" in vars(base)
        ]
        if collection is None:
            collection = next(filter(None, [base.collection for base in self._bases]), None)
        else:
            collection, _ = check_key(collection, "id")
        self.collection: str | None = collection
        self.fields: Mapping[str, Field] = {}
        self.references: list[Field] = []
        self._declared: dict[str, tuple[Any, Any]] = {}
        """The annotation and the default of each field that this very class declares."""
        self._frame: FrameType | None = frame

    def resolve_if_possible(self) -> None:
        with suppress(_UndefinedNameError):
            self.resolve()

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
            declared |= base._declared
        hints = {name: hint for name, (hint, _) in declared.items() if name in own}
        for name, hint in (hints | _annotations(model, frame)).items():
            if ClassVar not in (hint, get_origin(hint)):
                inherited = declared[name][1] if name in declared else MISSING
                self._declared[name] = (hint, own.get(name, inherited))
        declared |= self._declared
        self.fields = {name: Field(model, name, *parts) for name, parts in declared.items()}
        self.references = [field for field in self.fields.values() if field.conversion.targets]
        for name, field in self.fields.items():
            setattr(model, name, _Attribute(field))

    def field(self, name: str) -> Field:
        if name not in self.fields:
            raise ValidationError(
                f"{self._model.__name__} has no field {name!r}; it has {', '.join(self.fields)}"
            )
        return self.fields[name]

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, checked, together with the defaults."""
        self.resolve()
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


def _annotations(model: type[Model], frame: FrameType) -> dict[str, Any]:
    """The class's own annotations, evaluated. A field named `date` does not hide that type."""
    nested = {name: value for name, value in vars(model).items() if isinstance(value, type)}
    names = {**frame.f_locals, model.__name__: model, **nested}
    try:
        bare = type(model.__name__, (), {"__annotations__": inspect.get_annotations(model)})
        module = sys.modules.get(model.__module__)
        scope = {**(vars(module) if module else {}), **frame.f_globals}
        return get_type_hints(bare, scope, names, include_extras=True)
    except NameError as error:
        raise _UndefinedNameError(
            f"an annotation of {model.__name__} cannot be resolved: {error}; "
            "it must be defined, and imported at run time, before the model is used"
        ) from None
