"""From an annotation to the two conversions between its values and stored ones.

Both directions check, and raise `ValueError` for what does not fit. Neither shares a list or a dict
with its argument.
"""

from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from datetime import date, datetime
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Final, Literal, NamedTuple, Union, cast, get_args, get_origin
from uuid import UUID

from ...backends.field_type import FieldType
from ...backends.field_types import FIELD_TYPES, MARKERS
from ...proto.values import Ref, Referable, Value, normalise, plain, same_value
from ..engine.entity import Entity
from ..write.adapter import Adapted, adapter_of
from .references import RefTo

Convert = Callable[[Any], Any]


class Conversion(NamedTuple):
    name: str
    store: Convert
    load: Convert
    targets: frozenset[str | None] = frozenset()
    """The collections that references in the value point into; `None` stands for any."""


def _misfit(name: str, value: object) -> ValueError:
    return ValueError(f"expected {name}, not {type(value).__name__} {value!r:.60}")


def _scalar(value: object) -> Value:
    return normalise(plain(value))


def _checked(name: str, fits: Callable[[Any], bool], convert: Convert) -> Convert:
    def checked(value: Any) -> Any:
        if not fits(value):
            raise _misfit(name, value)
        return convert(value)

    return checked


def _plain(name: str, fits: Callable[[Any], bool], convert: Convert = _scalar) -> Conversion:
    checked = _checked(name, fits, convert)
    return Conversion(name, checked, checked)


def _as_string(name: str, fits: Callable[[Any], bool], parse: Convert) -> Conversion:
    """A type that is stored as its `str`, which sorts as the values do."""

    def load(stored: Value) -> Any:
        if isinstance(stored, str):
            with suppress(ValueError):
                return parse(stored)
        raise _misfit(name, stored)

    return Conversion(name, _checked(name, fits, str), load)


def _is_int(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def _is_date(value: object) -> bool:
    return isinstance(value, date) and not isinstance(value, datetime)


_SCALARS: Final[dict[object, Conversion]] = {
    Any: _plain("any value", lambda _: True, normalise),
    NoneType: _plain("None", lambda value: value is None),
    bool: _plain("bool", lambda value: isinstance(value, bool)),
    int: _plain("int", _is_int),
    float: _plain(
        "float",
        lambda value: isinstance(value, float) or _is_int(value),
        lambda value: float(_scalar(value)),
    ),
    str: _plain("str", lambda value: isinstance(value, str)),
    bytes: _plain("bytes", lambda value: isinstance(value, bytes)),
    datetime: _plain("datetime", lambda value: isinstance(value, datetime)),
    date: _as_string("date", _is_date, date.fromisoformat),
    UUID: _as_string("UUID", lambda value: isinstance(value, UUID), UUID),
    Ref: _plain("Ref", lambda value: isinstance(value, Ref))._replace(targets=frozenset([None])),
}


def conversion_for(hint: Any) -> Conversion:
    """Raises `ValueError` if values of that type cannot be stored."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin is Annotated:
        if any(_is_marker(each) for each in arguments[1:]):
            raise ValueError("a text or a counter must be a whole field, not a part of one")
        return conversion_for(arguments[0])
    if origin in (Union, UnionType):
        # `float` takes integers too, so `int` must have its turn first.
        return _union([conversion_for(a) for a in sorted(arguments, key=lambda a: a is float)])
    if origin is Literal:
        return _literal(arguments)
    if origin is list:
        return _list(conversion_for(arguments[0] if arguments else Any))
    if origin is dict:
        key, item = arguments or (str, Any)
        return _dict(key, conversion_for(item))
    if origin is RefTo and arguments:
        return _reference(adapter_of(arguments[0]).collection)
    if isinstance(hint, type) and issubclass(hint, Enum):
        return _enum(hint)
    if hasattr(hint, "__supertype__"):  # A NewType.
        return conversion_for(hint.__supertype__)
    if type(hint).__name__ == "TypeAliasType":
        return conversion_for(hint.__value__)
    if hint in _SCALARS:
        return _SCALARS[hint]
    raise ValueError(_advice(hint))


def _advice(hint: Any) -> str:
    for kind in FIELD_TYPES:
        if hint is kind.marker:
            return f"write {_annotation(kind)}"
    if isinstance(hint, type) and issubclass(hint, Adapted):
        return f"write RefTo[{hint.__name__}] to refer to another entity"
    return (
        f"{hint!r} cannot be stored; use bool, int, float, str, bytes, datetime, date, UUID, "
        "an enum, Literal, RefTo[...], Any, or unions, lists and dicts of those"
    )


def _is_marker(metadata: object) -> bool:
    return any(metadata is marker for marker in MARKERS) or isinstance(metadata, MARKERS)


def _annotation(kind: type[FieldType]) -> str:
    return f"Annotated[{kind.plain.__name__}, {kind.marker.__name__}]"


def split_marker(hint: Any) -> tuple[Any, type[FieldType] | None]:
    """A field's annotation without its marker, and the field type that the marker stands for."""
    origin, arguments = get_origin(hint), get_args(hint)
    if type(hint).__name__ == "TypeAliasType":
        return split_marker(hint.__value__)
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        inner, marker = split_marker(arguments[arguments[0] is NoneType])
        return (inner | None, marker) if marker else (hint, None)
    marks = [each for each in arguments[1:] if _is_marker(each)] if origin is Annotated else []
    if not marks:
        return hint, None
    for kind in FIELD_TYPES:
        if marks == [kind.marker] and arguments[0] in (kind.plain, kind.plain | None):
            return arguments[0], kind
    choices = [f"{_annotation(kind)} for a {kind.merged_by.name}" for kind in FIELD_TYPES]
    raise ValueError(f"write {', or '.join(choices)}")


def _union(members: Sequence[Conversion]) -> Conversion:
    name = " | ".join(member.name for member in members)
    proper = [member for member in members if member is not _SCALARS[NoneType]]
    targets = frozenset[str | None]().union(*[member.targets for member in members])

    def first_fit(converts: list[Convert]) -> Convert:
        def convert(value: Any) -> Any:
            if value is None and len(proper) < len(members):
                return None
            if len(converts) == 1:  # Its own complaint says more.
                return converts[0](value)
            for each in converts:
                with suppress(ValueError):
                    return each(value)
            raise _misfit(name, value)

        return convert

    stores, loads = [m.store for m in proper], [m.load for m in proper]
    return Conversion(name, first_fit(stores), first_fit(loads), targets)


def _literal(choices: Sequence[Any]) -> Conversion:
    name = f"one of {', '.join(map(repr, choices))}"
    pairs = [(choice, normalise(plain_parameter(choice))) for choice in choices]

    def look_up(side: int) -> Convert:
        def convert(value: Any) -> Any:
            for pair in pairs:
                if same_value(pair[side], value) or same_value(pair[side], plain(value)):
                    return pair[1 - side]
            raise _misfit(name, value)

        return convert

    return Conversion(name, look_up(0), look_up(1))


def _enum(kind: type[Enum]) -> Conversion:
    name = f"a member of {kind.__name__}"
    for member in kind:
        normalise(member.value)

    def load(stored: Value) -> Enum:
        try:
            return kind(stored)
        except (ValueError, TypeError):
            raise _misfit(name, stored) from None

    store = _checked(name, lambda value: isinstance(value, kind), lambda m: normalise(m.value))
    return Conversion(name, store, load)


def _reference(collection: str) -> Conversion:
    def fits(value: object) -> bool:
        return isinstance(value, Ref) and value.collection == collection

    conversion = _plain(f"the .ref of an entity in {collection!r}", fits)
    return conversion._replace(targets=frozenset([collection]))


def _list(item: Conversion) -> Conversion:
    def each(convert: Convert) -> Convert:
        return _checked("list", lambda v: isinstance(v, list), lambda v: [*map(convert, v)])

    return Conversion("list", each(item.store), each(item.load), item.targets)


def _dict(key_hint: Any, item: Conversion) -> Conversion:
    key = conversion_for(key_hint)
    if not _is_stored_as_string(key_hint):
        raise ValueError(f"a dict's keys must be stored as strings, and {key_hint!r} is not")

    def each(convert_key: Convert, convert: Convert) -> Convert:
        return _checked(
            "dict",
            lambda value: isinstance(value, dict),
            lambda value: {convert_key(k): convert(v) for k, v in value.items()},
        )

    return Conversion("dict", each(key.store, item.store), each(key.load, item.load), item.targets)


def _is_stored_as_string(hint: Any) -> bool:
    if hasattr(hint, "__supertype__"):
        return _is_stored_as_string(hint.__supertype__)
    if get_origin(hint) is Literal or (isinstance(hint, type) and issubclass(hint, Enum)):
        return all(isinstance(plain_parameter(each), str) for each in get_args(hint) or hint)
    return hint in (str, date, UUID)


def plain_parameter(value: Any) -> Value:
    """A query's parameter as a field would store it. What is unknown is left to the query."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, UUID) or _is_date(value):
        return str(value)
    if isinstance(value, Adapted | Entity):
        return cast(Referable, value).ref
    if isinstance(value, list | tuple | Set):
        return [plain_parameter(item) for item in value]
    if isinstance(value, dict):
        return {plain_parameter(key): plain_parameter(item) for key, item in value.items()}
    return value
