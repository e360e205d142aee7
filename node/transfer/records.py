"""An entity as a record in a file: its fields, and its id under a key that no field can take.

Fields keep their types: `{"$text": "hi"}`, `{"$counter": 3}`.
A field that is itself called `$id`, `$$id` and so on is written with one more `$`.
"""

import re
from collections.abc import Mapping
from typing import Any, Final

from ...backends.field_type import FieldType
from ...backends.field_types import BY_BACKEND, MARKERS, marked_type
from ...proto.errors import ValidationError
from ...proto.event import TransactionId, make_event
from ...proto.ids import ID_BYTES, WRITER_BYTES, Clock, check_name
from ...proto.limits import KIB
from ...proto.tagged_json import from_json, to_json
from ...proto.values import MAX_INT, Value, normalise
from ..engine.state import LWW, EntityState

ID_KEY: Final = "$id"
_LIKE_ID_KEY: Final = re.compile(r"\$+id")
_EXACT_FLOATS: Final = 2**53
_ALWAYS_FITS: Final = 256 * KIB
"""A record of fewer characters is far below every limit on an event."""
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


def to_record(entity_id: str | None, fields: Mapping[str, Any]) -> dict[str, Any]:
    record = {} if entity_id is None else {ID_KEY: entity_id}
    for field, item in fields.items():
        record[f"${field}" if _LIKE_ID_KEY.fullmatch(field) else field] = item
    return record


def from_record(
    record: dict[str, Any], id_field: str | None
) -> tuple[str | None, dict[str, Value]]:
    """The id, if there is one, and checked values for the fields. `record` is used up."""
    entity_id, key = None, ID_KEY if id_field is None else id_field
    if key in record:
        entity_id = id_of(record[key])
        if type(record[key]) is float:
            record[key] = int(record[key])
    elif id_field is not None:
        names = ", ".join(repr(name) for name in list(record)[:8]) or "none"
        raise ValidationError(
            f"the record has no id field {id_field!r}; its fields are {names:.200}"
        )
    record.pop(ID_KEY, None)
    fields = {}
    for field, value in fields_from_json(record).items():
        check_name(field, "a field name")
        try:
            normalise(value.value if isinstance(value, MARKERS) else value)
        except ValidationError as error:
            raise type(error)(f"field {field!r}: {error}") from None
        fields[field[1:] if _LIKE_ID_KEY.fullmatch(field) else field] = value
    return entity_id, fields


def id_of(item: object) -> str:
    """The entity id that a JSON value names: 7, 7.0 and "7" are one."""
    if type(item) is float and item.is_integer() and abs(item) < _EXACT_FLOATS:
        item = int(item)
    if type(item) is int:
        item = str(item)
    if type(item) is not str or not item:
        shown = {type(None): "null", bool: str(item).lower()}.get(type(item), repr(item))
        raise ValidationError(
            f"{shown:.60} cannot be an id, which is a string that is not empty or an exact integer"
        )
    check_name(item, "the id")
    return item


def check_size(collection: str, entity_id: str, fields: Mapping[str, Value], length: int) -> None:
    """Raise `LimitError` if the fields of a record of `length` characters exceed one event."""
    if length >= _ALWAYS_FITS:
        operations: dict[str, dict[str, Value]] = {}
        for field, value in fields.items():
            backend = LWW
            if kind := marked_type(value):
                edits = kind(kind.merged_by, None, field)
                edits.assign(value.value)
                backend, value = kind.merged_by.name, edits.operations(bytes(WRITER_BYTES))[-1]
            operations.setdefault(backend, {})[field] = value
        widest = (MAX_INT, MAX_INT, TransactionId(bytes(WRITER_BYTES), MAX_INT, MAX_INT), MAX_INT)
        make_event((collection, entity_id), Clock([bytes(ID_BYTES)]), *widest, operations)
