"""Query text to a tree. Parameters become values in the tree, and never pass through the text."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence, Set
from functools import cache, lru_cache, partial
from types import SimpleNamespace
from typing import Any, Final, NamedTuple

from ...proto.errors import QueryError, ValidationError
from ...proto.paths import ID, Path
from ...proto.query import (
    ALWAYS,
    MAX_QUERY_CONDITIONS,
    And,
    Compare,
    ComparePaths,
    Condition,
    In,
    Not,
    Or,
    Order,
    Query,
    check_path,
    check_query,
)
from ...proto.values import Value, normalise, plain
from ..storage.indexes import MAX_INDEX_PATHS
from ..storage.storage import Index

MAX_QUERY_CHARACTERS: Final = 1_000_000
_CACHED_CHARACTERS: Final = 2000

_STEP: Final = r"""(?:[^\W\d]\w*|"(?:[^"]|"")*"|`(?:[^`]|``)*`)"""
_PATH: Final = rf"{_STEP}(?:\.{_STEP})*"
_RESERVED: Final = r"(?:and|or|not|in|is|null|true|false|order\s+by)\b(?!\.)|limit\s+[\d?]"
# LIMIT and WHERE may open a query, and are then the names of fields if a comparison follows.
_NO_COMPARISON: Final = r"\b(?!\s*(?:[=!<>.]|(?:is|in|not\s+in|between)\b))"

_GRAMMAR: Final = rf"""
query: _WHERE? [any] [order] [limit]
?any: all (_OR all)*
?all: term (_AND term)*
?term: _NOT term -> negation
    | "(" any ")"
    | BOOLEAN -> constant
    | operand OPERATOR operand -> comparison
    | PATH _IS [NOT] NULL -> is_null
    | PATH [NOT] _IN values -> membership
    | PATH [NOT] _BETWEEN operand _AND operand -> between
?operand: PATH | STRING | NUMBER | BOOLEAN | NULL | PARAMETER
values: "(" (operand ("," operand)*)? ")" | PARAMETER -> listed
order: _ORDER _BY key ("," key)*
key: PATH [DIRECTION]
limit: _LIMIT (NUMBER | PARAMETER)

_WHERE.2: /where{_NO_COMPARISON}/i
_LIMIT.2: /limit{_NO_COMPARISON}/i
_ORDER.2: /order\b(?=\s+by\b)/i
_BY.2: /by\b/i
_OR.2: /or\b(?!\.)/i
_AND.2: /and\b(?!\.)/i
_NOT.2: /not\b(?!\.)/i
NOT.3: /not\b(?=\s+(in|null|between)\b)/i
_IS.2: /is\b/i
_IN.2: /in\b/i
_BETWEEN.2: /between\b/i
NULL.2: /null\b(?!\.)/i
BOOLEAN.2: /(true|false)\b(?!\.)/i
DIRECTION.2: /(asc|desc)\b/i
OPERATOR: /<=|>=|<>|!=|==|=|<|>/
PARAMETER: "?"
NUMBER: /[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?(?!\w)/i
STRING: /'(?:[^']|'')*'/
PATH: /(?!{_RESERVED}){_PATH}/i
%ignore /\s+/
"""

_NAMES: Final = {
    "PATH": "a field",
    "OPERATOR": "a comparison",
    "_ORDER": "ORDER BY",
    "DIRECTION": "ASC, DESC",
    "LPAR": "'('",
    "RPAR": "')'",
    "COMMA": "','",
    "PARAMETER": "'?'",
    "$END": "the end",
    "STRING": "a value",
    "NUMBER": "a number",
}
_MIRRORED: Final = str.maketrans("<>", "><")


class _Parameter(NamedTuple):
    offset: int
    """Where it stands in the text, which orders it among the others."""
    is_list: bool = False


class _MisplacedError(Exception):
    """Its arguments are an offset in the text and what is wrong there."""


def parse(text: str | None, parameters: Sequence[object] = ()) -> Query:
    """The tree of `text` with `parameters` in the place of its question marks."""
    if text is not None and not isinstance(text, str):
        raise QueryError(f"a query must be a string, not {type(text).__name__}")
    text = plain(text) or ""
    if len(text) > MAX_QUERY_CHARACTERS:
        raise QueryError(f"the query is over {MAX_QUERY_CHARACTERS} characters; pass parameters")
    template, slots = (_cached_template if len(text) < _CACHED_CHARACTERS else _template)(text)
    if len(parameters) != len(slots):
        raise QueryError(
            f"the query has {len(slots)} '?', and {len(parameters)} parameters were given"
        )
    if not slots:
        return template
    values = {}
    for number, (slot, given) in enumerate(zip(slots, parameters, strict=True), 1):
        try:
            values[slot] = _list_of(given) if slot.is_list else _parameter(given)
        except ValidationError as error:
            raise QueryError(f"parameter {number}: {error}") from None
    limit: Any = template.limit
    if isinstance(limit, _Parameter):
        limit = values[limit]
        if limit is None:
            raise QueryError("LIMIT takes an integer from 0, not None")
    query = Query(_bind(template.where, values), template.order, limit)
    check_query(query)
    return query


def _parameter(given: object) -> Value:
    """A parameter as a value. An entity gives its reference."""
    return normalise(plain(getattr(given, "ref", given)))


def _list_of(given: object) -> list[Value]:
    if not isinstance(given, list | tuple | range | Set):
        raise QueryError(f"IN ? takes a list, a tuple or a set, not {type(given).__name__}")
    return [_parameter(value) for value in given]


def _bind(condition: Condition, values: dict[_Parameter, Value]) -> Condition:
    match condition:
        case Compare(path, operator, _Parameter() as slot):
            return Compare(path, operator, values[slot])
        case In(path, (_Parameter(is_list=True) as slot,)):
            return In(path, tuple(values[slot]))
        case In(path, listed):
            return In(path, tuple([values[v] if type(v) is _Parameter else v for v in listed]))
        case Not(part):
            return Not(_bind(part, values))
        case And(parts) | Or(parts):
            return type(condition)(tuple([_bind(part, values) for part in parts]))
    return condition


def _template(text: str) -> tuple[Query, list[_Parameter]]:
    if not text.strip():
        return Query(), []
    from lark import UnexpectedCharacters, UnexpectedToken

    try:
        template: Query = _parser().parse(text)
    except UnexpectedToken as error:
        at = len(text) if error.token.type == "$END" else error.token.start_pos or 0
        raise _unexpected(text, at, error.accepts or error.expected) from None
    except UnexpectedCharacters as error:
        raise _unexpected(text, error.pos_in_stream or 0, error.allowed) from None
    except _MisplacedError as error:
        raise _syntax_error(text, *error.args) from None
    limit: Any = template.limit
    slots = [limit] if isinstance(limit, _Parameter) else []
    check_query(Query(template.where, template.order, None if slots else limit))
    looked_up = defaultdict[_Parameter, Value](list)  # Binding looks up every parameter.
    _bind(template.where, looked_up)
    return template, sorted([*slots, *looked_up])


_cached_template: Final = lru_cache(maxsize=512)(_template)


def _unexpected(text: str, at: int, expected: Set[str]) -> QueryError:
    found = re.match(r"\w{1,30}|.", text[at:], re.DOTALL)
    if found and found[0] in "'\"`" and found[0] not in text[at + 1 :]:
        return _syntax_error(text, at, "this quote is never closed")
    if "STRING" in expected:
        expected = expected - {"NUMBER", "BOOLEAN", "NULL", "PARAMETER", "_WHERE"}
    names = sorted({_NAMES.get(name, name.lstrip("_")) for name in expected})
    choices = " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return _syntax_error(
        text, at, f"expected {choices}, found {repr(found[0]) if found else 'the end'}"
    )


def _syntax_error(text: str, at: int, problem: str) -> QueryError:
    start = text.rfind("\n", 0, at) + 1
    line = f"line {text.count(chr(10), 0, at) + 1}, " if "\n" in text else ""
    left = max(start, at - 60)
    shown = "".join(c if c.isprintable() else " " for c in text[left : at + 40].split("\n")[0])
    return QueryError(
        f"syntax error at {line}column {at - start + 1}: {problem}\n"
        f"  {shown}\n  {' ' * (at - left)}^"
    )


def _joined(kind: type[And | Or], *parts: Condition) -> Condition:
    """One flat AND or OR. Programs write `((a AND b) AND c)`, which must not count as nesting."""
    flat: list[Condition] = []
    for part in parts:
        flat += part.parts if isinstance(part, kind) else (part,)
    joined = kind(tuple(flat))
    if len(flat) > MAX_QUERY_CONDITIONS:  # Refuse it now: flattening on would be quadratic.
        check_query(Query(joined))
    return joined


def _unless(negated: object, condition: Condition) -> Condition:
    return Not(condition) if negated else condition


def _comparison(left: Any, operator: str, right: Any) -> Condition:
    if left.type == "PATH":
        return _compare(left, str(operator), right)
    if right.type != "PATH":
        raise _MisplacedError(left.start_pos, "one side of a comparison must be a field")
    return _compare(right, "!=" if operator == "<>" else operator.translate(_MIRRORED), left)


def _between(path: Any, negated: object, low: Any, high: Any) -> Condition:
    return _unless(negated, And((_compare(path, ">=", low), _compare(path, "<=", high))))


def _limit(token: Any) -> Value:
    if token.type == "NUMBER" and not token.isdigit():
        raise _MisplacedError(token.start_pos, "LIMIT takes an integer from 0")
    return _value(token)


_RULES: Final[dict[str, Callable[..., object]]] = {
    "query": lambda where, order, limit: Query(where or ALWAYS, order or (), limit),
    "any": partial(_joined, Or),
    "all": partial(_joined, And),
    "negation": Not,
    "constant": lambda token: ALWAYS if _value(token) else Or(()),
    "comparison": _comparison,
    "is_null": lambda path, negated, _: _unless(negated, Compare(_path(path), "=", None)),
    "membership": lambda path, negated, values: _unless(negated, In(_path(path), values)),
    "between": _between,
    "values": lambda *tokens: tuple(map(_value, tokens)),
    "listed": lambda token: (_Parameter(token.start_pos, is_list=True),),
    "order": lambda *keys: keys,
    "key": lambda path, direction: Order(_path(path), (direction or "").lower() == "desc"),
    "limit": _limit,
}
"""What each rule of the grammar makes of its children. It runs as the parser reduces the rule, so
nothing recurses."""


@cache
def _parser() -> Any:
    from lark import Lark

    rules = {name: lambda children, make=make: make(*children) for name, make in _RULES.items()}
    transformer: Any = SimpleNamespace(**rules)
    return Lark(_GRAMMAR, start="query", parser="lalr", transformer=transformer)


def _compare(path: Any, operator: str, other: Any) -> Condition:
    negated = operator in ("!=", "<>")
    operator = "=" if negated or operator == "==" else operator
    if _is_field(other):
        return _unless(negated, ComparePaths(_path(path), operator, _path(other)))
    return _unless(negated, Compare(_path(path), operator, _value(other)))


def _is_field(token: Any) -> bool:
    """Whether an operand names a field. Where a value may stand, double quotes make a string."""
    return bool(token.type == "PATH" and not (token[0] == '"' and re.fullmatch(_STEP, token)))


def _value(token: Any) -> Value:
    if token.type == "PARAMETER":
        return _Parameter(token.start_pos)
    if _is_field(token):
        raise _MisplacedError(token.start_pos, "expected a value; put a string in 'quotes'")
    if token.type in ("NULL", "BOOLEAN"):
        return None if token.type == "NULL" else token.lower() == "true"
    try:
        if token.type != "NUMBER":
            return normalise(_unquote(token))
        return normalise(int(token) if token.lstrip("+-").isdigit() else float(token))
    except ValueError as error:
        raise _MisplacedError(token.start_pos, str(error)) from None


def _path(token: Any) -> Path:
    try:
        return parse_path(str(token))
    except ValidationError as error:
        raise _MisplacedError(token.start_pos, str(error)) from None


def _unquote(text: str) -> str:
    quote = text[0]
    return text[1:-1].replace(2 * quote, quote) if quote in "'\"`" else text


def parse_path(text: str) -> Path:
    """A path as a query spells it."""
    if not isinstance(text, str) or not re.fullmatch(_PATH, text):
        raise QueryError(
            f"{text!r:.80} is not a path such as 'title', 'address.city' or '`due date`'"
        )
    return ID if text == "id" else check_path([*map(_unquote, re.findall(_STEP, text))])


def format_path(path: Path) -> str:
    """The inverse of `parse_path`."""
    if path in (ID, ("id",)):
        return "`id`" if path else "id"
    plain = r"[^\W\d]\w*"
    return ".".join(s if re.fullmatch(plain, s) else f"`{s.replace('`', '``')}`" for s in path)


def parse_index(collection: str, texts: tuple[str, ...]) -> Index:
    paths = tuple(map(parse_path, texts))
    if paths[-1:] == (ID,):
        paths = paths[:-1]
    if ID in paths or (texts and not paths):
        raise QueryError("every index ends with the entity's id; a field named id is written `id`")
    if not 1 <= len(paths) <= MAX_INDEX_PATHS or len(set(paths)) < len(paths):
        raise QueryError(f"an index takes 1 to {MAX_INDEX_PATHS} different paths")
    return Index(collection, paths)


def format_index(index: Index) -> tuple[str, ...]:
    return tuple(map(format_path, index.paths))
