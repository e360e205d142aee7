"""One declared field of a model: its conversions, its default, and its errors."""

import dataclasses
from collections.abc import Callable, Container
from dataclasses import MISSING
from typing import Any

from ...proto.errors import LimitError, ValidationError
from ...proto.ids import describe
from ...proto.values import Value
from ..engine.entity import Entity, stored_fields
from ..write.adapter import Adapted
from .conversions import conversion_for, split_marker


class Field:
    """The descriptor of a model's field. `MISSING` stands for a value that is not stored."""

    def __init__(
        self, model: type[Adapted], name: str, hint: Any, default: Any, reserved: Container[str]
    ) -> None:
        self.model = model
        self.name = name
        try:
            if name.startswith("_") or name in reserved:
                raise ValueError("the name is reserved; choose another")
            plain, self.kind = split_marker(hint)
            self.conversion = conversion_for(plain)
        except ValueError as error:
            raise self.error(error) from None
        self.default = self._default_factory(default)

    def _default_factory(self, default: Any) -> Callable[[], Any] | None:
        if isinstance(default, dataclasses.Field):
            if default.default_factory is not MISSING:
                return default.default_factory
            default = default.default
        if default is MISSING:
            return None
        stored = self.store(default)
        return lambda: self.conversion.load(stored)  # Each instance gets a list of its own.

    def __get__(self, instance: Any, owner: object = None) -> Any:
        if instance is None:
            return self
        source = instance.__source__
        if isinstance(source, dict):
            return source[self.name]
        if isinstance(source, Entity):
            return self.load(stored_fields(source).get(self.name, MISSING), source.id)
        return source.read(self)

    def __set__(self, instance: Adapted, value: Any) -> None:
        source = instance.__source__
        if isinstance(source, dict):
            self.store(value)
            instance.__source__ = {**source, self.name: value}  # `copy.copy` shares the old one.
        elif isinstance(source, Entity):
            raise self.not_editable(source)
        else:
            source.write(self, value)

    def __delete__(self, instance: Adapted) -> None:
        raise self.error("a field cannot be deleted; make it optional and assign None")

    def error(self, problem: object, id: str | None = None) -> ValidationError:
        where = "" if id is None else f" in {describe((self.model.__adapter__.collection, id))}"
        kind = LimitError if isinstance(problem, LimitError) else ValidationError
        return kind(f"field {self.name!r} of {self.model.__name__}{where}: {problem}")

    def not_editable(self, source: Entity | dict[str, Any]) -> ValidationError:
        if isinstance(source, dict):
            return self.error("this instance is not stored; edit the one that tx.create returns")
        return self.error(
            "an instance that was read is immutable; change the one that "
            f"tx.edit({self.model.__name__}, {source.id!r}) returns"
        )

    def store(self, value: Any, id: str | None = None) -> Value:
        try:
            return self.conversion.store(value)
        except ValueError as error:
            raise self.error(error, id) from None

    def marked(self, stored: Value) -> Value:
        """What to assign to an `Edit` so that the field has its declared backend."""
        return stored if self.kind is None or stored is None else self.kind.marker(stored)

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
