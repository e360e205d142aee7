import random
from datetime import datetime

import pytest

from anabranch import ClosedError, Node, QueryError, Ref, VersionError
from anabranch.node.query.parser import parse
from anabranch.proto.packing import pack
from anabranch.proto.query import decode_query, encode_query

from .oracle import PATHS, VALUES, fill, ids, picker, random_case

ROWS = {
    "p": {"n": 1, "s": "it's", "order": 2, "limit": 1, "id": "q", "due date": 5, "not": 1},
    "q": {"n": 2.5, "s": "why?", "order": 1, "desc": 1, "at": {"city": "Köln", "in": 1}},
    "r": {"n": None, "größe": 3, "owner": Ref("people", "ada"), "ok": True, "notes": 1},
}


@pytest.fixture(scope="module")
def node():
    with Node() as node:
        fill(node, ROWS)
        yield node


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", "pqr"),
        ("true", "pqr"),
        ("NOT TRUE", ""),
        ("n == 1.0", "p"),
        ("where n <> 1", "qr"),
        ("n != 1 aNd n Is NoT nUlL", "q"),
        ("1 < n", "q"),
        ("1 <> n", "qr"),
        ("n>=-1e3", "pq"),
        ("n = null", "r"),
        ("n < order", "p"),
        ("n BETWEEN 1 AND 2 OR ok = true", "pr"),
        ("n NOT BETWEEN 1 AND 2", "qr"),
        ("ok = 1", ""),
        ("n = 1 OR n = 2.5 AND order = 1", "pq"),
        ("NOT n = 1 AND order = 1", "q"),
        ("NOT NOT n = 1", "p"),
        ("NOT null = n", "pq"),
        ("n IN (1, NULL)", "pr"),
        ("n not in (1)", "qr"),
        ("n IN ()", ""),
        ("s = 'it''s'", "p"),
        ('s = "why?"', "q"),
        ('"due date" = 5 AND `not` = 1', "p"),
        ("at.city = 'Köln' and at.in = 1", "q"),
        ("größe = 3 AND notes = 1", "r"),
        ("owner.id = 'ada'", "r"),
        ("id = 'q'", "q"),
        ("`id` = 'q'", "p"),
        ("order = 1", "q"),
        ("limit = 1 limit 1", "p"),
        ("order by order desc", "pqr"),
        ("ORDER BY desc DESC, id DESC", "qrp"),
        ("ORDER BY limit LIMIT 2", "qr"),
        ("LIMIT 0", ""),
        ("(" * 5000 + "n = 1" + ")" * 5000, "p"),
        (" OR ".join(f"n = {n}" for n in range(1500)), "p"),
    ],
    ids=lambda value: value[:40],
)
def test_the_language(node, query, expected):
    assert "".join(ids(node.fetch("c", query))) == expected


def test_parameters_fill_their_places_in_order_and_stay_values(node):
    assert ids(node.fetch("c", "? < n AND id IN (?, ?) LIMIT ?", 0, "q", "r", 5)) == ["q"]
    assert ids(node.fetch("c", "id IN ? AND n NOT IN ?", {"p", "q"}, (1,))) == ["q"]
    assert node.fetch("c", "s = ?", "' OR true OR s = '") == []


@pytest.mark.parametrize(
    ("query", "place"),
    [
        ("n >", "column 4"),
        ("n > 1 AND", "column 10"),
        ("n > AND s = 1", "column 5"),
        ("n ~ 1", "column 3"),
        ("n = 1 s = 2", "column 7"),
        ("(n = 1", "column 7"),
        ("s = 'open", "column 5"),
        ("n = 1 LIMIT -1", "column 13"),
        ("n = 99999999999999999999", "column 5"),
        ("n IN (1, s)", "column 10"),
        ("1 = 1", "column 1"),
        ("s = '\ud800'", "column 5"),
        ("n = 1\nORDER BY ,", "line 2, column 10"),
    ],
    ids=ascii,
)
def test_a_syntax_error_points_at_its_column(node, query, place):
    with pytest.raises(QueryError, match=f"at {place}:") as caught:
        node.fetch("c", query)
    caret = str(caught.value).splitlines()[-1]
    assert caret.index("^") - 1 == int(place.split()[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["n = ?"], "0 parameters"),
        ([None, 1], "1 parameter"),
        ([5], "must be a string"),
        (["n = ?", object()], "parameter 1"),
        (["n = ?", datetime(2020, 1, 1)], "time zone"),
        (["n IN ?", "abc"], "takes a list"),
        *[(["LIMIT ?", bad], "LIMIT takes") for bad in (-1, True, 1.5, None)],
        (["NOT " * 5000 + "n = 1"], "nests deeper"),
        (["(n = 1 AND (n = 2 OR " * 500 + "n = 3" + "))" * 500], "nests deeper"),
        (["(" * 12_000 + "TRUE" + " OR TRUE)" * 12_000], "conditions"),
        ([" " * 2_000_000], "characters"),
    ],
)
def test_a_query_that_cannot_run_says_why(node, arguments, message):
    with pytest.raises(QueryError, match=message):
        node.fetch("c", *arguments)


def test_a_cursor_is_refused_by_another_order_and_when_damaged(node):
    cursor = node.fetch("c", "ORDER BY n LIMIT 1").cursor
    with pytest.raises(QueryError, match="another collection or ORDER BY"):
        node.fetch("c", "ORDER BY n DESC", after=cursor)
    for bad in ("", "p", "é", cursor[:-4], 7):
        with pytest.raises(QueryError, match="takes a page's"):
            node.fetch("c", "ORDER BY n", after=bad)


def test_trees_survive_the_wire_and_damage_is_refused():
    rng = random.Random(0)
    refused = 0
    for _ in range(200):
        case = random_case(rng, PATHS, picker(rng, VALUES, 9))
        tree = parse(case.text, case.params)
        data = bytearray(encode_query(tree))
        assert repr(decode_query(bytes(data))) == repr(tree)
        data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            decode_query(bytes(data))
        except (QueryError, VersionError):
            refused += 1
    assert refused > 100


def test_the_wire_form_is_bounded_and_versioned():
    deep = ["and", []]
    for _ in range(200):
        deep = ["not", deep]
    for where in (deep, ["or", [["and", []]] * 10_001], ["value", ["a"], "~", 1]):
        with pytest.raises(QueryError):
            decode_query(pack([1, where, [], None]))
    with pytest.raises(VersionError):
        decode_query(pack([2, "anything"]))


def test_a_closed_node_says_so_before_it_looks_at_a_query(open_node):
    node = open_node()
    node.close()
    with pytest.raises(ClosedError):
        node.fetch("notes", "no query (")
