import random
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch.proto.ordering import value_key
from tests.data import load_data

from . import oracle
from .oracle import FEW, LONG, PATHS, VALUES, fill, ids, picker, random_case, random_fields

INDEXES = [["a"], ["b", "a"], ["a", "b", "c"], ["a.x"], ["c", "b"]]


def assert_keys_agree(left, right):
    ours, theirs = (value_key(left), value_key(right)), tuple(map(oracle.sortable, (left, right)))
    assert (ours[0] < ours[1], ours[0] == ours[1]) == (
        theirs[0] < theirs[1],
        theirs[0] == theirs[1],
    )
    assert ours[0] == ours[1] or not ours[0].startswith(ours[1])


def test_keys_sort_as_the_rule_says():
    for pair in product(VALUES, repeat=2):
        assert_keys_agree(*pair)


@given(st.integers(-(2**63) + 600, 2**63 - 601), st.integers(-600, 600), st.floats())
def test_integers_and_floats_compare_exactly(number, step, other):
    for pair in product([number, number + step, float(number), other], repeat=2):
        assert_keys_agree(*pair)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("values", [VALUES, FEW, [LONG, LONG + "a", LONG + "ab", LONG + "ac"]])
def test_queries_and_their_pages_agree_with_the_oracle(new_node, values, indexed):
    rng, node = random.Random(len(values)), new_node()
    rows = {oracle.random_id(rng, 300): random_fields(rng, values) for _ in range(220)}
    fill(node, rows)
    for paths in INDEXES * indexed:
        node.index("c", *paths)
    with node.snapshot() as snapshot:
        old_rows = rows.copy()
        with node.begin() as tx:
            for id in rng.sample(sorted(rows), 60):
                tx.delete("c", id)
                del rows[id]
                if rng.random() < 0.7:
                    rows[id] = random_fields(rng, values)
                    tx.create("c", rows[id], id=id)
        everything = node.fetch("c")
        for _ in range(90):
            case = random_case(rng, PATHS, picker(rng, values, 300))
            query = ("c", case.text, *case.params)
            assert ids(snapshot.fetch(*query)) == case.expected(old_rows), case
            page, whole = node.fetch(*query), case.expected(rows, whole=True)
            assert ids(page) == whole[: case.limit], case
            if page:
                following = node.fetch(*query, after=page.cursor)
                assert ids(following) == whole[len(page) :][: case.limit], case
            mark = rng.choice(everything)  # It need not match.
            order = case._replace(test=lambda *row: True).expected(rows, whole=True)
            later = set(order[order.index(mark.id) + 1 :])
            expected = [id for id in whole if id in later][: case.limit]
            assert ids(node.fetch(*query, after=mark)) == expected, case
    assert node.check().problems == ()


def test_football_agrees_with_the_oracle(new_node):
    rng, node = random.Random(1), new_node()
    rows = {str(number): match for number, match in enumerate(load_data("football.json"))}
    fill(node, rows)
    matches = list(rows.values())
    for indexes in [], [("division", "date"), ("home_score",), ("home_team", "away_score")]:
        for paths in indexes:
            node.index("c", *paths)
        for _ in range(8):
            case = random_case(rng, list(matches[0]), lambda path: rng.choice(matches)[path])
            assert ids(node.fetch("c", case.text, *case.params)) == case.expected(rows), case
    unplayed = sorted(id for id, match in rows.items() if match["home_score"] is None)
    assert ids(node.fetch("c", "home_score IS NULL")) == unplayed != []
