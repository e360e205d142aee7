"""An entity's fields as JSON that keeps their backends: `{"$text": "hi"}`, `{"$counter": 3}`."""

from collections.abc import Mapping
from typing import Any

from ...backends.counter import Counter, CounterBackend
from ...backends.text.backend import Text, TextBackend
from ...proto.errors import ValidationError
from ...proto.tagged_json import FIELD_TAGS, from_json, tag_of, to_json
from ...proto.values import Value
from ..engine.state import EntityState


def fields_to_json(state: EntityState) -> dict[str, Any]:
    plain = {}
    for field in sorted(state.fields):
        value, owner = to_json(state.fields[field]), state.owner(field)
        is_tagged = owner in (TextBackend.name, CounterBackend.name)
        plain[field] = {f"${owner}": value} if is_tagged else value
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
    tag = tag_of(item)
    if tag not in FIELD_TAGS:
        return from_json(item)
    marker, kind = (Text, str) if tag == "$text" else (Counter, int)
    if type(item[tag]) is not kind:
        raise ValidationError(f"{tag} takes {'a string' if kind is str else 'an integer'}")
    return marker(item[tag])
