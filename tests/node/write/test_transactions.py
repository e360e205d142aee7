import io
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from anabranch import (
    AlreadyExistsError,
    ClosedError,
    ConflictError,
    Counter,
    LimitError,
    Node,
    NotFoundError,
    Policy,
    StorageError,
    Text,
    TransactionTimeoutError,
    ValidationError,
)
from anabranch.node.write import changeset
from tests.helpers import assert_converged, contents, create, update
from tests.node.spies import Journal

NOTE = {"title": "Plan", "body": "hi", "stars": 0, "tags": ["a"]}


@pytest.fixture
def node(new_node):
    node = new_node()
    create(node, "n", {**NOTE, "body": Text("hi"), "stars": Counter(0)})
    return node


def test_a_transaction_sees_its_own_writes_and_nobody_else_does(node):
    with node.begin() as tx:
        note = tx.edit("notes", "n")
        note["title"] = "Plan B"
        note.text("body").splice(2, 0, " there")
        note.increment("stars", 2)
        del note["tags"]
        expected = {"title": "Plan B", "body": "hi there", "stars": 2}
        assert tx.edit("notes", "n") == expected
        assert node.get("notes", "n") == NOTE
    assert node.get("notes", "n") == expected
    assert node.get("notes", "n").head == (tx.events[0].id,)


def test_an_exception_rolls_everything_back(node):
    with pytest.raises(ZeroDivisionError), node.begin() as tx:
        tx.edit("notes", "n").text("body").append("!")
        tx.create("notes", {"x": 1})
        raise ZeroDivisionError
    assert (contents(node), tx.events) == ({("notes", "n"): NOTE}, [])


@pytest.mark.parametrize("end", ["commit", "rollback"])
def test_an_ended_transaction_takes_no_more_writes(node, end):
    with node.begin() as tx:
        note = tx.edit("notes", "n")
        body = note.text("body")
        getattr(tx, end)()
    for write in (tx.commit, lambda: note.update(x=1), lambda: body.append("!")):
        with pytest.raises(ClosedError):
            write()


def test_a_transaction_that_changes_nothing_writes_no_event(node):
    with node.begin() as tx:
        tx.edit("notes", "n")["tags"]
        tx.edit("notes", "n").update(body="hi", stars=0)
        tx.delete("notes", tx.create("notes", {"x": 1}).id)
    assert tx.events == []


def test_the_first_of_two_local_commits_wins_and_the_second_stores_nothing(node):
    first, second = node.begin(), node.begin()
    second.create("notes", {}, id="other")
    for tx in (first, second):
        tx.edit("notes", "n").text("body").append("!")
    first.commit()
    with pytest.raises(ConflictError, match="notes/n"):
        second.commit()
    assert contents(node) == {("notes", "n"): {**NOTE, "body": "hi!"}}


def test_two_local_creations_of_one_id_conflict_also_across_nodes_on_one_file(open_node, tmp_path):
    transactions = [open_node(tmp_path / "a.db").begin() for _ in range(2)]
    for tx in transactions:
        tx.create("notes", {}, id="n")
    transactions[0].commit()
    with pytest.raises(ConflictError):
        transactions[1].commit()


def test_a_change_from_a_peer_never_fails_a_transaction(node, new_node):
    peer = new_node()
    peer.sync_with(node)
    with node.begin() as tx:
        read = node.get("notes", "n").head
        note = tx.edit("notes", "n")
        node.apply(update(peer, "n", {"body": "oh, hi", "stars": 5}))
        note.text("body").splice(2, 0, "!")
        note["stars"] += 1
    assert tx.events[0].parents == read
    assert node.get("notes", "n") == {**NOTE, "body": "oh, hi!", "stars": 6}
    peer.sync_with(node)
    assert_converged(node, peer)


def test_transact_retries_until_no_update_is_lost(node):
    def bump(tx):
        note = tx.edit("notes", "n")
        note["plain"] = note.get("plain", 0) + 1
        return note["plain"]

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: node.transact(bump), range(300)))
    assert sorted(results) == list(range(1, 301))


def test_transact_gives_up_after_its_attempts_and_retries_nothing_else(node):
    calls = []

    def lose(tx):
        calls.append(tx.edit("notes", "n").update(x=1))
        update(node, "n", {"x": 2})

    with pytest.raises(ConflictError):
        node.transact(lose, attempts=3)
    with pytest.raises(NotFoundError):
        node.transact(lambda tx: calls.append(0) or tx.edit("notes", "missing"))
    assert len(calls) == 4


def test_a_transaction_past_its_timeout_never_passes_for_committed(node, monkeypatch):
    now = [0]
    monkeypatch.setattr(changeset, "monotonic", lambda: now[0])
    with pytest.raises(TransactionTimeoutError), node.begin(timeout=5) as tx:
        tx.edit("notes", "n")["x"] = 1
        now[0] = 6
        with pytest.raises(TransactionTimeoutError):
            tx.edit("notes", "n")
    assert node.get("notes", "n") == NOTE


@pytest.mark.parametrize(
    "write",
    [
        lambda note: note.update(title={1, 2}),
        lambda note: note.update(title=[Text("nested")]),
        lambda note: note.update(title=Text(5)),
        lambda note: note.update(title=Counter(1.5)),
        lambda note: note.update(title=Counter(2**63)),
        lambda note: note.text("title"),
        lambda note: note.increment("title"),
        lambda note: note.increment("stars", True),
        lambda note: note.increment("fresh", "1"),
        lambda note: note.text("body").splice(3, 0, "x"),
        lambda note: note.text("body").splice(-1, 0, "x"),
        lambda note: note.text("body").splice(1, 2),
        lambda note: note.text("fresh").splice(1, 0, "x"),
        lambda note: note.update(body="\ud800"),
    ],
)
def test_a_bad_write_is_refused_at_once_by_field_and_leaves_no_trace(node, write):
    with node.begin() as tx, pytest.raises(ValidationError, match=r"field '\w+' of 'notes/n'"):
        write(tx.edit("notes", "n"))
    assert tx.events == []


def test_a_failed_create_leaves_nothing_behind(node):
    with node.begin() as tx:
        with pytest.raises(ValidationError):
            tx.create("notes", {"good": 1, "bad": object()}, id="m")
        with pytest.raises(AlreadyExistsError):
            tx.create("notes", {}, id="n")
        for collection, id in (("", "a"), ("notes", ""), ("notes", 5), (None, "a")):
            with pytest.raises(ValidationError):
                tx.create(collection, {}, id=id)
    assert tx.events == []


def test_a_backend_must_be_registered(node):
    with pytest.raises(ValidationError, match="backends"), node.begin() as tx:
        tx.edit("notes", "n").operate(Journal, "log", "x")
    with pytest.raises(ValidationError, match="taken"):
        Node(backends=[type("Impostor", (Journal,), {"name": "text"})])


def test_what_could_never_sync_is_refused_at_commit(node):
    with pytest.raises(LimitError, match="notes/n"):
        update(node, "n", {"blob": bytes(17 * 2**20)})
    with pytest.raises(LimitError, match="split it"), node.begin() as tx:
        for _ in range(5):
            tx.create("notes", {"blob": bytes(15 * 2**20)})
    assert contents(node) == {("notes", "n"): NOTE}


def test_stored_values_cannot_be_changed_through_what_was_passed_or_read(node):
    tags = ["mine"]
    events = update(node, "n", {"tags": tags})
    tags.append("later")
    node.get("notes", "n")["tags"].append("later")
    with pytest.raises(TypeError):
        node.get("notes", "n")["tags"] = []
    assert node.get("notes", "n")["tags"] == ["mine"]
    assert events[0].operations == {"lww": {"tags": ["mine"]}}


def test_changing_a_list_in_place_inside_a_transaction_is_a_write(node):
    with node.begin() as tx:
        tx.edit("notes", "n")["tags"].append("b")
    assert node.get("notes", "n")["tags"] == ["a", "b"]


def test_a_field_can_change_its_backend_and_come_back(node):
    for value, seen in ((None, None), (Text("hi again"), "hi again"), (Counter(3), 3), ("s", "s")):
        update(node, "n", {"body": value})
        assert node.get("notes", "n")["body"] == seen
    with node.begin() as tx:
        note = tx.edit("notes", "n")
        del note["body"]
        note.text("body").append("fresh")
    assert node.get("notes", "n")["body"] == "fresh"


def test_generated_ids_are_unique_and_sort_by_time_even_when_the_clock_steps_back():
    times = iter([100, 100, 99, 101, 101])
    with Node(clock=lambda: next(times)).begin() as tx:
        ids = [tx.create("notes").id for _ in range(4)]
    assert ids == sorted(set(ids))


def test_odd_names_are_kept_apart_and_fetched_in_order(new_node):
    node, ids = new_node(), ["a", "a\0", "a\0b", "A", "'; --", "é", "\uffff", "😀"]
    for id in ids:
        create(node, id, {id: id}, collection="x\0'")
    assert [(e.id, dict(e)) for e in node.fetch("x\0'")] == [(i, {i: i}) for i in sorted(ids)]
    assert (node.fetch("x"), node.collections()) == ([], ["x\0'"])


def test_a_revision_rises_with_visible_changes_only_and_through_deletion(new_node):
    node, seen = new_node(cache_bytes=0), []
    create(node, "n", {"x": 1})
    for value in (1, True, True, [float("nan")], [float("nan")]):
        update(node, "n", {"x": value})
        seen.append(node.get("notes", "n").revision)
    assert seen == [1, 2, 2, 3, 3]
    node.transact(lambda tx: tx.delete("notes", "n"))
    create(node, "n")
    assert node.get("notes", "n").revision == 5


def test_a_closed_node_says_so(node):
    tx = node.begin()
    tx.edit("notes", "n")["x"] = 1
    node.close()
    node.close()
    calls = [node.begin, node.digest, node.serve, tx.commit, lambda: node.apply([])]
    for call in [*calls, lambda: node.get("notes", "n"), lambda: node.fetch("notes")]:
        with pytest.raises(ClosedError):
            call()


def test_a_path_that_is_no_database_gets_a_clear_error(tmp_path):
    (tmp_path / "text").write_text("not a database, and it must stay as it is")
    for path in (tmp_path / "text", tmp_path / "missing" / "a.db", tmp_path):
        with pytest.raises(StorageError, match=path.name):
            Node(path)
    assert (tmp_path / "text").read_text() == "not a database, and it must stay as it is"


def test_copies_of_one_file_converge_with_both_text_edits(open_node, tmp_path):
    with Node(tmp_path / "a.db") as original:
        create(original, "n", {"body": Text("middle"), "stars": Counter(0)})
        update(original, "n", {"body": "middle."})
    shutil.copy(tmp_path / "a.db", tmp_path / "b.db")
    a, b, third = open_node(tmp_path / "a.db"), open_node(tmp_path / "b.db"), open_node()
    update(a, "n", {"a": 1, "body": "left middle.", "stars": 1})
    update(b, "n", {"b": 2, "body": "middle. right", "stars": 1})
    for node in (a, b, a):
        third.sync_with(node)
    assert a.get("notes", "n") == {"a": 1, "b": 2, "body": "left middle. right", "stars": 2}
    assert_converged(a, b, third)


def test_setdefault_lends_the_stored_list(node):
    with node.begin() as tx:
        tx.edit("notes", "n").setdefault("fresh", []).append(1)
    assert node.get("notes", "n")["fresh"] == [1]


def test_a_coroutine_function_is_refused_wherever_it_would_never_run(node):
    async def deny(*_):
        return False

    for misuse in (
        lambda: node.transact(deny),
        lambda: node.require_valid("notes", deny),
        lambda: node.import_records("notes", io.BytesIO(b"{}"), progress=deny),
        lambda: type("Strict", (Policy,), {"may_read": deny}),
    ):
        with pytest.raises(ValidationError, match="plain function"):
            misuse()


def test_a_damaged_event_is_never_passed_on(open_node, tmp_path):
    with Node(tmp_path / "a.db") as node:
        create(node, "n", {"x": "hello world"})
    damaged = (tmp_path / "a.db").read_bytes().replace(b"hello world", b"hellp world")
    (tmp_path / "a.db").write_bytes(damaged)
    node, peer = open_node(tmp_path / "a.db"), open_node()
    for passing_on in (lambda: peer.sync_with(node), lambda: node.history("notes", "n")):
        with pytest.raises(StorageError, match="damaged"):
            passing_on()
    assert (contents(peer), node.check().ok) == ({}, False)
