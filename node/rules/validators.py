"""The application's own checks of an entity, as a transaction has written it."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from ...proto.errors import ValidationError
from ...proto.ids import describe
from ...proto.values import Value
from ..engine.entity import Entity
from ..write.edit import Edit

Validator: TypeAlias = Callable[[Entity], object]


class _Watched(Entity):
    """An entity that notes which fields are looked at."""

    __slots__ = ("_listed", "_looked_at")

    def __init__(self, edit: Edit) -> None:
        super().__init__(edit._read, edit._fields)
        self._looked_at: set[object] = set()
        self._listed = False

    def __getitem__(self, field: str) -> Value:
        self._looked_at.add(field)
        return super().__getitem__(field)

    def __contains__(self, field: object) -> bool:
        self._looked_at.add(field)
        return super().__contains__(field)

    def __iter__(self) -> Iterator[str]:
        self._listed = True
        return super().__iter__()

    def __len__(self) -> int:
        self._listed = True
        return super().__len__()


def run_validator(validator: Validator, edit: Edit) -> None:
    """Raise `ValidationError` if it fails, unless it would have failed without this edit too."""
    entity = _Watched(edit)
    cause: Exception | None = None
    try:
        result = validator(entity)
        if result is None or result:
            return
    except Exception as error:
        cause = error
    # It decided on fields that were like this already, so the damage is not this transaction's.
    is_old = edit._life == edit._read.life and entity._looked_at and not entity._listed
    if is_old and entity._looked_at.isdisjoint(edit._edits):
        return
    name = getattr(validator, "__name__", type(validator).__name__)
    reason = "" if cause is None else f": {type(cause).__name__}: {cause}"
    raise ValidationError(
        f"{describe(edit._read.key)} does not pass the validator {name}{reason}"
    ) from cause
