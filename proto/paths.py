"""Paths into an entity, as queries and indexes name them. One that leads nowhere reads as null."""

from collections.abc import Mapping
from typing import Final, TypeAlias

from .values import Ref, Value

Path: TypeAlias = tuple[str, ...]
"""A field's name, then the keys that lead into its value."""
ID: Final[Path] = ()
"""The path that stands for the entity's id."""


def value_at(path: Path, id: str, fields: Mapping[str, Value]) -> Value:
    """What `path` names in an entity, or `None` if it leads nowhere."""
    if not path:
        return id
    value = fields.get(path[0])
    for step in path[1:]:
        if type(value) is dict:
            value = value.get(step)
        elif type(value) is Ref and step in ("collection", "id"):
            value = getattr(value, step)
        else:
            return None
    return value
