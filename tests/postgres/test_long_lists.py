"""What a query with long lists of values sends to the server grows no faster than the lists."""

import pytest

from anabranch.node.storage.postgres import reader as postgres_reader
from tests.node.query.oracle import fill, ids
from tests.node.query.test_indexes import judged  # noqa: F401


@pytest.fixture
def sent(monkeypatch):
    """For each statement of a query, the number of array items in its parameters."""
    sizes, fetch = [], postgres_reader.fetch

    def counting(connection, sql, *parameters):
        sizes.append(sum(len(each) for each in parameters if isinstance(each, tuple)))
        return fetch(connection, sql, *parameters)

    monkeypatch.setattr(postgres_reader, "fetch", counting)
    return sizes


def test_long_lists_cost_their_length(new_node, open_node, sent):
    size, node, plain = 600, new_node(), open_node()
    rows = {f"{n:04}": {"a": n, "b": n, "c": n % 3} for n in range(2 * size)}
    rows |= {f"many{n}": {"a": 10, "b": 10, "c": 0} for n in range(150)}
    for each in (node, plain):
        fill(each, rows)
    values = ", ".join(map(str, range(0, 2 * size, 2)))
    names = ", ".join(f"'{n:04}'" for n in range(size))
    node.index("c", "a")
    node.index("c", "c", "b")
    for query in [
        f"a IN ({values})",
        f"a IN ({values}) ORDER BY a DESC",
        f"a IN ({values}) AND b IN ({values})",
        f"a >= 0 AND a NOT IN ({values})",
        f"c IN (0, 1) AND b IN ({values})",
        f"id IN ({names}) AND b IN ({values})",
        f"a IN ({values}) LIMIT 500",
        f"a IN ({values}) AND b IN ({values}) ORDER BY a DESC LIMIT 5",
        f"a IN ({values}) AND b IN ({values}) ORDER BY a LIMIT 500",
    ]:
        sent.clear()
        assert ids(node.fetch("c", query)) == ids(plain.fetch("c", query)), query
        assert sum(sent) < 100 * size, query
        assert len(sent) < 20, query


def test_a_limit_over_values_with_many_matches_does_not_read_them_all(new_node, judged):  # noqa: F811
    node = new_node()
    fill(node, {f"{n:04}": {"a": n % 20} for n in range(2000)})
    node.index("c", "a")
    query = f"a IN ({', '.join(map(str, range(20)))}) LIMIT 3"
    assert ids(node.fetch("c", query)) == ["0000", "0001", "0002"]
    assert len(judged) < 500
