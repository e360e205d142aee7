"""A query as a tree, and its wire form.

A tree holds values, never parameters. One that `check_query` accepts is shallow enough to recurse
on, and every peer's `decode_query` accepts its encoding.
"""

from dataclasses import dataclass
from typing import Any, Final, NamedTuple, TypeAlias

from .errors import QueryError, ValidationError, VersionError
from .ids import check_name
from .limits import MAX_DEPTH, MIB
from .packing import pack, unpack
from .paths import Path
from .values import MAX_INT, Value, count_items

QUERY_VERSION: Final = 1
MAX_QUERY_DEPTH: Final = 64
MAX_QUERY_CONDITIONS: Final = 10_000
MAX_QUERY_VALUES: Final = 250_000
MAX_QUERY_BYTES: Final = 32 * MIB
MAX_ORDER_KEYS: Final = 32

OPERATORS: Final = ("=", "<", "<=", ">", ">=")


@dataclass(frozen=True, slots=True)
class Compare:
    path: Path
    operator: str
    value: Value


@dataclass(frozen=True, slots=True)
class ComparePaths:
    path: Path
    operator: str
    other: Path


@dataclass(frozen=True, slots=True)
class In:
    path: Path
    values: tuple[Value, ...]


@dataclass(frozen=True, slots=True)
class Not:
    part: "Condition"


@dataclass(frozen=True, slots=True)
class And:
    parts: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class Or:
    parts: tuple["Condition", ...]


Condition: TypeAlias = Compare | ComparePaths | In | Not | And | Or
ALWAYS: Final = And(())


class Order(NamedTuple):
    path: Path
    descending: bool = False


@dataclass(frozen=True, slots=True)
class Query:
    where: Condition = ALWAYS
    order: tuple[Order, ...] = ()
    limit: int | None = None


def check_query(query: Query) -> None:
    """Refuse a tree that passes a limit. This does not recurse."""
    conditions = values = 0
    pending = [(query.where, 1)]
    while pending:
        condition, depth = pending.pop()
        conditions += 1
        if depth > MAX_QUERY_DEPTH:
            raise QueryError(f"the query nests deeper than {MAX_QUERY_DEPTH} levels")
        if conditions > MAX_QUERY_CONDITIONS:
            raise QueryError(f"the query has more than {MAX_QUERY_CONDITIONS} conditions; use IN")
        if isinstance(condition, And | Or):
            pending += [(part, depth + 1) for part in condition.parts]
        elif isinstance(condition, Not):
            pending.append((condition.part, depth + 1))
        elif isinstance(condition, In):
            values += len(condition.values)
    if values > MAX_QUERY_VALUES:
        raise QueryError(f"the query lists more than {MAX_QUERY_VALUES} values")
    if len(query.order) > MAX_ORDER_KEYS:
        raise QueryError(f"ORDER BY takes at most {MAX_ORDER_KEYS} keys")
    limit = query.limit
    if limit is not None and (type(limit) is not int or not 0 <= limit <= MAX_INT):
        raise QueryError(f"LIMIT takes an integer from 0, not {limit!r:.40}")


def check_path(steps: object) -> Path:
    if not isinstance(steps, list | tuple) or len(steps) > MAX_DEPTH + 2:
        raise QueryError(f"a path is a list of at most {MAX_DEPTH + 2} names")
    for step in steps:
        check_name(step, "a name in a path")
    return tuple(steps)


def encode_query(query: Query) -> bytes:
    """The wire form. It raises `QueryError` for what a peer would refuse."""
    check_query(query)
    data = pack((QUERY_VERSION, _flatten(query.where), query.order, query.limit))
    decode_query(data)
    return data


def _flatten(condition: Condition) -> tuple[Any, ...]:
    match condition:
        case Compare(path, operator, value):
            return ("value", path, operator, value)
        case ComparePaths(path, operator, other):
            return ("path", path, operator, other)
        case In(path, values):
            return ("in", path, values)
        case Not(part):
            return ("not", _flatten(part))
        case And(parts) | Or(parts):
            return ("and" if isinstance(condition, And) else "or", [*map(_flatten, parts)])


def decode_query(data: bytes) -> Query:
    """The tree in foreign bytes, or `QueryError`, or `VersionError` for a later format."""
    try:
        if len(data) > MAX_QUERY_BYTES:
            raise QueryError(f"it has more than {MAX_QUERY_BYTES} bytes")
        match unpack(data):
            case [int(version), *_] if version > QUERY_VERSION:
                raise VersionError(f"the query has format version {version}; upgrade Anabranch")
            case [version, where, list(order), limit] if version == QUERY_VERSION:
                query = Query(_read_condition(where, 1), tuple(map(_read_order, order)), limit)
            case _:
                raise QueryError("expected a version, a condition, an order and a limit")
        check_query(query)
    except ValidationError as error:
        raise QueryError(f"not a valid query: {error}") from None
    return query


def _read_order(data: Any) -> Order:
    match data:
        case [path, bool(descending)]:
            return Order(check_path(path), descending)
    raise QueryError("an order key is a path and a direction")


def _read_condition(data: Any, depth: int) -> Condition:
    if depth > MAX_QUERY_DEPTH:
        raise QueryError(f"it nests deeper than {MAX_QUERY_DEPTH} levels")
    match data:
        case ["value", path, operator, value] if operator in OPERATORS:
            count_items(value)
            return Compare(check_path(path), operator, value)
        case ["path", path, operator, other] if operator in OPERATORS:
            return ComparePaths(check_path(path), operator, check_path(other))
        case ["in", path, list(values)]:
            for value in values:
                count_items(value)
            return In(check_path(path), tuple(values))
        case ["not", part]:
            return Not(_read_condition(part, depth + 1))
        case [("and" | "or") as word, list(parts)]:
            read = tuple([_read_condition(part, depth + 1) for part in parts])
            return And(read) if word == "and" else Or(read)
    raise QueryError("a condition is malformed")
