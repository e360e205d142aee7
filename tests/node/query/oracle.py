"""Random queries, each with a plain Python version that shares no code with the engine."""

import math
import operator
from datetime import UTC, datetime
from typing import NamedTuple

from anabranch import Ref

LONG = "x" * 118
VALUES = [
    *(None, False, True, -1, 0, -0.0, 1, 1.0, 1.5, 2, 2**53, 2**53 + 1, float(2**53), 2**63 - 1),
    *(-(2**63), math.inf, -math.inf, math.nan, "", "a", "a\0", "a\0b", "B", "é", "\uffff", "😀"),
    *(LONG[:-1], LONG, LONG + "a", LONG + "ab", LONG + "ac", LONG * 30, b"", b"\0", b"\xff"),
    *(datetime(1, 1, 1, tzinfo=UTC), datetime(2024, 1, 1, tzinfo=UTC), Ref("c", "a"), [], [1]),
    *([1.0, "a"], [None], {}, {"x": 1}, {"x": "a", "y": None}, {"x": 2}),
]
FEW = [None, 0, 1, 2]
PATHS = ["a", "b", "c", "a.x", "id"]
_KINDS = [type(None), bool, (int, float), "nan", str, bytes, datetime, Ref, list, dict]
_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def sortable(value):
    """The value's kind, and what Python compares within that kind."""
    if value != value:
        return 3, 0
    kind = next(at for at, k in enumerate(_KINDS) if k != "nan" and isinstance(value, k))
    if isinstance(value, list):
        return kind, [sortable(item) for item in value]
    if isinstance(value, dict):
        return kind, [(key, sortable(value[key])) for key in sorted(value)]
    if isinstance(value, Ref):
        return kind, (value.collection, value.id)
    return kind, 0 if value is None else value


def read(path, id, fields):
    if path == "id":
        return sortable(id)
    for step in path.split("."):
        fields = fields.get(step) if isinstance(fields, dict) else None
    return sortable(fields)


def compare(symbol, left, right):
    if symbol in ("=", "!="):
        return (left == right) == (symbol == "=")
    return left[0] == right[0] and _OPERATORS[symbol](left, right)


class Case(NamedTuple):
    text: str
    params: list
    test: object
    order: list
    limit: int | None

    def expected(self, rows, *, whole=False):
        ids = sorted(id for id, fields in rows.items() if self.test(id, fields))
        for path, descending in reversed(self.order):
            ids.sort(key=lambda id: read(path, id, rows[id]), reverse=descending)
        return ids if whole else ids[: self.limit]


def condition(rng, paths, pick, depth):
    path, roll = rng.choice(paths), rng.random()
    if depth and roll < 0.45:
        word, combine = rng.choice([("AND", all), ("and", all), ("Or", any)])
        parts = [condition(rng, paths, pick, depth - 1) for _ in range(2)]
        text = f" {word} ".join(f"({part[0]})" for part in parts)
        return text, parts[0][1] + parts[1][1], lambda *row: combine(p[2](*row) for p in parts)
    if depth and roll < 0.55:
        text, params, test = condition(rng, paths, pick, depth - 1)
        return f"NOT ({text})", params, lambda *row: not test(*row)
    roll, symbol = rng.random(), rng.choice(["=", "=", "=", "!=", *_OPERATORS])
    if roll < 0.1:
        return f"{path} IS NULL", [], lambda *row: read(path, *row)[0] == 0
    if roll < 0.3:
        values = [pick(path) for _ in range(rng.randrange(4))]
        return f"{path} IN ?", [values], lambda *row: read(path, *row) in map(sortable, values)
    if roll < 0.35:
        other = rng.choice(paths)
        text = f"{path} {symbol} {other}"
        return text, [], lambda *row: compare(symbol, read(path, *row), read(other, *row))
    value = pick(path)
    text = f"{path} {symbol} ?"
    return text, [value], lambda *row: compare(symbol, read(path, *row), sortable(value))


def random_case(rng, paths, pick):
    text, params, test = "", [], lambda *row: True
    if rng.random() < 0.75:
        text, params, test = condition(rng, paths, pick, rng.randrange(3))
    order = [(rng.choice(paths), rng.random() < 0.5) for _ in range(rng.randrange(4))]
    if order:
        text += " ORDER BY " + ", ".join(path + " DESC" * down for path, down in order)
    limit = rng.choice([None, 0, 1, 3, 7, 20, 45])
    return Case(text if limit is None else f"{text} LIMIT {limit}", params, test, order, limit)


def random_id(rng, count):
    number = rng.randrange(count)
    return f"{number // 3}" + ["", "\0", "é"][number % 3]


def picker(rng, values, count):
    return lambda path: (
        random_id(rng, count) if path == "id" and rng.random() < 0.9 else rng.choice(values)
    )


def random_fields(rng, values):
    fields = {name: rng.choice(values) for name in "abc" if rng.random() < 0.9}
    return fields | {"bulk": "y" * 3000} if rng.random() < 0.05 else fields


def ids(entities):
    return [entity.id for entity in entities]


def fill(node, rows, collection="c"):
    with node.begin() as tx:
        for id, fields in rows.items():
            tx.create(collection, fields, id=id)
