"""The built-in field types."""

from typing import Final

from .counter import CounterField
from .field_type import FieldType
from .text.field import TextField

FIELD_TYPES: Final[tuple[type[FieldType], ...]] = (TextField, CounterField)

BY_BACKEND: Final = {kind.merged_by.name: kind for kind in FIELD_TYPES}
MARKERS: Final = tuple(kind.marker for kind in FIELD_TYPES)


def marked_type(value: object) -> type[FieldType] | None:
    """The field type of which `value` is a marker, such as `Text("...")`."""
    return next((kind for kind in FIELD_TYPES if isinstance(value, kind.marker)), None)
