"""Values as JSON, with tags for those that JSON lacks. `from_json(to_json(v))` gives `v` back.

A tag is an object with one key that starts with `$`. A dict of the user's that looks like a tag is
wrapped in `$dict`, so nothing is ever mistaken for one.
"""

import base64
import math
from collections.abc import Callable
from datetime import datetime
from typing import Any, Final

from .errors import LimitError, ValidationError
from .limits import MAX_DEPTH
from .values import Ref, Value, normalise


def _special_float(name: str) -> float:
    if name not in ("nan", "inf", "-inf"):
        raise ValueError('expected "nan", "inf" or "-inf"')
    return float(name)


def _reference(names: list[str]) -> Ref:
    if type(names) is not list or len(names) != 2:
        raise ValueError("expected a collection and an id")
    return Ref(*names)


_READERS: Final[dict[str, Callable[[Any], Value]]] = {
    "$bytes": lambda text: base64.b64decode(text, validate=True),
    "$datetime": lambda text: normalise(datetime.fromisoformat(text)),
    "$ref": _reference,
    "$float": _special_float,
}
_TAGS: Final = frozenset([*_READERS, "$text", "$counter", "$dict"])
"""`$text` and `$counter` stand for a whole field's type. `from_json` leaves them to its caller."""


def tag_of(data: object) -> str | None:
    if type(data) is dict and len(data) == 1 and (key := next(iter(data))) in _TAGS:
        return str(key)
    return None


def to_json(value: Value) -> Any:
    """What `json.dumps` can write, strictly."""
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, datetime):
        return {"$datetime": value.isoformat()}
    if isinstance(value, Ref):
        return {"$ref": [value.collection, value.id]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if isinstance(value, dict):
        plain = {key: to_json(item) for key, item in value.items()}
        return {"$dict": plain} if tag_of(plain) else plain
    return value


def from_json(data: Any, depth: int = 0) -> Value:
    """The value that `json.loads` has read, or `ValidationError`."""
    if type(data) not in (list, dict):
        return data
    tag = tag_of(data)
    # Other formats use these keys too: {"$ref": "#/a"} is JSON Schema's, and stays a dict.
    if tag in _READERS and isinstance(data[tag], list if tag == "$ref" else str):
        try:
            return _READERS[tag](data[tag])
        except ValueError as error:
            raise ValidationError(f"bad {tag} value {data[tag]!r:.60}: {error}") from None
    if depth >= MAX_DEPTH:
        raise LimitError(f"the value nests deeper than {MAX_DEPTH} levels")
    if isinstance(data, list):
        return [from_json(item, depth + 1) for item in data]
    if tag == "$dict" and isinstance(data[tag], dict):
        data = data[tag]
    return {key: from_json(item, depth + 1) for key, item in data.items()}
