import gc
import math
import random
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from decimal import Decimal

import pytest

from anabranch import ClosedError, Node, StorageError, ValidationError, derived
from anabranch.node.derived import memo
from anabranch.node.derived.evaluation import Deriver
from anabranch.node.engine.removal import discard
from anabranch.node.query import journal, overlay

from ...helpers import DEADLINE, create, update
from .counting import counted, delete


def field_reader():
    return counted(lambda db, id, name="n": (db.get("notes", id) or {}).get(name))


def test_a_revision_rises_with_visible_changes_and_outlives_deletion(new_node):
    node = new_node()
    assert node.revision("notes", "a") == 0
    seen = []
    for step in (
        lambda: create(node, "a", {"n": 1}),
        lambda: update(node, "a", {"n": 1}),
        lambda: update(node, "a", {"n": True}),
        lambda: delete(node, "a"),
        lambda: create(node, "a"),
    ):
        step()
        seen.append(node.revision("notes", "a"))
    assert seen == [1, 1, 2, 3, 4]
    assert node.get("notes", "a").revision == 4


def test_only_a_visible_change_of_what_was_read_runs_a_function(new_node):
    node, peer, read = new_node(), new_node(), field_reader()
    assert read(node, "a") is None
    create(node, "b", {"n": 5})
    create(node, "a", {"n": 5}, collection="other")
    assert (read(node, "a"), len(read.runs)) == (None, 1)
    node.apply(create(peer, "a", {"n": 1}))
    assert (read(node, "a"), len(read.runs)) == (1, 2)
    update(node, "a", {"n": 1})
    assert (read(node, id="a"), read(node, "a", name="n"), len(read.runs)) == (1, 1, 2)
    delete(node, "a")
    assert (read(node, "a"), len(read.runs)) == (None, 3)
    assert read(peer, "a") == 1


@pytest.mark.parametrize("seed", range(6))
def test_no_result_is_stale_and_no_run_is_needless(new_node, monkeypatch, seed):
    """The oracle is a dict, with its own count of each entity's visible changes."""
    if seed % 2:
        monkeypatch.setattr(journal, "_MOST_KEYS", 2)
        monkeypatch.setattr(journal, "_MOST_EVENTS", 3)
    rng, node, peer = random.Random(seed), new_node(), new_node()
    rows, changes, inputs = {}, dict.fromkeys("abcdefgh", 0), {}

    @counted
    def top(db, group):
        return [e["n"] for e in db.fetch("notes", "group = ? ORDER BY n DESC LIMIT 2", group)]

    @counted
    def total(db):
        return sum(top(db, 0)) + sum(top(db, 1)) + (db.get("notes", "a") is not None)

    def is_due(name, now):
        due, inputs[name] = inputs.get(name, "never") != now, now
        return due

    for _ in range(120):
        writer, other = rng.sample([node, peer], 2)
        for id in rng.sample(sorted(changes), rng.randrange(3)):
            before, fields = rows.get(id), {"group": rng.randrange(3), "n": rng.randrange(3)}
            if before and rng.random() < 0.2:
                other.apply(delete(writer, id))
                del rows[id]
            else:
                other.apply((update if before else create)(writer, id, fields))
                rows[id] = fields
            changes[id] += rows.get(id) != before
        tops, due = [], []
        for group in (0, 1):
            best = sorted((-row["n"], id) for id, row in rows.items() if row["group"] == group)[:2]
            tops.append([-n for n, _ in best])
            due += [(group,)] * is_due(group, [(id, changes[id]) for _, id in best])
        top.runs.clear()
        total.runs.clear()
        assert total(node) == sum(map(sum, tops)) + ("a" in rows)
        assert top.runs == due
        assert len(total.runs) == is_due("total", (tops, "a" in rows and changes["a"]))


def test_checking_runs_no_query_and_takes_no_snapshot_for_other_collections(new_node, monkeypatch):
    node = new_node()
    size = counted(lambda db: len(db.fetch("notes", "n > 0")))
    create(node, "a", {"n": 1})
    assert size(node) == 1
    monkeypatch.setattr(overlay, "select", None)
    create(node, "b", {"n": 0})
    assert size(node) == 1
    monkeypatch.setattr(node._core.replica.storage, "snapshot", None)
    create(node, "b", {"n": 1}, collection="other")
    assert (size(node), len(size.runs)) == (1, 1)


def test_a_page_after_a_cursor_ignores_what_comes_before_it(new_node):
    node = new_node()
    for id in "bd":
        create(node, id)
    rest = counted(lambda db, after: [e.id for e in db.fetch("notes", "LIMIT 5", after=after)])
    cursor = node.fetch("notes", "LIMIT 1").cursor
    assert rest(node, cursor) == ["d"]
    create(node, "a")
    assert (rest(node, cursor), len(rest.runs)) == (["d"], 1)
    create(node, "c")
    assert rest(node, cursor) == ["c", "d"]


@dataclass
class Box:
    item: object


@pytest.mark.parametrize(
    ("make", "first", "second", "cascades"),
    [
        (lambda v: v, 1, True, True),
        (lambda v: (v,), 1, 1.0, True),
        (lambda v: {v}, 1, True, True),
        (lambda v: {v: 0}, 0.0, -0.0, True),
        (Box, 1, True, True),
        (Decimal, "1.0", "1.00", True),
        (dict.fromkeys, "ab", "ba", True),
        (lambda v: Box([v * math.nan]), 1, 2, False),
        (lambda v: {"odd": {v % 2}}, 1, 3, False),
    ],
)
def test_only_an_indistinguishable_result_stops_the_cascade(make, first, second, cascades):
    inner = counted(lambda db: make(db.get("notes", "a")["n"]))
    outer = counted(lambda db: repr(inner(db)))
    with Node() as node:
        create(node, "a", {"n": first})
        outer(node)
        update(node, "a", {"n": second})
        assert outer(node) == repr(make(second))
        assert (len(inner.runs), len(outer.runs)) == (2, 1 + cascades)


def test_a_caller_follows_an_inner_function_to_another_collection(new_node):
    node = new_node()
    inner = derived(lambda db: bool(db.get("notes", "a") and db.get("other", "b")))
    outer = counted(lambda db: inner(db))
    assert not outer(node)
    create(node, "a")
    assert (outer(node), len(outer.runs)) == (False, 1)
    create(node, "b", collection="other")
    assert outer(node)


def test_a_caller_may_change_its_result(open_node):
    node = open_node()
    listed = counted(lambda db: {"items": [Box([1])], "page": db.fetch("notes")})
    for _ in range(2):
        result = listed(node)
        assert result == {"items": [Box([1])], "page": []}
        result["items"][0].item.append(2)
        result["page"].append(3)
    assert len(listed.runs) == 1


def test_arguments_that_are_only_equal_are_different_calls(open_node):
    node, spell = open_node(), counted(lambda db, value: repr(value))
    for _ in range(2):
        values = [1, True, 1.0, (1,), (True,), float("nan"), Decimal("1.0"), Decimal("1.00")]
        assert [spell(node, value) for value in values] == list(map(repr, values))
    assert len(spell.runs) == len(values)


def test_a_caught_exception_still_ties_the_caller_to_what_was_read(new_node):
    node = new_node()
    inverse = counted(lambda db: 1 / db.get("notes", "a")["n"])

    @counted
    def safe(db):
        try:
            return inverse(db)
        except ZeroDivisionError:
            return None

    create(node, "a", {"n": 1})
    assert safe(node) == 1
    update(node, "a", {"n": 0})
    assert (safe(node), safe(node), len(safe.runs), len(inverse.runs)) == (None, None, 2, 2)
    with pytest.raises(ZeroDivisionError):
        inverse(node)
    update(node, "a", {"n": 2})
    assert safe(node) == 0.5


def test_what_is_made_of_a_storage_failure_is_not_kept(open_node, monkeypatch):
    node = open_node()
    create(node, "a")

    @derived
    def size(db):
        try:
            return len(db.fetch("notes"))
        except StorageError:
            return -1

    def fail(*_):
        raise StorageError("the disk is away")

    outer = derived(lambda db: size(db))
    with monkeypatch.context() as patch:
        patch.setattr(overlay, "select", fail)
        assert outer(node) == -1
    assert outer(node) == 1


def test_a_cycle_is_named_and_heals_with_the_data(new_node):
    node = new_node()

    @derived
    def depth(db, id):
        parent = db.get("notes", id)["parent"]
        return 0 if parent is None else depth(db, parent) + 1

    create(node, "a", {"parent": "b"})
    create(node, "b", {"parent": None})
    assert depth(node, "a") == 1
    update(node, "b", {"parent": "a"})
    with pytest.raises(ValidationError, match=r"depth\('a'\) -> depth\('b'\) -> depth\('a'\)"):
        depth(node, "a")
    update(node, "a", {"parent": None})
    assert (depth(node, "b"), depth(node, "a")) == (1, 0)


def test_a_deep_chain_is_checked_and_updated_without_recursion(open_node):
    node, length = open_node(), 3 * sys.getrecursionlimit()
    chain = counted(lambda db, n: chain(db, n - 1) + 1 if n else db.get("notes", "a")["n"])
    create(node, "a", {"n": 0})
    for n in range(length + 1):
        chain(node, n)
    chain.runs.clear()
    update(node, "a", {"other": 1})
    assert (chain(node, length), chain.runs) == (length, [(0,)])
    update(node, "a", {"n": 7})
    assert (chain(node, length), len(chain.runs)) == (length + 7, length + 2)


def test_the_memo_is_bounded_and_eviction_makes_nothing_stale(open_node, monkeypatch):
    monkeypatch.setattr(memo, "CAPACITY", 60)
    node, read = open_node(), field_reader()
    total = counted(lambda db: sum(read(db, str(n)) or 0 for n in range(30)))
    for n in range(10):
        create(node, str(n), {"n": n})
        assert total(node) == sum(range(n + 1))
        assert len(node._core.feature(Deriver).bare.memo._entries) <= 12


def test_a_discarded_event_invalidates_although_the_log_does_not_grow(new_node):
    node, read = new_node(), field_reader()
    create(node, "a", {"n": 1})
    [event] = update(node, "a", {"n": 2})
    assert read(node, "a") == 2
    discard(node._core.replica, [event.id])
    assert read(node, "a") == 1


def test_a_discard_by_another_node_of_the_database_is_seen(open_node, tmp_path):
    node, other = open_node(tmp_path / "a.db"), open_node(tmp_path / "a.db")
    read = field_reader()
    create(node, "a", {"n": 1})
    [event] = update(node, "a", {"n": 2})
    assert read(node, "a") == 2
    discard(other._core.replica, [event.id])
    assert read(node, "a") == 1


def test_another_process_is_seen_at_once(open_node, tmp_path):
    node, read = open_node(tmp_path / "a.db"), field_reader()
    assert read(node, "a") is None
    node._core.replica.observers.close()  # No watcher can help.
    script = (
        "import sys, anabranch\n"
        "with anabranch.Node(sys.argv[1]) as node, node.begin() as tx:\n"
        "    tx.create('notes', {'n': 4}, id='a')"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.db"], check=True, timeout=DEADLINE)
    assert read(node, "a") == 4


def move(node, n):
    with node.begin() as tx:
        tx.edit("notes", "a")["n"] = n
        tx.edit("notes", "b")["n"] = -n


def test_an_evaluation_keeps_its_moment_although_the_memo_holds_a_later_one(new_node):
    node, read = new_node(), field_reader()
    create(node, "a", {"n": 1})
    create(node, "b", {"n": -1})

    @counted
    def both(db):
        first = read(db, "a")
        if len(both.runs) == 1:
            with ThreadPoolExecutor(1) as pool:
                assert pool.submit(lambda: move(node, 2) or read(node, "b")).result() == -2
        return first, read(db, "b")

    assert both(node) == (1, -1)
    assert (both(node), read(node, "b")) == ((2, -2), -2)


def test_threads_see_whole_transactions_and_nothing_older_than_a_commit(new_node):
    node, read = new_node(), field_reader()
    create(node, "a", {"n": 0})
    create(node, "b", {"n": 0})
    both = derived(lambda db: (read(db, "a"), read(db, "b")))
    committed, done = [0], threading.Event()

    def watch():
        while not done.wait(0.0001):
            floor = committed[0]
            a, b = both(node)
            assert a == -b >= floor

    with ThreadPoolExecutor(3) as pool:
        watchers = [pool.submit(watch) for _ in range(3)]
        try:
            for n in range(1, 200):
                move(node, n)
                committed[0] = n
                assert both(node) == (n, -n)
        finally:
            done.set()
    for watcher in watchers:
        watcher.result()


def test_misuse_gets_a_clear_error(new_node):
    node, read = new_node(), field_reader()
    with pytest.raises(ValidationError, match="must be hashable"):
        read(node, ["a"])
    with pytest.raises(ValidationError, match="takes a node or a draft first"):
        read("a", "b")
    with pytest.raises(ValidationError, match="pass on that function's first argument"):
        derived(lambda db: read(node, "a"))(node)
    with pytest.raises(ValidationError, match="cannot be copied"):
        derived(lambda db: (e for e in db.fetch("notes")))(node)
    with pytest.raises(ValidationError, match="plain function"):
        derived(lambda db: (yield))
    with pytest.raises(ClosedError, match="has returned"):
        derived(lambda db: lambda: db.get("notes", "a"))(node)()
    read(node, "a")
    node.close()
    for use in (lambda: read(node, "a"), node.draft, lambda: node.revision("notes", "a")):
        with pytest.raises(ClosedError):
            use()


def test_functions_run_inside_each_other_as_deep_as_the_manual_says(open_node):
    @derived
    def count_down(db, levels):
        return levels and count_down(db, levels - 1) + 1

    with ThreadPoolExecutor(1) as pool:  # A new thread has none of pytest's frames.
        assert pool.submit(count_down, open_node(), 190).result() == 190


def test_a_draft_that_its_own_results_refer_to_is_freed(open_node):
    class Form:
        def __init__(self, draft):
            self.draft = draft

    @derived
    def title(db, form):
        return db.get("notes", "n")

    node = open_node()
    form = Form(node.draft())
    title(form.draft, form)
    alive = weakref.ref(form)
    del form
    gc.collect()
    assert alive() is None
