"""Reading the fields that `put` is given. A value is stored as typed, or refused by name."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Final, NoReturn

from ..node.transfer.records import fields_from_json
from ..proto.errors import InputError, LimitError
from ..proto.limits import MAX_DEPTH
from ..proto.values import MAX_INT, MIN_INT, Value

_ENTITY_KEYS: Final = {"collection", "id", "fields", "head", "revision"}
_TOO_DEEP: Final = f"the value nests deeper than {MAX_DEPTH} levels"


def assignments(arguments: Iterable[str]) -> Iterator[tuple[str, Value]]:
    """The fields and values in FIELD=VALUE pairs, JSON objects, and `-` for standard input."""
    for argument in arguments:
        if argument == "-":
            data = _object(sys.stdin.buffer.read(), "standard input")
        elif argument.lstrip().startswith("{"):
            data = _object(argument, "the argument")
        else:
            field, text = split_pair(argument)
            data = {field: json_or_string(text)}
        yield from fields_from_json(data).items()


def split_pair(pair: str) -> tuple[str, str]:
    field, equals, text = pair.partition("=")
    if not field or not equals:
        raise InputError(f"expected FIELD=VALUE, not {pair!r:.60}")
    return field, text


def json_or_string(text: str) -> Any:
    """What only looks like a number (01234, NaN, 12e3456, 30 digits) is a name or a code."""
    try:
        value = json.loads(
            text, object_pairs_hook=_unique, parse_float=_finite, parse_constant=_not_json
        )
    except RecursionError:
        raise LimitError(_TOO_DEEP) from None
    except InputError:
        if text.lstrip().startswith(("[", "{")):
            raise
        return text
    except ValueError:
        return text
    return text if type(value) is int and not MIN_INT <= value <= MAX_INT else value


def _object(source: str | bytes, name: str) -> dict[str, Any]:
    try:  # Given bytes, `loads` tells UTF-8, UTF-16 and UTF-32 apart, with or without a BOM.
        data = json.loads(source, object_pairs_hook=_unique, parse_float=_finite)
    except RecursionError:
        raise LimitError(_TOO_DEEP) from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{name} is not {error.encoding.upper()} at byte {error.start}; save it as UTF-8"
        ) from None
    except ValueError as error:
        raise InputError(f"{name} is not one JSON object: {error}") from None
    if not isinstance(data, dict):
        raise InputError(f'{name} must be one JSON object, such as {{"title": "Plan"}}')
    is_from_get = data.keys() == _ENTITY_KEYS and isinstance(data["fields"], dict)
    return data["fields"] if is_from_get else data


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = {}
    for key, value in pairs:
        if key in data:
            raise InputError(f"the key {key!r:.60} is given twice")
        data[key] = value
    return data


def _finite(text: str) -> float:
    number = float(text)
    underflows = not number and text.lower().partition("e")[0].strip("-0.")
    if math.isinf(number) or underflows:
        raise InputError(f"the number {text:.60} does not fit a 64-bit float")
    return number


def _not_json(text: str) -> NoReturn:
    raise ValueError(text)
