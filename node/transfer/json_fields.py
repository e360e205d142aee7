"""An entity's fields as JSON that keeps their types: `{"$text": "hi"}`, `{"$counter": 3}`."""

from collections.abc import Mapping
from typing import Any, Final

from ...backends.field_type import FieldType
from ...backends.field_types import BY_BACKEND
from ...proto.errors import ValidationError
from ...proto.tagged_json import from_json, to_json
from ...proto.values import Value
from ..engine.state import EntityState

_KINDS: Final = {str: "a string", int: "an integer"}


def _tagged_type(item: Any) -> type[FieldType] | None:
    is_tag = type(item) is dict and len(item) == 1 and (key := next(iter(item))).startswith("$")
    return BY_BACKEND.get(key[1:]) if is_tag else None


def fields_to_json(state: EntityState) -> dict[str, Any]:
    plain = {}
    for field in sorted(state.fields):
        item, owner = to_json(state.fields[field]), state.owner(field)
        if owner in BY_BACKEND:
            item = {f"${owner}": item}
        elif _tagged_type(item):
            item = {"$dict": item}
        plain[field] = item
    return plain


def fields_from_json(data: Mapping[str, Any]) -> dict[str, Value]:
    """What to assign to each field. Errors name the field."""
    fields = {}
    for field, item in data.items():
        try:
            fields[field] = _field_from_json(item)
        except ValidationError as error:
            raise type(error)(f"field {field!r}: {error}") from None
    return fields


def _field_from_json(item: Any) -> Value:
    if not (kind := _tagged_type(item)):
        return from_json(item)
    [(tag, data)] = item.items()
    if type(value := from_json(data)) is not kind.plain:
        raise ValidationError(f"{tag} takes {_KINDS.get(kind.plain, f'a {kind.plain.__name__}')}")
    return kind.marker(value)
