"""The application's own checks of an entity, as a transaction has written it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Final, TypeAlias

from ...proto.errors import ValidationError
from ...proto.ids import describe
from ...proto.values import Value
from ..engine.entity import Entity
from ..write.change import Change

Validator: TypeAlias = Callable[[Entity], object]
_ALL: Final = object()
"""Noted when the fields are listed or counted."""


class _Watched(Mapping[str, Value]):
    """Fields that note which of them are looked at."""

    def __init__(self, fields: Mapping[str, Value]) -> None:
        self._fields = fields
        self.looked_at: set[object] = set()

    def __getitem__(self, field: str) -> Value:
        self.looked_at.add(field)
        return self._fields[field]

    def __iter__(self) -> Iterator[str]:
        self.looked_at.add(_ALL)
        return iter(self._fields)

    def __len__(self) -> int:
        self.looked_at.add(_ALL)
        return len(self._fields)


def run_validator(validator: Validator, change: Change) -> None:
    """Raise `ValidationError` if it fails, unless it would have failed without this edit too."""
    fields = _Watched(change.fields)
    cause: Exception | None = None
    try:
        result = validator(Entity(change.read, fields))
        if result is None or result:
            return
    except Exception as error:
        cause = error
    # It decided on fields that were like this already, so the damage is not this transaction's.
    is_old = change.life == change.read.life and fields.looked_at
    if is_old and fields.looked_at.isdisjoint([_ALL, *change.edits]):
        return
    name = getattr(validator, "__name__", type(validator).__name__)
    reason = "" if cause is None else f": {type(cause).__name__}: {cause}"
    raise ValidationError(
        f"{describe(change.read.key)} does not pass the validator {name}{reason}"
    ) from cause
