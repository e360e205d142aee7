"""The values that a field can hold.

`normalise` is the one gate: what it returns survives encoding and decoding unchanged.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum
from typing import Any, Final, Protocol, TypeAlias

from .errors import LimitError, ValidationError
from .ids import Key, check_key, check_name, describe
from .limits import MAX_DEPTH

MIN_INT: Final = -(2**63)
MAX_INT: Final = 2**63 - 1


@dataclass(frozen=True, slots=True, init=False)
class Ref:
    """A value that points at an entity."""

    collection: str
    id: str

    def __init__(self, collection: str | type, id: "Id") -> None:
        collection, id = key_of(collection, id)
        object.__setattr__(self, "collection", collection)
        object.__setattr__(self, "id", id)


class Referable(Protocol):
    """An `Entity`, an `Edit` or a stored instance of a model."""

    @property
    def ref(self) -> Ref: ...


Id: TypeAlias = str | Ref | Referable
"""An entity's id, or something that has it."""


def key_of(collection: Any, id: object) -> Key:
    """The key that an application names, with a model for a collection or an entity for an id."""
    if type(collection) is type(id) is str:
        return check_key(collection, id)
    if isinstance(collection, type) and hasattr(collection, "__adapter__"):
        collection = collection.__adapter__.collection
    if isinstance(ref := getattr(id, "ref", id), Ref):
        if ref.collection != check_name(collection, "a collection"):
            raise ValidationError(f"{describe((ref.collection, ref.id))} is not in {collection!r}")
        id = ref.id
    return check_key(collection, id)


Value: TypeAlias = Any
"""`None`, `bool`, 64-bit `int`, `float`, `str`, `bytes`, aware `datetime`, `Ref`, and lists and
string-keyed dicts of those. It is `Any` because a union would make every reader narrow it."""

_ALWAYS_VALUES: Final = frozenset([type(None), bool, float, bytes, Ref])


def plain(value: Any) -> Any:
    """A string or an integer of any subclass, enums too, as its built-in type; else `value`."""
    if isinstance(value, str):
        return str.__str__(value)  # `str(value)` would ask the subclass, which may say anything.
    if isinstance(value, int) and not isinstance(value, bool):
        return int.__int__(value)
    return value


def normalise(value: object, depth: int = 0) -> Value:
    """A private copy of `value` as every replica will read it, or `ValidationError`."""
    if type(value) in _ALWAYS_VALUES or (type(value) is int and MIN_INT <= value <= MAX_INT):
        return value
    if type(value) is str and value.isascii():
        return value
    if isinstance(value, Enum):
        raise ValidationError(f"cannot store the enum member {value!r}; store its .value")
    if isinstance(value, str):
        if not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError as error:
                raise ValidationError(f"lone surrogate at index {error.start}") from None
        return plain(value)
    if isinstance(value, int):
        if not MIN_INT <= value <= MAX_INT:
            raise ValidationError("the integer does not fit 64 signed bits")
        return plain(value)
    if isinstance(value, float):
        return float.__float__(value)
    if isinstance(value, bytes):
        return bytes.__bytes__(value)
    if isinstance(value, Ref):
        return Ref(value.collection, value.id)
    if isinstance(value, datetime):
        return _in_utc(value)
    if not isinstance(value, list | dict):
        hint = "; use a list" if isinstance(value, tuple | set | frozenset) else ""
        raise ValidationError(f"cannot store a value of type {type(value).__name__}{hint}")
    if depth >= MAX_DEPTH:
        raise LimitError(f"the value nests deeper than {MAX_DEPTH} levels, or contains itself")
    if isinstance(value, list):
        return [normalise(item, depth + 1) for item in value]
    for key in value:
        if not isinstance(key, str):
            raise ValidationError(f"dict keys must be strings, not {type(key).__name__}")
    return {normalise(key): normalise(item, depth + 1) for key, item in value.items()}


def _in_utc(moment: datetime) -> datetime:
    if moment.utcoffset() is None:
        raise ValidationError("the datetime has no time zone; give it a tzinfo")
    try:
        moment = moment.astimezone(UTC)
    except OverflowError:
        raise ValidationError("the datetime is outside the years 1 to 9999 in UTC") from None
    return datetime.combine(moment.date(), moment.time().replace(fold=0), UTC)


def count_items(value: Value, depth: int = 0) -> int:
    """The list items and dict entries in a decoded value. Refuses what `normalise` would.

    msgpack decodes three things that are no values: unsigned integers past `MAX_INT`, keys that
    are bytes, and nesting past the limit.
    """
    kind = type(value)
    if kind is int:
        if value > MAX_INT:
            raise ValidationError("the integer does not fit 64 signed bits")
        return 0
    if kind is dict:
        for key in value:
            if type(key) is not str:
                raise ValidationError(f"dict keys must be strings, not {type(key).__name__}")
        value = value.values()
    elif kind is not list:
        return 0
    if depth >= MAX_DEPTH:
        raise LimitError(f"the value nests deeper than {MAX_DEPTH} levels")
    return len(value) + sum([count_items(item, depth + 1) for item in value])


def copy_value(value: Value) -> Value:
    """A copy that the caller may change. Scalars are immutable and returned as they are."""
    kind = type(value)
    if kind is list:
        return [copy_value(item) for item in value]
    if kind is dict:
        return {key: copy_value(item) for key, item in value.items()}
    return value


def same_value(left: Value, right: Value) -> bool:
    """Equality that tells `1`, `1.0` and `True` apart, and holds NaN equal to itself."""
    if left is right:
        return True
    kind = type(left)
    if kind is not type(right):
        return False
    if kind is dict:
        if len(left) != len(right):
            return False
        for key, item in left.items():
            if key not in right or (item is not right[key] and not same_value(item, right[key])):
                return False
        return True
    if kind is list:
        return len(left) == len(right) and all(map(same_value, left, right))
    if kind is float:
        return bool(left.hex() == right.hex())
    return bool(left == right)
