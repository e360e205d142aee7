"""The merge rules of `specs/merging.md`."""

import random
from itertools import permutations

import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch import BackendError, Counter, Node, Text
from tests.forge import chain, forge, raw, write
from tests.helpers import assert_converged, contents, create, update


def three_writes(order):
    """`a <- b` and a concurrent `c`, all writing one field, with ids in the given order."""
    for number in range(1000):
        a, c = write([], number=number, x="a"), write([], number=number, x="c")
        events = {"a": a, "b": write([a], x="b"), "c": c}
        if "".join(sorted(events, key=lambda name: events[name].id)) == order:
            return events.values()
    raise AssertionError(order)


@pytest.mark.parametrize("order", ["bca", "abc"], ids=["pairwise rule", "layers from the meet"])
def test_the_histories_that_split_the_tempting_rules_have_one_winner(new_node, order):
    for delivery in permutations(three_writes(order)):
        node = new_node()
        for event in delivery:
            node.apply(event.data)
        assert node.get("notes", "n")["x"] == "b"


@st.composite
def histories(draw):
    """Events of one entity with any shape, and the state that the rules give, worked out here."""
    events, graph, facts = [], networkx.DiGraph(), []
    for number in range(draw(st.integers(1, 12))):
        picked = draw(st.sets(st.sampled_from(range(number)), max_size=3)) if number else set()
        life = max([facts[i][2] for i in picked], default=1)
        life += draw(st.sampled_from([0] * 8 + [1])) if life % 2 else 1
        backend = draw(st.sampled_from(["lww", "lww", "counter", "unset"]))
        field = draw(st.sampled_from("xy"))
        operations = {backend: {field: number + 1}} if life % 2 else {}
        event = forge([events[i] for i in picked], operations, life=life, number=number)
        events.append(event)
        facts.append((event.generation, event.id, life, backend, field, number + 1))
        graph.add_node(event.id)
        graph.add_edges_from((events[i].id, event.id) for i in picked)

    life = max(fact[2] for fact in facts)
    state = {}
    for field in "xy":
        writes = sorted(fact for fact in facts if fact[2] == life and fact[4] == field)
        if writes and writes[-1][3] == "lww":
            state[field] = writes[-1][5]
        elif writes and writes[-1][3] == "counter":
            state[field] = sum(fact[5] for fact in writes if fact[3] == "counter")
    tips = sorted(event for event in graph if not graph.out_degree(event))
    return events, (state if life % 2 else None), tuple(tips)


def deliver(node, events, rng):
    """Shuffled, with repeats, in batches of any size."""
    queue = [*events, *rng.choices(events, k=rng.randrange(len(events) + 1))]
    rng.shuffle(queue)
    while queue:
        size = rng.randint(1, len(queue)) if rng.random() < 0.4 else 1
        waiting = node.apply(queue[:size]).waiting
        queue = queue[size:]
    assert waiting == 0


@given(histories(), st.randoms(use_true_random=True))
def test_any_order_batching_and_duplication_gives_the_state_that_the_rules_give(history, rng):
    events, state, tips = history
    for _ in range(3):
        node = Node()
        deliver(node, raw(*events), rng)
        assert node.get("notes", "n") == state
        assert node._core.replica.storage.record(("notes", "n")).head == tips
        assert node.check().ok


def random_transaction(node, rng):
    with node.begin() as tx:
        for id in rng.sample("abc", rng.randint(1, 2)):
            note = tx.get("notes", id) or tx.create("notes", {"body": Text("hi")}, id=id)
            match rng.randrange(9):
                case 0:
                    tx.delete("notes", id)
                case 1:
                    note["body"] = rng.choice([None, Text("ново"), Counter(2)])
                case 2:
                    note.pop("title", None)
                case 3 | 4:
                    note["title"] = "t" * rng.choice([1, 2, 3000])
                case 5:
                    note.increment("stars", rng.randint(-3, 3))
                case _ if isinstance(note["body"], str):
                    at = rng.randint(0, len(note["body"]))
                    delete = rng.randint(0, min(2, len(note["body"]) - at))
                    note.text("body").splice(at, delete, rng.choice(["x", "я", "😀", ""]))
    return tx.events


@pytest.mark.parametrize("seed", range(25))
def test_real_transactions_over_every_backend_converge_in_any_delivery(new_node, seed):
    rng = random.Random(seed)
    writers, events = [Node() for _ in range(3)], []
    for _ in range(40):
        events += random_transaction(rng.choice(writers), rng)
        if rng.random() < 0.3:
            rng.choice(writers).apply(events[: rng.randrange(len(events) + 1)])
    in_order, shuffled, synced = new_node(), new_node(cache_bytes=0), new_node()
    in_order.apply(events)
    deliver(shuffled, events, rng)
    for writer in writers * 2:
        synced.sync_with(writer)
    assert_converged(in_order, shuffled, synced, *writers)


@pytest.fixture
def pair(new_node):
    a, b = new_node(), new_node()
    b.apply(create(a, "n", {"title": "t", "body": Text("hi"), "stars": Counter(0)}))
    return a, b


def test_two_offline_creations_of_one_id_merge_and_equal_text_appears_once(new_node):
    a, b = new_node(), new_node()
    create(a, "n", {"a": 1, "body": Text("hello"), "stars": Counter(1)})
    create(b, "n", {"b": 2, "body": Text("hello"), "stars": Counter(1)})
    a.sync_with(b)
    assert a.get("notes", "n") == {"a": 1, "b": 2, "body": "hello", "stars": 2}
    assert_converged(a, b)


def test_equal_increments_at_the_same_instant_both_count(new_node):
    a, b = new_node(clock=lambda: 0), new_node(clock=lambda: 0)
    for node in (a, b):
        create(node, "n", {"stars": Counter(1)})
    a.sync_with(b)
    assert a.get("notes", "n")["stars"] == 2


def test_a_counter_that_overflows_in_a_merge_saturates_and_stays_exact(pair):
    for node in pair:
        update(node, "n", {"stars": 2**63 - 1})
    a, b = pair
    a.sync_with(b)
    assert a.get("notes", "n")["stars"] == 2**63 - 1
    with a.begin() as tx:
        tx.edit("notes", "n").increment("stars", -(2**63))
    assert a.get("notes", "n")["stars"] == 2**63 - 2


def test_creating_a_deleted_id_starts_from_empty_fields_whatever_was_concurrent(pair):
    a, b = pair
    with a.begin() as tx:
        tx.delete("notes", "n")
        tx.create("notes", {"body": Text("new")}, id="n")
    for _ in range(3):
        update(b, "n", {"title": "edited", "body": "hi there", "stars": 5})
    a.sync_with(b)
    assert a.get("notes", "n") == {"body": "new"}
    assert_converged(a, b)


def test_a_clock_that_is_a_day_ahead_decides_nothing(new_node):
    ahead, behind = new_node(clock=lambda: 2e9 + 86400), new_node(clock=lambda: 2e9)
    create(ahead, "n", {"x": "ahead"})
    ahead.sync_with(behind)
    update(behind, "n", {"x": "behind"})
    ahead.sync_with(behind)
    assert contents(ahead) == contents(behind) == {("notes", "n"): {"x": "behind"}}


def test_a_deletion_beats_offline_edits_which_stay_in_the_history(pair):
    a, b = pair
    with a.begin() as tx:
        tx.delete("notes", "n")
    edits = [update(b, "n", {"title": number})[0] for number in range(3)]
    a.sync_with(b)
    assert contents(a) == contents(b) == {}
    assert a.apply(edits).duplicates == 3
    assert_converged(a, b)


def test_a_fork_5000_deep_on_each_side_merges_exactly(new_node):
    base = chain([], 3)
    a, b = new_node(), new_node()
    tips = []
    for node, field in ((a, "a"), (b, "b")):
        branch = base[-1:]
        for number in range(5000):
            branch.append(forge(branch[-1:], {"lww": {field: number}, "counter": {"n": 1}}))
        node.apply(raw(*base, *branch))
        tips.append(branch[-1].id)
    a.sync_with(b)
    for node in (a, b):
        assert node.get("notes", "n") == {"x": 2, "a": 4999, "b": 4999, "n": 10_000}
        assert node.get("notes", "n").head == tuple(sorted(tips))


def test_edits_with_emoji_and_cyrillic_equal_those_on_a_str(new_node):
    rng, text, nodes = random.Random(12), "", [new_node(), new_node(), new_node()]
    create(nodes[0], "n", {"body": Text("")})
    for number in range(300):
        node = nodes[number // 7 % 3]
        node.sync_with(nodes[(number // 7 - 1) % 3])
        at = rng.randint(0, len(text))
        delete = rng.randint(0, min(3, len(text) - at))
        insert = "".join(rng.choices("aé\0жЯ中😀👩‍🚀\u0301", k=rng.randrange(5)))
        with node.begin() as tx:
            tx.edit("notes", "n").text("body").splice(at, delete, insert)
        text = text[:at] + insert + text[at + delete :]
    for other in nodes:
        node.sync_with(other)
    assert [node.get("notes", "n")["body"] for node in nodes] == [text] * 3


def test_truncated_text_bytes_get_a_typed_error_and_change_nothing(pair):
    a, b = pair
    [good] = update(a, "n", {"title": "changed", "body": "hi there"})
    operations = {**good.operations, "text": {"body": good.operations["text"]["body"][:-4]}}
    parent = write([])._replace(id=good.parents[0])
    before = contents(b)
    with pytest.raises(BackendError, match="body"):
        b.apply([forge([parent], operations, writer=good.writer).data, *create(a, "other")])
    assert contents(b) == {**before, ("notes", "other"): {}}
    a.sync_with(b)
    assert_converged(a, b)


def test_an_empty_text_is_a_value(new_node):
    a, b = new_node(), new_node()
    create(a, "n", {"body": Text("")})
    create(a, "none", {"body": None})
    a.sync_with(b)
    assert contents(b) == {("notes", "n"): {"body": ""}, ("notes", "none"): {"body": None}}
    with b.begin() as tx:
        tx.edit("notes", "n").text("body").append("still text")
