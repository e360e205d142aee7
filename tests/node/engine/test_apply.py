"""The apply path: order, waiting, refusals, rollback and cost."""

import pytest

from anabranch import (
    Applied,
    BackendError,
    Counter,
    DisjointError,
    InvalidEventError,
    LimitError,
    Node,
    StorageError,
    Text,
)
from anabranch.node.engine.inbox import Inbox
from tests.forge import Forged, chain, forge, raw, root, write
from tests.helpers import assert_converged, contents, create, eventually, update
from tests.node.spies import Journal, fail, spy_on


def journal(parents, entry, entity="n", **options):
    return forge(parents, {"journal": {"log": entry}}, entity, **options)


def test_a_gap_replays_oldest_first_in_one_batch(new_node):
    events = []
    for number in range(50):
        events.append(journal(events[-1:], str(number)))
    node = new_node(backends=[Journal])
    node.apply(raw(events[0]))
    storage = spy_on(node)
    assert node.apply(raw(*events[:0:-1])) == Applied(stored=49, duplicates=0, waiting=0)
    assert node.get("notes", "n")["log"] == [str(number) for number in range(50)]
    assert storage.writes == 1


def test_an_event_waits_for_its_parents(new_node):
    node, events = new_node(), chain([], 5)
    for count, event in enumerate(events[:0:-1], 1):
        assert node.apply(event.data).waiting == count
        assert node.get("notes", "n") is None
    assert node.apply(events[0].data) == Applied(stored=5, duplicates=0, waiting=0)
    assert node.get("notes", "n") == {"x": 4}


def test_a_waiting_event_takes_its_parent_from_a_sync(new_node):
    node, peer, (first, second) = new_node(), new_node(), chain([], 2)
    node.apply(second.data)
    peer.apply(first.data)
    node.sync_with(peer)
    assert node.get("notes", "n") == {"x": 1}


def test_a_waiting_event_takes_its_parent_from_another_user_of_the_file(open_node, tmp_path):
    node, other, (first, second) = (
        open_node(tmp_path / "a"),
        open_node(tmp_path / "a"),
        chain([], 2),
    )
    node.apply(second.data)
    other.apply(first.data)
    eventually(lambda: node.get("notes", "n") == {"x": 1})


def test_the_oldest_waiting_events_make_room_and_the_caller_is_told():
    node, events = Node(), chain([], 40)
    inbox = Inbox(node._core.replica, capacity=20_000)
    with pytest.raises(LimitError, match="deliver them again"):
        inbox.apply(raw(*events[1:]))
    assert 0 < inbox._room.events < 20
    assert inbox.apply(raw(*events)).waiting == 0
    assert node.get("notes", "n") == {"x": 39}


def test_an_older_event_changes_nothing(new_node):
    node, events = new_node(), chain([], 5)
    node.apply(raw(*events))
    before, storage = node.get("notes", "n"), spy_on(node)
    assert node.apply(raw(events[1])) == Applied(stored=0, duplicates=1, waiting=0)
    after = node.get("notes", "n")
    assert (after, after.head, after.revision, storage.writes) == (before, before.head, 1, 0)


def test_a_linear_history_keeps_one_tip(new_node):
    nodes = new_node(), new_node()
    nodes[1].apply(create(nodes[0], "n", {"x": 0}))
    for number in range(10):
        events = update(nodes[number % 2], "n", {"x": number})
        nodes[1 - number % 2].apply(events)
        assert [node.get("notes", "n").head for node in nodes] == [(events[0].id,)] * 2


def test_a_parent_that_is_an_ancestor_of_another_parent_leaves_one_tip(new_node):
    node, (a, b) = new_node(), chain([], 2)
    merge = write([a, b], x="merged")
    node.apply(raw(a, b))
    node.apply(raw(merge))
    assert node.get("notes", "n").head == (merge.id,)


def test_a_transaction_is_invisible_until_all_of_it_is_there(new_node):
    writer, node = new_node(), new_node()
    base = create(writer, "a", {"n": 0})
    with writer.begin() as tx:
        tx.edit("notes", "a")["n"] = 1
        tx.create("notes", {"n": 1}, id="b")
    for event in tx.events:
        node.apply(event)
        assert contents(node) == {}
    node.apply(base)
    assert_converged(writer, node)
    assert node.apply(tx.events[:1]) == Applied(stored=0, duplicates=1, waiting=0)


FIRST, ELSEWHERE = write([], x=0), write([], "other", x=0)


@pytest.mark.parametrize(
    ("event", "error"),
    [
        (write([Forged(b"", bytes(32), 0)], x=1), DisjointError),
        (write([root("other")], x=1), DisjointError),
        (write([ELSEWHERE], x=1), DisjointError),
        (write([FIRST, root()], x=1), InvalidEventError),
        (forge([FIRST], {}, generation=3), InvalidEventError),
        (forge([], {}, generation=2), InvalidEventError),
        (forge([FIRST], {}, life=5), InvalidEventError),
        (forge([FIRST], {"counter": {"n": "one"}}), BackendError),
    ],
    ids=lambda _: "",
)
def test_an_event_that_does_not_follow_from_its_parents_is_refused(new_node, event, error):
    node = new_node()
    node.apply(raw(FIRST, ELSEWHERE))
    digest = node.digest()
    with pytest.raises(error):
        node.apply(raw(event))
    assert node.digest() == digest


def test_a_bad_transaction_does_not_spoil_the_others_in_its_batch(new_node):
    first = journal([], "first")
    bad = [
        journal([first], "explode", number=2, size=2),
        journal([], "with it", "m", number=2, size=2),
    ]
    good = [journal([first], "beside it"), journal([], "elsewhere", "o")]
    node = new_node(backends=[Journal])
    with pytest.raises(BackendError, match="exploded"):
        node.apply(raw(first, *bad, journal(bad[:1], "after it"), *good))
    assert contents(node) == {
        ("notes", "n"): {"log": ["first", "beside it"]},
        ("notes", "o"): {"log": ["elsewhere"]},
    }
    assert node.check().ok


def edit_everything(node, entry):
    with node.begin() as tx:
        for id in "ab":
            note = tx.edit("notes", id)
            note["title"] += "!"
            note.text("body").append("é")
            note.increment("stars")
        note.operate(Journal, "log", entry)
    return tx.events


@pytest.mark.parametrize("where", ["explode", "explode later", "storage"])
@pytest.mark.parametrize("remote", [False, True])
def test_a_failure_in_any_backend_or_in_storage_rolls_all_of_them_back(new_node, where, remote):
    node, writer = new_node(backends=[Journal]), new_node(backends=[Journal])
    for id in "ab":
        writer.apply(create(node, id, {"title": "t", "body": Text("b"), "stars": Counter(1)}))
    before, digest = contents(node), node.digest()
    if where == "storage":
        spy_on(node).before_write.append(fail)
    with pytest.raises(StorageError if where == "storage" else BackendError):
        if remote:
            node.apply(events_with_entry(writer, where))
        else:
            edit_everything(node, where)
    assert (contents(node), node.digest()) == (before, digest)

    peer = new_node(backends=[Journal])
    edit_everything(node, "fine")
    node.sync_with(peer)
    assert peer.get("notes", "b") == {"title": "t!", "body": "bé", "stars": 2, "log": ["fine"]}
    assert_converged(node, peer)


def events_with_entry(writer, entry):
    """A real transaction whose last event has had its journal entry changed."""
    first, last = map(bytes, edit_everything(writer, "x" * len(entry)))
    return [first, last.replace(b"x" * len(entry), entry.encode())]


def test_a_backend_is_told_to_roll_back_when_another_fails(new_node, monkeypatch):
    monkeypatch.setattr(Journal, "rollbacks", 0)
    with pytest.raises(BackendError):
        new_node(backends=[Journal]).apply(journal([], "explode").data)
    assert Journal.rollbacks == 1


@pytest.mark.parametrize("remote", [False, True])
def test_a_head_that_moves_between_plan_and_apply_is_planned_again(new_node, remote):
    node, first, second = new_node(), new_node(), new_node()
    base = create(node, "n", {"stars": Counter(0), "body": Text("-")})
    first.apply(base)
    second.apply(base)
    racer = update(first, "n", {"stars": 1, "body": "a-"})
    storage = spy_on(node)
    storage.before_write.append(lambda: node.apply(racer))
    ours = update(second if remote else node, "n", {"stars": 10, "body": "-b"})
    node.apply(ours)
    assert node.get("notes", "n") == {"stars": 11, "body": "a-b"}
    assert set(node.get("notes", "n").head) == {racer[0].id, ours[0].id}
    assert (storage.writes, node.counters["replans"]) == (3, 1)


def test_one_event_costs_the_same_however_long_the_history(tmp_path):
    def reads(length):
        history = chain([], length)
        old_tip = write([history[4]], y="old")
        with Node(tmp_path / f"{length}.db", durability="normal") as node:
            node.apply(raw(*history))
        costs = []
        after_tip = write(history[-1:], x="next")
        beside_old_tip = write([after_tip], x="again")
        on_old_tip = write([old_tip], y="still")
        merge = write([beside_old_tip, on_old_tip], x="merged")
        for event in (after_tip, old_tip, beside_old_tip, on_old_tip, merge, history[9]):
            with Node(tmp_path / f"{length}.db") as node:
                storage = spy_on(node)
                node.apply(event.data)
                costs.append(storage.events_read)
                head = node.get("notes", "n").head
        assert head == (merge.id,)
        return costs

    short = reads(1000)
    assert short == reads(100_000)
    assert max(short) <= 2


def test_opening_reads_no_events_and_a_large_entity_replays_few(tmp_path):
    with Node(tmp_path / "a.db", durability="normal") as node:
        create(node, "n", {"big": "x" * 20_000})
        for number in range(1000):
            update(node, "n", {"x": number})
    with Node(tmp_path / "a.db") as node:
        storage = spy_on(node)
        assert node.get("notes", "n") == {"big": "x" * 20_000, "x": 999}
        assert 0 < storage.events_read < 200
        assert node.check().ok


def test_operations_of_an_unknown_backend_are_kept_forwarded_and_found_later(open_node, tmp_path):
    writer, reader = open_node(backends=[Journal]), open_node(backends=[Journal])
    with writer.begin() as tx:
        tx.create("notes", {"x": 1}, id="n").operate(Journal, "log", "one")
    with Node(tmp_path / "relay.db") as relay:
        relay.sync_with(writer)
        update(relay, "n", {"x": 2})
        assert relay.get("notes", "n") == {"x": 2}
        relay.sync_with(reader)
    assert reader.get("notes", "n") == {"x": 2, "log": ["one"]}
    assert_converged(reader, open_node(tmp_path / "relay.db", backends=[Journal]))
