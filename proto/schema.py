"""Checking decoded msgpack against the annotations of a `NamedTuple`.

A record travels as an array of its fields. A reader ignores fields past those it knows, and fills
in those that have defaults, so a later release can add to a message without a new version.
"""

from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from .errors import ValidationError
from .values import MAX_INT


@cache
def reader_for(kind: Any) -> Callable[[Any], Any]:
    """A function that returns decoded data as `kind`, or raises `ValidationError`.

    `kind` is `Any`, `bool`, `int` (not negative), `str`, `bytes`, `X | None`, `Sequence[X]`, or a
    `NamedTuple` of those.
    """
    if kind is Any:
        return lambda value: value
    if get_origin(kind) is not None:
        return _optional(kind) if NoneType in get_args(kind) else _sequence(kind)
    if issubclass(kind, tuple):
        return _record(kind)

    def read(value: Any) -> Any:
        if type(value) is not kind or (kind is int and not 0 <= value <= MAX_INT):
            raise ValidationError(f"expected {'a count' if kind is int else kind.__name__}")
        return value

    return read


def _optional(kind: UnionType) -> Callable[[Any], Any]:
    read = reader_for(get_args(kind)[0])
    return lambda value: None if value is None else read(value)


def _sequence(kind: Any) -> Callable[[Any], Any]:
    read_item = reader_for(get_args(kind)[0])

    def read(value: Any) -> Any:
        if type(value) is not list:
            raise ValidationError("expected an array")
        return tuple(map(read_item, value))

    return read


def _record(kind: Any) -> Callable[[Any], Any]:
    readers = [reader_for(hint) for hint in get_type_hints(kind).values()]
    required = len(readers) - len(kind._field_defaults)

    def read(value: Any) -> Any:
        if type(value) is not list or len(value) < required:
            raise ValidationError(f"expected the {required} fields of {kind.__name__}")
        return kind(*[read_field(item) for read_field, item in zip(readers, value, strict=False)])

    return read
