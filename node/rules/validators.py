"""The application's own checks of an entity, as a transaction has written it."""

from collections.abc import Callable, Iterator
from typing import Final, TypeAlias

from ...proto.errors import ValidationError
from ...proto.ids import describe
from ...proto.values import Value
from ..engine.entity import Entity
from ..write.change import Change

Validator: TypeAlias = Callable[[Entity], object]
_ALL: Final = object()
"""Noted when the fields are listed or counted."""


class _Watched(Entity):
    """An entity that notes which fields are looked at."""

    __slots__ = ("_looked_at",)

    def __init__(self, change: Change, looked_at: set[object]) -> None:
        super().__init__(change.read, change.fields)
        self._looked_at = looked_at

    def __getitem__(self, field: str) -> Value:
        self._looked_at.add(field)
        return super().__getitem__(field)

    def __contains__(self, field: object) -> bool:
        self._looked_at.add(field)
        return super().__contains__(field)

    def __iter__(self) -> Iterator[str]:
        self._looked_at.add(_ALL)
        return super().__iter__()

    def __len__(self) -> int:
        self._looked_at.add(_ALL)
        return super().__len__()


def run_validator(validator: Validator, change: Change) -> None:
    """Raise `ValidationError` if it fails, unless it would have failed without this edit too."""
    looked_at: set[object] = set()
    cause: Exception | None = None
    try:
        result = validator(_Watched(change, looked_at))
        if result is None or result:
            return
    except Exception as error:
        cause = error
    # It decided on fields that were like this already, so the damage is not this transaction's.
    if (
        change.life == change.read.life
        and looked_at
        and looked_at.isdisjoint([_ALL, *change.edits])
    ):
        return
    name = getattr(validator, "__name__", type(validator).__name__)
    reason = "" if cause is None else f": {type(cause).__name__}: {cause}"
    raise ValidationError(
        f"{describe(change.read.key)} does not pass the validator {name}{reason}"
    ) from cause
