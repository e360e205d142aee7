"""What is particular to queries in PostgreSQL. The oracle runs in test_conformance.py."""

import random

import pytest

from anabranch import Text
from anabranch.proto.limits import MAX_NAME_BYTES
from tests.helpers import create
from tests.node.query.oracle import fill, ids
from tests.node.query.test_indexes import judged  # noqa: F401

from .server import sql


def test_a_filter_without_an_index_runs_in_the_database(new_node, judged):  # noqa: F811
    node = new_node()
    rows = {f"{n:03}": {"n": n} | ({"odd": True} if n % 2 else {}) for n in range(300)}
    fill(node, rows)
    for query, count in [
        ("n >= 10 AND n < 15", 5),
        ("n IN (1, 2.0, 1000) OR n > 298", 3),
        ("odd IS NULL AND NOT n > 9", 5),
        ("n = 'text'", 0),
    ]:
        judged.clear()
        assert len(node.fetch("c", query)) == len(judged) == count, query


def test_the_longest_names_fit_in_the_widest_index(new_node):
    rng, node = random.Random(0), new_node()
    collection, id, *fields = [rng.randbytes(MAX_NAME_BYTES // 2).hex() for _ in range(10)]
    fields = ["f" + field[1:] for field in fields]
    node.index(collection, *fields)
    create(node, id, {field: rng.randbytes(200) for field in fields}, collection)
    assert ids(node.fetch(collection, f"{fields[0]} > ?", b"")) == [id]
    assert node.check().problems == ()


def test_the_encoding_of_the_database_does_not_matter(new_url, open_node):
    node = open_node(new_url("TEMPLATE template0 ENCODING 'LATIN1'"))
    names = ["\0", "B", "a", "é", "\uffff", "😀"]
    fill(node, {name: {"s": name, name: Text(name)} for name in names})
    assert ids(node.fetch("c", "s > '' ORDER BY s DESC")) == names[::-1]


@pytest.mark.parametrize(
    ("damage", "word"),
    [
        ("DELETE FROM entries", "index"),
        ("UPDATE entries SET entry = '0'", "index"),
        ("INSERT INTO entries VALUES (9, 'x', 'y')", "index"),
        ("UPDATE entities SET keys = '{}'", "filter keys"),
        ("DELETE FROM batches", "no place in the log"),
        ("UPDATE fingerprints SET a = a + 1", "fingerprints"),
    ],
)
def test_check_finds_damage(url, open_node, damage, word):
    node = open_node(url)
    node.index("notes", "a")
    create(node, "n", {"a": 1})
    node._core.replica.storage.log_end()
    sql(url, damage)
    assert word in node.check().problems[0]
