import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch import (
    Clock,
    ClosedError,
    Counter,
    MissingEventError,
    Node,
    NotFoundError,
    Text,
    ValidationError,
)
from anabranch.backends.counter import CounterBackend, CounterTransaction
from anabranch.node.storage.storage import Floor, Write
from tests.helpers import assert_converged, create, update


def delete(node, id="n"):
    with node.begin() as tx:
        tx.delete("notes", id)
    return tx.events


def forked(new_node, fields):
    a, b = new_node(), new_node()
    b.apply(create(a, "n", fields))
    return a, b


def test_a_deleted_entity_keeps_its_history_and_its_old_versions(new_node):
    node = new_node()
    events = create(node, "n", {"x": 1}) + update(node, "n", {"x": 2}) + delete(node)
    assert node.history("notes", "n") == events
    assert [node.get_at("notes", "n", event) for event in events] == [{"x": 1}, {"x": 2}, None]
    assert node.get_at("notes", "n", Clock()) is None
    assert node.history("notes", "other") == node.conflicts("notes", "other") == []


def test_a_version_can_be_named_in_every_documented_way(new_node):
    node = new_node()
    [first] = create(node, "n", {"x": 1})
    entity = node.get("notes", "n")
    [second] = update(node, "n", {"x": 2})
    for version in (first, first.id, first.id.hex()[:10].upper(), entity, entity.head, [first]):
        old = node.get_at("notes", "n", version)
        assert (old, old.head, old.id) == ({"x": 1}, entity.head, "n")
    assert node.get_at("notes", "n", [first, second]).head == (second.id,)


def test_a_bad_version_is_refused(new_node):
    node = new_node()
    create(node, "n")
    [foreign] = create(node, "other")
    for version in (foreign, bytes(32), "nothing"):
        with pytest.raises(NotFoundError, match="has no event"):
            node.get_at("notes", "n", version)
    for version in (None, 3, b"ab", "", [1], node.get("notes", "other")):
        with pytest.raises(ValidationError, match="version"):
            node.revert("notes", "n", version)
    node.close()
    with pytest.raises(ClosedError):
        node.history("notes", "n")


def test_a_lost_write_is_listed_until_its_field_is_written_again(new_node):
    a, b = forked(new_node, {"title": "", "same": 0, "body": Text("x"), "n": Counter()})
    [loser] = update(a, "n", {"title": "a", "same": 1, "body": "ax", "n": 1})
    update(b, "n", {"title": "superseded"})
    [winner] = update(b, "n", {"title": "b", "same": 1, "body": "xb", "n": 2})
    a.sync_with(b)
    update(a, "n", {"other": 1})
    [conflict] = a.conflicts("notes", "n")
    assert (conflict.field, conflict.value, conflict.removed) == ("title", "a", False)
    assert (conflict.event, conflict.winner) == (loser, winner)
    assert b.conflicts("notes", "n", "title") == [conflict]
    assert b.conflicts("notes", "n", "same") == []
    update(a, "n", {"title": "b"})
    assert a.conflicts("notes", "n") == []


def test_an_edit_that_lost_to_a_deletion_is_listed_and_can_be_restored(new_node):
    a, b = forked(new_node, {"title": "t", "body": Text("hi"), "gone": 1})
    [deletion] = delete(a)
    with b.begin() as tx:
        tx.edit("notes", "n").text("body").append("!")
        del tx.edit("notes", "n")["gone"]
    a.sync_with(b)
    lost = [(c.field, c.value, c.removed, c.winner) for c in a.conflicts("notes", "n")]
    assert lost == [("body", "hi!", False, deletion), ("gone", None, True, deletion)]
    a.revert("notes", "n", tx.events[0])
    assert a.get("notes", "n") == {"title": "t", "body": "hi!"}
    assert a.conflicts("notes", "n") == []


def test_a_revert_merges_with_concurrent_edits(new_node):
    a, b = forked(new_node, {"body": Text("one two"), "n": Counter(1), "kept": 1})
    old = a.get("notes", "n")
    b.apply(update(a, "n", {"body": "one 2", "n": 5, "extra": 1}))
    a.revert("notes", "n", old)
    assert a.get("notes", "n") == old
    update(b, "n", {"body": "zero one 2", "n": 15, "kept": 2})
    a.sync_with(b)
    assert a.get("notes", "n") == {"body": "zero one two", "n": 11, "kept": 2}
    assert_converged(a, b)


def test_a_revert_restores_backends_even_where_the_values_are_equal(new_node):
    node = new_node()
    first = create(node, "n", {"a": "x", "b": Text("x"), "c": 1, "d": Counter(1)})
    with node.begin() as tx:
        tx.edit("notes", "n").clear()
        tx.edit("notes", "n").update(a=Text("x"), b="x", c=Counter(1), d=1)
    node.revert("notes", "n", first)
    node.revert("notes", "n", first)
    _, _, last = node.history("notes", "n")
    used = {backend: sorted(fields) for backend, fields in last.operations.items()}
    assert used == {"lww": ["a", "c"], "text": ["b"], "counter": ["d"]}


def test_a_revert_in_a_transaction_rolls_back_with_it(new_node):
    node = new_node()
    first = create(node, "n", {"x": 1})
    update(node, "n", {"x": 2})
    tx = node.begin()
    node.revert("notes", "n", first, tx=tx)
    assert tx.get("notes", "n") == {"x": 1}
    tx.rollback()
    assert node.get("notes", "n") == {"x": 2}
    with pytest.raises(ValidationError, match="this node"):
        node.revert("notes", "n", first, tx=new_node().begin())


def test_a_field_of_the_applications_backend_is_not_reverted_by_guesswork(new_node):
    class TallyTransaction(CounterTransaction):
        def apply_ready_set(self, ready):
            for event in ready.concurrency:
                for field, amount in event.operations.get("tally", {}).items():
                    self._sums[field] = self._sums.get(field, 0) + amount

    class Tally(CounterBackend):
        name = "tally"

        def begin(self):
            return TallyTransaction(self)

    node = new_node(backends=[Tally])
    with node.begin() as tx:
        tx.create("notes", id="n").operate(Tally, "t", 2)
    update(node, "n", {"t": "plain"})
    with pytest.raises(ValidationError, match="'tally' backend"):
        node.revert("notes", "n", tx.events)


def test_a_partial_history_gives_an_error_and_never_a_wrong_answer(new_node):
    node = new_node()
    [first] = create(node, "n", {"x": 1})
    [second] = update(node, "n", {"y": 2})
    replica = node._core.replica
    record, state = replica.states.current(replica.storage, ("notes", "n"))
    partial = record._replace(floor=Floor(record.head, record.generation), state=state)
    assert replica.storage.write([Write(record, partial, (), True, [first.id])], [])
    [third] = update(node, "n", {"y": 3})
    assert node.get_at("notes", "n", third) == {"x": 1, "y": 3}
    for ask in (node.history, node.conflicts, node.history_graph):
        with pytest.raises(MissingEventError, match="only part"):
            ask("notes", "n")
    for version in (first, second):
        with pytest.raises(MissingEventError, match="only part"):
            node.get_at("notes", "n", version)


def test_a_long_history_needs_no_recursion():
    node = Node()
    first = create(node, "n", {"x": 0})
    for x in range(1, 3000):
        last = update(node, "n", {"x": x})
    assert node.get_at("notes", "n", last) == {"x": 2999}
    assert networkx.shortest_path_length(node.history_graph("notes", "n"), first[0].id, last[0].id)


STEPS = st.lists(
    st.tuples(
        st.integers(0, 2),
        st.sampled_from(["sync", "sync", "x", "x", "y", "text", "count", "delete"]),
        st.integers(0, 2),
    ),
    min_size=8,
    max_size=30,
)


@given(STEPS)
def test_history_agrees_with_what_was_seen_and_with_networkx(steps):
    nodes, seen = [Node() for _ in range(3)], {}
    for number, (at, step, other) in enumerate(steps):
        node = nodes[at]
        if step == "sync":
            node.apply(nodes[other].history("notes", "n"))
        else:
            with node.begin() as tx:
                edit = tx.get("notes", "n") or tx.create("notes", id="n")
                if step == "delete":
                    tx.delete("notes", "n")
                elif step == "text":
                    edit.text("text").append(str(number))
                elif step == "count":
                    edit.increment("count")
                else:
                    edit[step] = number
        graph = node.history_graph("notes", "n")
        seen[Clock(id for id in graph if not graph.out_degree(id))] = node.get("notes", "n")
    node = nodes[0]
    for other in nodes[1:] * 2:
        node.sync_with(other)
    assert node.history("notes", "n") == nodes[2].history("notes", "n")

    graph = node.history_graph("notes", "n")
    events = dict(graph.nodes(data="event"))
    restarts = {
        id
        for id in graph
        if all(events[parent].life < events[id].life for parent in graph.predecessors(id))
    }
    now = node.get("notes", "n") or {}
    for field in "xy":
        writes = {id for id in graph if field in events[id].operations.get("lww", {})}
        last = [id for id in writes if not networkx.descendants(graph, id) & (writes | restarts)]
        expected = {events[id].operations["lww"][field] for id in last} - {now.get(field)}
        assert {c.value for c in node.conflicts("notes", "n", field)} == expected

    for clock, entity in seen.items():
        assert node.get_at("notes", "n", clock) == entity
        node.revert("notes", "n", clock)
        assert node.get("notes", "n") == entity


def test_revert_writes_the_same_event_whatever_the_hash_seed(open_node):
    node = open_node()
    with node.begin() as first:
        first.create("notes", {}, id="n")
    with node.begin() as tx:
        tx.edit("notes", "n").update(dict.fromkeys("hgfedcba", 1))
    node.revert("notes", "n", first.events)
    assert list(node.history("notes", "n")[-1].operations["unset"]) == list("abcdefgh")
