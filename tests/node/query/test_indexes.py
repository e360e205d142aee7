import apsw
import pytest

from anabranch import ClosedError, QueryError, Text
from anabranch.node.engine.state import EMPTY_STATE
from anabranch.node.query.selection import select
from anabranch.node.query.selector import Selector
from anabranch.node.storage.storage import Record, Write
from anabranch.proto.query import Query
from tests.helpers import create, update

from .oracle import fill, ids


@pytest.fixture
def judged(monkeypatch):
    """The ids of the rows that storage has read for queries."""
    seen, original = [], Selector.__init__

    def counting(self, *arguments):
        original(self, *arguments)
        accepts = self.accepts
        self.accepts = lambda id, fields: seen.append(id) or accepts(id, fields)

    monkeypatch.setattr(Selector, "__init__", counting)
    return seen


def test_an_indexed_query_reads_little_more_than_it_returns(new_node, judged):
    node = new_node()
    fill(node, {f"{n:04}": {"n": n, "few": n % 3, "many": n % 100} for n in range(2000)})
    for paths in ["n"], ["few"], ["few", "many"]:
        node.index("c", *paths)
    for query, index in {
        "n >= 500 AND n < 520": ("n",),
        "n IN (1, 7, 1999) OR n < 18": ("n",),
        "ORDER BY n DESC LIMIT 20": ("n",),
        "few = 1 LIMIT 20": ("few",),
        "ORDER BY few DESC LIMIT 20": ("few",),
        "ORDER BY few, id DESC LIMIT 20": ("few",),
        "ORDER BY few DESC, many LIMIT 20": ("few", "many"),
        "few = 2 ORDER BY many DESC LIMIT 20": ("few", "many"),
        "few IN (0, 2) ORDER BY many LIMIT 20": ("few", "many"),
        "ORDER BY id DESC LIMIT 20": None,
        "id IN ('0001', '0002') AND few = 1": None,
    }.items():
        assert node.index_for("c", query) == index, query
        page = None
        for _ in range(6):
            judged.clear()
            page = node.fetch("c", query, after=page[-1] if page else None)
            assert len(page) <= len(judged) <= 80, query


def test_pages_miss_and_repeat_nothing_while_rows_change(new_node):
    node = new_node()
    fill(node, {f"{n:02}": {"a": n % 2} for n in range(30)})
    seen, cursor = [], None
    while page := node.fetch("c", "ORDER BY a DESC LIMIT 4", after=cursor):
        seen, cursor = seen + ids(page), page.cursor
        with node.begin() as tx:
            tx.delete("c", page[-1].id)
            tx.create("c", {"a": 9})
    assert seen == [f"{n:02}" for n in [*range(1, 30, 2), *range(0, 30, 2)]]
    assert page.cursor is None


def test_indexes_are_declared_listed_and_dropped(new_node):
    node = new_node()
    for _ in range(2):
        node.index("c", "a.b", '"due date"', "`id`", "id")
    assert node.indexes("c") == [("a.b", "`due date`", "`id`")]
    assert node.indexes("other") == []
    assert [node.drop_index("c", "a.b", "`due date`", "`id`") for _ in range(2)] == [True, False]
    for paths in [], ["id"], ["a", "a"], ["a b"], [["a"]], list("abcdefghi"):
        with pytest.raises(QueryError):
            node.index("c", *paths)


def test_a_node_that_was_open_already_keeps_up_a_new_index(open_node, tmp_path):
    first, second = open_node(tmp_path / "a.db"), open_node(tmp_path / "a.db")
    create(first, "big", {"a": 1, "body": Text("x" * 50_000)})
    second.index("notes", "a")
    second.index("notes", "body")
    create(first, "small", {"a": 2})
    update(first, "big", {"a": 3})
    assert first.index_for("notes", "a > 1") == ("a",)
    assert ids(second.fetch("notes", "a > 1 ORDER BY a")) == ["small", "big"]
    assert ids(second.fetch("notes", "body = ?", "x" * 50_000)) == ["big"]
    assert second.fetch("notes", "body = ?", "x" * 49_999) == []
    assert second.check().problems == ()


@pytest.mark.parametrize(
    "damage",
    ["DELETE FROM entries", "UPDATE entries SET entry = x'30'", "UPDATE entries SET entity = 9"],
)
def test_check_finds_a_damaged_index(open_node, tmp_path, damage):
    node = open_node(tmp_path / "a.db")
    node.index("notes", "a")
    create(node, "n", {"a": 1})
    apsw.Connection(str(tmp_path / "a.db")).execute(damage)
    assert "index" in node.check().problems[0]


def test_a_write_that_empties_a_head_leaves_indexes_and_live_queries(new_node):
    node = new_node()
    node.index("notes", "a")
    [event] = create(node, "n", {"a": 1})
    live = node.live("notes", "a = 1")
    replica = node._core.replica
    before = replica.storage.record(("notes", "n"))
    after = Record.absent(before.key)._replace(length=before.length, state=EMPTY_STATE)
    writes = [Write(before, after, [], rebased=True, dropped=[event.id])]
    assert replica.write([before.key], lambda _: (writes, [], ()), None)
    assert node.fetch("notes", "a = 1") == node.fetch("notes") == live.items == []
    assert replica.storage.verify() == []


def test_a_field_of_a_backend_that_the_writer_lacked_is_found(open_node, tmp_path):
    source, lacking = open_node(), open_node(tmp_path / "a.db")
    replica = lacking._core.replica
    replica.registry.pop("text")
    lacking.index("notes", "body")
    lacking.apply(create(source, "n", {"body": Text("hi")}))
    assert ids(lacking.fetch("notes", "body IS NULL")) == ["n"]
    knowing = open_node(tmp_path / "a.db")
    assert ids(knowing.fetch("notes", "body = 'hi'")) == ["n"]
    assert knowing.fetch("notes", "body IS NULL") == []


def test_hidden_entities_do_not_count_towards_a_limit(new_node):
    node = new_node()
    fill(node, {id: {} for id in "abcd"})
    selector = Selector("c", Query(limit=2), lambda key: key != ("c", "a"))
    with node._core.replica.storage.snapshot() as reader:
        rows = select(reader, node._core.replica.states.with_fields, selector, 2)
    assert [row.record.key[1] for row in rows] == ["b", "c"]


def test_a_snapshot_keeps_its_moment_and_ends_with_its_node(new_node):
    node = new_node()
    node.index("notes", "a")
    create(node, "n", {"a": 1, "body": Text("x" * 5000)})
    snapshot = node.snapshot()
    update(node, "n", {"a": 2})
    node.drop_index("notes", "a")
    create(node, "m", {"a": 1})
    create(node, "o", collection="other")
    assert (snapshot.get("notes", "n")["a"], snapshot.get("notes", "m")) == (1, None)
    assert ids(snapshot.fetch("notes", "a = 1")) == ["n"]
    assert snapshot.collections() == ["notes"]
    node.close()
    for read in (snapshot.collections, node.snapshot, lambda: node.fetch("notes", "LIMIT 0")):
        with pytest.raises(ClosedError):
            read()
