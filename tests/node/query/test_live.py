import asyncio
import random
import sys
import threading

import pytest
import trio

from anabranch import ClosedError, Counter, StorageError
from anabranch.node.query import delivery
from anabranch.node.query.window import Window
from tests.helpers import DEADLINE, create, eventually, update

from .oracle import FEW, PATHS, VALUES, fill, ids, picker, random_case, random_fields, random_id


def summary(changes):
    return ids(changes.added), ids(changes.updated), ids(changes.removed)


def versions(entities):
    return [(entity.id, entity.head, entity.revision) for entity in entities]


def change_at_random(rng, node, values):
    with node.begin() as tx:
        for _ in range(rng.choice([1, 1, 3, 40])):
            id = random_id(rng, 120)
            if tx.get("c", id) is None:
                tx.create("c", random_fields(rng, values), id=id)
            elif rng.random() < 0.4:
                tx.delete("c", id)
            else:
                tx.edit("c", id)[rng.choice("abc")] = rng.choice(values)
    return tx.events


class Copy(dict):
    """A result rebuilt from reported changes alone."""

    def __call__(self, changes):
        for entity in changes.removed:
            assert repr(entity) == self.pop(entity.id)
        for entity in changes.updated:
            assert entity.id in self
        for entity in changes.added:
            assert entity.id not in self
        self.update({entity.id: repr(entity) for entity in changes.added + changes.updated})


@pytest.mark.parametrize(("values", "indexed"), [(FEW, True), (FEW, False), (VALUES, True)])
def test_a_live_result_always_equals_a_fresh_query(new_node, values, indexed, caplog):
    rng, node, peer = random.Random(indexed), new_node(), new_node()
    if indexed:
        node.index("c", "a", "b")
    cases = [random_case(rng, PATHS, picker(rng, values, 120)) for _ in range(14)]
    queries = [("c", case.text, *case.params) for case in cases]
    queries += [("c", f"ORDER BY a DESC, b LIMIT {n}") for n in (1, 5, 30)]
    queries += [("c", "a = 1 OR b > 1 OR c IN (0, 2)")]
    opened, unsent = [], []
    for step in range(60):
        if step in (0, 20):
            for query in queries[step // 20 :: 2]:
                opened.append((query, node.live(*query), Copy()))
                opened[-1][1].subscribe(opened[-1][2], initial=True)
        if step == 40:
            opened.pop(0)[1].close()
        if rng.random() < 0.6:
            peer.apply(change_at_random(rng, node, values))
        else:
            unsent += change_at_random(rng, peer, values)
        if rng.random() < 0.3:
            node.apply(unsent)
        for query, live, _ in opened:
            assert versions(live.items) == versions(node.fetch(*query)), query
    for _, live, copy in opened:
        assert live.wait_delivered(DEADLINE)
        assert copy == {entity.id: repr(entity) for entity in live.items}
    assert not caplog.records


def test_a_window_is_refilled_from_storage_as_it_drains(new_node):
    node = new_node()
    fill(node, {f"{n:02}": {"a": n // 30} for n in range(90)})
    live = node.live("c", "ORDER BY a DESC LIMIT 3")
    for _ in range(90):
        with node.begin() as tx:
            tx.delete("c", live.items[0].id)
        assert versions(live.items) == versions(node.fetch("c", "ORDER BY a DESC LIMIT 3"))


def test_changes_come_once_per_batch(new_node):
    node, seen = new_node(), []
    fill(node, {"a": {"n": 1}, "b": {"n": 2}, "z": {"n": 0}})
    with node.live("c", "n > 0") as live:
        live.subscribe(seen.append)
        with node.begin() as tx:
            tx.edit("c", "a")["n"] = 0
            tx.edit("c", "b")["n"] = 3
            tx.create("c", {"n": 1}, id="c")
        update(node, "z", {"n": -1}, "c")
        update(node, "b", {"n": 3}, "c")
        update(node, "c", {"n": 5}, "c")
    update(node, "c", {"n": 6}, "c")
    assert list(map(summary, seen)) == [(["c"], ["b"], ["a"]), ([], ["c"], [])]
    assert [entity["n"] for entity in live.items] == [3, 5]
    with pytest.raises(ClosedError):
        live.subscribe(print)


def test_batches_that_are_late_or_repeated_never_show_half_a_transaction(new_node, monkeypatch):
    node, batches = new_node(), []
    fill(node, {"a": {"n": 0}, "b": {"n": 0}})
    live, observers = node.live("c"), node._core.replica.observers
    notify = observers.notify
    monkeypatch.setattr(observers, "notify", batches.append)
    with node.begin() as tx:
        tx.edit("c", "a")["n"] = tx.edit("c", "b")["n"] = 1
    update(node, "a", {"n": 2}, "c")
    for batch in (batches[1], batches[0], batches[0]):
        notify(batch)
        assert [entity["n"] for entity in live.items] == [2, 1]
    update(node, "a", {"n": 3}, "c")
    notify(batches[1])
    assert [entity["n"] for entity in live.items] == [3, 1]


def test_racing_writers_and_new_live_queries_keep_an_invariant(new_node):
    node, totals = new_node(), []
    fill(node, {str(n): {"n": Counter(0)} for n in range(6)})
    live = node.live("c")

    def work(seed):
        rng = random.Random(seed)

        def transfer(tx):
            for id, amount in zip(rng.sample("012345", 2), (1, -1), strict=True):
                tx.edit("c", id).increment("n", amount)

        for _ in range(40):
            node.transact(transfer)
            with node.live("c") as fresh:
                totals.extend(sum(e["n"] for e in view.items) for view in (live, fresh))

    threads = [threading.Thread(target=work, args=(seed,)) for seed in range(3)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert totals == [0] * 240
    assert versions(live.items) == versions(node.fetch("c"))


def test_a_live_query_hears_of_other_writers_of_its_file(open_node, tmp_path):
    node, other, seen = open_node(tmp_path / "a.db"), open_node(tmp_path / "a.db"), []
    live = node.live("notes", "a = 1")
    live.subscribe(seen.append)
    create(other, "n", {"a": 1, "bulk": "x" * 9000})
    eventually(lambda: seen)
    update(other, "n", {"a": 2})
    eventually(lambda: len(seen) == 2)
    assert list(map(summary, seen)) == [(["n"], [], []), ([], [], ["n"])]


def test_a_failed_update_is_made_good_on_the_next_read(new_node, monkeypatch):
    node = new_node()
    live = node.live("notes")

    def fail():
        raise StorageError("the disk is away")

    with monkeypatch.context() as patch:
        patch.setattr(node._core.replica.storage, "log_end", fail)
        create(node, "n")
        with pytest.raises(StorageError):
            _ = live.items
    assert ids(live.items) == ["n"]


def test_callbacks_that_raise_write_or_close_harm_nothing(new_node, caplog):
    node, seen = new_node(), []
    live, closing = node.live("notes"), node.live("notes")
    live.subscribe(lambda changes: sys.exit())
    live.subscribe(lambda changes: create(node, changes.added[0].id, collection="echo"))
    live.subscribe(seen.append)
    live.subscribe(seen.append)()
    closing.subscribe(lambda changes: closing.close())
    for id in "abc":
        create(node, id)
    assert live.wait_delivered(DEADLINE) and closing.wait_delivered(DEADLINE)
    assert ids(node.fetch("echo")) == [changes.added[0].id for changes in seen] == list("abc")
    assert len(caplog.records) == 3
    closed = threading.Event()
    live.subscribe(lambda changes: (node.close(), closed.set()), initial=True)
    assert closed.wait(DEADLINE)


def test_a_slow_callback_holds_up_nobody_and_its_backlog_is_folded(open_node, monkeypatch):
    monkeypatch.setattr(delivery, "_BACKLOG_ROWS", 10)
    node, release, slow, quick = open_node(), threading.Event(), [], Copy()
    create(node, "n", {"a": 0})
    live = node.live("notes")
    live.subscribe(lambda changes: (release.wait(DEADLINE), slow.append(changes)))
    live.subscribe(quick, initial=True)
    for n in range(1, 200):
        update(node, "n", {"a": n})
        create(node, "passing")
        with node.begin() as tx:
            tx.delete("notes", "passing")
    eventually(lambda: quick == {"n": repr(node.get("notes", "n"))})
    assert not live.wait_delivered(0)
    release.set()
    assert live.wait_delivered(DEADLINE)
    assert len(slow) <= 12
    assert slow[-1].updated[0]["a"] == 199


@pytest.mark.parametrize("run", [trio.run, lambda main: asyncio.run(main())])
def test_async_iteration_gets_every_batch_and_ends_with_the_node(open_node, run):
    node, seen, heard = open_node(), [], threading.Semaphore(0)

    def write():
        for id in "abc":
            assert heard.acquire(timeout=DEADLINE)
            create(node, id)
        node.close()

    async def main():
        async with node.live("notes") as live:
            async for changes in live.changes(initial=True):
                seen.append(ids(changes.added))
                heard.release()
            assert [changes async for changes in live] == []

    writer = threading.Thread(target=write)
    writer.start()
    run(main)
    writer.join()
    assert seen == [[], ["a"], ["b"], ["c"]]


def test_a_commit_reaches_only_the_live_queries_that_it_concerns(open_node, monkeypatch):
    node, asked, put = open_node(), [], Window.put
    for n in range(100):
        node.live("notes", "kind = 'task' AND owner = ?", n)
        node.live("notes", "owner >= ? AND owner < ?", n, n + 1)
        node.live("notes", "owner IN ? OR helper = ?", [n, -1], n)
    monkeypatch.setattr(Window, "put", lambda *given: (asked.append(1), put(*given)))
    create(node, "n", {"kind": "task", "owner": 1000})
    assert len(asked) == 0
    update(node, "n", {"owner": 7})
    assert len(asked) == 3


def test_closing_a_node_ends_its_callback_threads(open_node):
    node, threads = open_node(), []
    node.live("notes").subscribe(lambda _: threads.append(threading.current_thread()), initial=True)
    eventually(lambda: threads)
    node.close()
    eventually(lambda: not threads[0].is_alive())
    with pytest.raises(ClosedError):
        node.live("notes")
