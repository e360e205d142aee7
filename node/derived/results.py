"""Arguments and results of derived functions: telling them apart, and keeping them private.

`==` is too coarse for a memo. It holds `1` equal to `True`, and NaN unequal to itself.
"""

import copy
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Final

from ...proto.values import Ref, same_value
from ..engine.entity import Entity, stored_fields
from ..query.pages import Page
from ..write.adapter import Adapted

_PLAIN: Final = frozenset({type(None), bool, int, str, bytes, Ref, object})
_IMMUTABLE: Final = _PLAIN | {float, datetime, Entity}


def exact(value: Any) -> Hashable:
    """A dictionary key for `value` that keeps the types in it apart."""
    kind: Any = type(value)
    if kind is float:
        return kind, value.hex()
    if isinstance(value, tuple):
        return kind, *map(exact, value)
    if isinstance(value, frozenset):
        return kind, frozenset(map(exact, value))
    if kind in _PLAIN or kind.__eq__ is object.__eq__:
        return kind, value
    return kind, value, _Alike(value)


@dataclass(frozen=True, slots=True)
class _Alike:
    """Narrows the equality of an object that has its own, such as a dataclass or a `Decimal`."""

    value: object

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alike) and same_result(self.value, other.value)


def copied(value: Any) -> Any:
    """A copy that the caller may change. It is `deepcopy`, made quick for the usual results."""
    kind = type(value)
    if kind in _IMMUTABLE or (isinstance(value, Adapted) and type(value.__source__) is Entity):
        return value
    if kind is list or kind is tuple:
        return kind(map(copied, value))
    if kind is dict:
        return {key: copied(item) for key, item in value.items()}
    if kind is Page:
        page = copy.copy(value)
        page[:] = map(copied, value)
        return page
    return copy.deepcopy(value)


def same_result(left: Any, right: Any) -> bool:
    """Whether no caller could tell the two apart. In doubt it is `False`, which costs a run."""
    try:
        return _same(left, right)
    except Exception:  # An object that refers to itself, or that refuses to be taken apart.
        return False


def _same(left: Any, right: Any) -> bool:
    if left is right:
        return True
    kind = type(left)
    if kind is not type(right):
        return False
    if kind in _PLAIN or kind is float:
        return same_value(left, right)
    if kind is list or kind is tuple:
        return len(left) == len(right) and all(map(_same, left, right))
    if kind is dict:
        return _same(list(left.items()), list(right.items()))
    if kind is set or kind is frozenset:
        return exact(frozenset(left)) == exact(frozenset(right))
    if kind is Entity:
        alike = (left.ref, left.revision) == (right.ref, right.revision)
        return alike and same_value(dict(stored_fields(left)), dict(stored_fields(right)))
    return _same(_parts(left), _parts(right))


def _parts(value: Any) -> list[Any]:
    """What `deepcopy` would rebuild the object from."""
    parts = value.__reduce_ex__(4)
    if isinstance(parts, str):
        return [id(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]
