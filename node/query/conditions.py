"""What a condition means: as a test of one entity, and as the keys that it allows at a path.

Both come from `_allowed`, the one statement of what a comparison accepts.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Final, TypeAlias

from ...proto.ordering import TOP, value_key
from ...proto.packing import pack
from ...proto.paths import Path, value_at
from ...proto.query import And, Compare, ComparePaths, Condition, In, Not, Or
from ...proto.values import Value

Span: TypeAlias = tuple[bytes, bytes]
"""The keys from the first up to, and without, the second."""
Spans: TypeAlias = list[Span]
"""Sorted, not empty, and apart from each other."""
Test: TypeAlias = Callable[[str, Mapping[str, Value]], bool]

EVERYTHING: Final[Spans] = [(b"", TOP)]
_MAX_NEEDLES: Final = 4


def _allowed(operator: str, value: Value) -> Span:
    key = value_key(value)
    if operator == "=":
        return key, key + TOP
    if operator[0] == "<":
        return key[:1], key + TOP if operator == "<=" else key
    return key if operator == ">=" else key + TOP, bytes([key[0] + 1])


def compile_test(condition: Condition) -> Test:
    """A function of an entity's id and fields that says whether it meets `condition`."""
    match condition:
        case Compare(path, operator, value):
            low, high = _allowed(operator, value)
            return lambda id, fields: low <= value_key(value_at(path, id, fields)) < high
        case ComparePaths(path, operator, other):

            def compare(id: str, fields: Mapping[str, Value]) -> bool:
                low, high = _allowed(operator, value_at(other, id, fields))
                return low <= value_key(value_at(path, id, fields)) < high

            return compare
        case In(path, values):
            keys = frozenset(map(value_key, values))
            return lambda id, fields: value_key(value_at(path, id, fields)) in keys
        case Not(part):
            test = compile_test(part)
            return lambda id, fields: not test(id, fields)
        case And(parts) | Or(parts):
            tests = [compile_test(part) for part in parts]
            decisive = isinstance(condition, Or)

            def combine(id: str, fields: Mapping[str, Value]) -> bool:
                for test in tests:
                    if test(id, fields) is decisive:
                        return decisive
                return not decisive

            return combine


def constraints(condition: Condition, negated: bool = False) -> dict[Path, Spans]:
    """For each path that `condition` restricts, spans that hold its key in every match."""
    match condition:
        case Compare(path, operator, value):
            spans = union([_allowed(operator, value)])
        case In(path, values):
            spans = union([_allowed("=", value) for value in values])
        case ComparePaths():
            return {}
        case Not(part):
            return constraints(part, not negated)
        case And(parts) | Or(parts):
            by_path: dict[Path, list[Spans]] = {}
            for part in parts:
                for path, spans in constraints(part, negated).items():
                    by_path.setdefault(path, []).append(spans)
            if isinstance(condition, And) != negated:
                return {path: intersection(*each) for path, each in by_path.items()}
            return {
                path: union(chain.from_iterable(each))
                for path, each in by_path.items()
                if len(each) == len(parts)
            }
    return {path: _complement(spans) if negated else spans}


def union(spans: Iterable[Span]) -> Spans:
    merged: Spans = []
    for low, high in sorted(spans):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        elif low < high:
            merged.append((low, high))
    return merged


def _complement(spans: Spans) -> Spans:
    edges = [b"", *chain.from_iterable(spans), TOP]
    return [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]


def intersection(*each: Spans) -> Spans:
    if len(each) == 1:
        return each[0]
    return _complement(union(chain.from_iterable(map(_complement, each))))


def holds(spans: Spans, key: bytes) -> bool:
    at = bisect_right(spans, key, key=lambda span: span[0])
    return at > 0 and key < spans[at - 1][1]


def are_points(spans: Spans) -> bool:
    """Whether each span holds one key, which is then its start."""
    return all(low and high == low + TOP for low, high in spans)


def is_bounded(spans: Spans) -> bool:
    """Whether the spans come from asking for values, and not from ruling some out."""
    return not spans or (spans[0][0] != b"" and spans[-1][1] != TOP)


def needles(condition: Condition) -> list[bytes]:
    """Bytes that the packed fields of every match contain."""
    # A string equals only itself, and has one packed form. A number has several.
    match condition:
        case Compare(path, "=", str(value)) if path:
            return [pack(value)]
        case And(parts):
            return [needle for part in parts for needle in needles(part)][:_MAX_NEEDLES]
    return []
