import asyncio
import threading
from datetime import date
from uuid import UUID

import pytest
import trio

from anabranch import ClosedError, Model, Node, QueryError, ValidationError
from tests.helpers import DEADLINE, eventually
from tests.node.models.declared import Note, Status, User, add


@pytest.fixture
def node(new_node):
    node = new_node()
    with node.begin() as tx:
        ada = tx.create(User(name="Ada"), id="ada")
        for n in range(1, 6):
            note = Note(title=f"t{n}", date=date(2026, n, 1), token=UUID(int=n))
            note.status, note.owner = (Status.OPEN, ada.ref) if n % 2 else (Status.DONE, None)
            tx.create(note, id=str(n))
    return node


def ids(notes):
    assert all(type(note) is Note for note in notes)
    return "".join(note.id for note in notes)


def test_an_instance_that_was_read_has_an_identity_and_is_immutable(node):
    note, entity = node.get(Note, "1"), node.get("notes", "1")
    assert (note.ref, note.head, note.revision) == (entity.ref, entity.head, entity.revision)
    assert node.get(Note, "none") is None
    with pytest.raises(ValidationError, match=r"immutable.*tx.edit\(Note, '1'\)"):
        note.title = "x"
    with pytest.raises(ValidationError, match="immutable"):
        note.edit_text("body")
    note.tags.append("x")
    assert (note.title, note.tags, node.get(Note, "1").tags) == ("t1", [], [])


def test_parameters_are_converted_as_fields_are(node):
    ada = node.get(User, "ada")
    node.index(Note, "status")
    assert node.indexes(Note) == [node.index_for(Note, "status = ?", Status.DONE)] == [("status",)]
    assert ids(node.fetch(Note, "status = ?", Status.DONE)) == "24"
    assert ids(node.fetch(Note, "date > ? ORDER BY date DESC", date(2026, 3, 1))) == "54"
    assert ids(node.fetch(Note, "token IN ?", {UUID(int=1), UUID(int=4)})) == "14"
    assert ids(node.fetch(Note, "owner = ? AND owner = ?", ada, ada.ref)) == "135"
    assert node.drop_index(Note, "status")


def test_paging_takes_an_instance_or_a_cursor(node):
    query = "ORDER BY date DESC LIMIT 2"
    first = node.fetch(Note, query)
    assert ids(node.fetch(Note, query, after=first[-1])) == "32"
    assert ids(node.fetch(Note, query, after=first.cursor)) == "32"
    for wrong in (Note(title="a"), node.get(User, "ada")):
        with pytest.raises(QueryError, match="after"):
            node.fetch(Note, query, after=wrong)


def test_live_queries_and_snapshots_give_instances(node):
    heard = []
    with node.snapshot() as snapshot, node.live(Note, "status = ?", Status.DONE) as live:
        live.subscribe(heard.append)
        with node.begin() as tx:
            tx.edit(Note, "1").status = Status.DONE
            tx.delete(Note, "2")
        assert ids(live.items) == "14"
        assert live.wait_delivered(DEADLINE)
        assert [(ids(c.added), ids(c.removed)) for c in heard] == [("1", "2")]
        assert snapshot.get(Note, "1").status is Status.OPEN
        assert ids(snapshot.fetch(Note, "status = ?", Status.DONE)) == "24"


@pytest.mark.parametrize("wrong", [int, Model])
def test_a_class_that_is_no_model_is_refused(open_node, wrong):
    node = open_node()
    for call in (node.get, node.fetch, node.live, node.begin().edit):
        with pytest.raises(ValidationError, match="subclass of Model"):
            call(wrong, "x")


@pytest.mark.parametrize("run", [trio.run, lambda main: asyncio.run(main())])
def test_fetch_and_live_can_be_awaited(node, run):
    async def main():
        page = await node.fetch_async(Note, "status = ?", Status.OPEN, after=node.get(Note, "1"))
        async with await node.live_async("notes", "status = ?", "done") as live:
            return ids(page), [entity["title"] for entity in live.items]

    assert run(main) == ("35", ["t2", "t4"])


def test_cancelling_live_async_leaves_no_query_open():
    opened, release = [], threading.Event()

    class Slow(Node):
        def live(self, *arguments):
            opened.append(super().live(*arguments))
            release.wait(DEADLINE)
            return opened[0]

    async def main():
        task = asyncio.create_task(node.live_async(Note))
        await asyncio.to_thread(eventually, lambda: opened)
        task.cancel()
        await asyncio.wait([task])
        release.set()

    with Slow() as node:
        add(node, "n", Note(title="a"))
        asyncio.run(main())  # It waits for its worker threads.
        with pytest.raises(ClosedError):
            opened[0].subscribe(print)
