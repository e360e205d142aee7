"""Whatever follows changes hears of discards and evictions, whichever process makes them."""

from functools import partial

import pytest

from anabranch import Counter, NotFoundError, ReadOnly, Ref, Text, ValidationError
from tests.helpers import DEADLINE, assert_converged, create, eventually, update
from tests.node.derived.counting import counted, delete
from tests.releases.process import Process

_REMOVE = """
with node.connect(url) as link:
    removed = link.evict("notes", DEADLINE) if evicts else link.discard_refused(DEADLINE)
assert removed
"""


@pytest.fixture
def location(tmp_path):
    return tmp_path / "node.db"


@pytest.fixture(scope="module")
def process():
    with Process() as process:
        yield process


@pytest.fixture
def hub(open_node):
    return open_node()


@pytest.fixture(params=["discard", "eviction"])
def removal(request):
    return request.param


@pytest.fixture(params=["here", "in another process"])
def where(request):
    return request.param


@pytest.fixture
def node(open_node, location, removal):
    return open_node(location, ephemeral=removal == "eviction", durability="normal")


@pytest.fixture
def remove(node, hub, location, removal, where, process):
    """Discards all that the hub lacks, or evicts all notes."""
    evicts = removal == "eviction"
    values = {"evicts": evicts, "url": hub.serve(policy=None if evicts else ReadOnly()).url}
    if where == "here":
        yield partial(exec, _REMOVE, {"node": node, "DEADLINE": DEADLINE, **values})
    else:
        process.run("node = open_node(location)", location=location)
        yield partial(process.run, _REMOVE, **values)
        process.run("close_nodes()")


discards_only = pytest.mark.parametrize("removal", ["discard"])
# A node does not evict what its own live queries match, or its own drafts edit.
unless_in_use = pytest.mark.parametrize(
    ("removal", "where"),
    [("discard", "here"), ("discard", "in another process"), ("eviction", "in another process")],
)


def ids(entities):
    return [entity.id for entity in entities]


@unless_in_use
def test_a_live_query_reports_what_has_gone(node, remove):
    create(node, "a", {"n": 1})
    live, removed = node.live("notes", "n = 1"), []
    live.subscribe(lambda changes: removed.extend(ids(changes.removed)))
    assert ids(live.items) == ["a"]
    remove()
    assert eventually(lambda: removed) == ["a"]
    assert ids(live.items) == []


@discards_only
def test_a_live_query_takes_back_what_a_discarded_write_removed(node, hub, remove):
    for n, id in enumerate("abc"):
        node.apply(create(hub, id, {"n": n}))
    live = node.live("notes", "ORDER BY n LIMIT 2")
    update(node, "a", {"n": 9})
    delete(node, "b")
    eventually(lambda: ids(live.items) == ["c", "a"])
    remove()
    eventually(lambda: ids(live.items) == ["a", "b"])


def test_a_derived_value_is_computed_again_if_it_read_what_has_gone(node, hub, remove):
    one = counted(lambda db: db.get("notes", "a") is not None)
    many = counted(lambda db: ids(db.fetch("notes", "n = 1")))
    other = counted(lambda db: db.get("other", "a"))
    create(node, "a", {"n": 1})
    assert (one(node), many(node), other(node)) == (True, ["a"], None)
    remove()
    assert (one(node), many(node), other(node)) == (False, [], None)
    assert len(other.runs) == 1


def test_a_tree_loses_what_has_gone(node, remove):
    tree = node.tree("notes")
    tree.append(None, id="a")
    tree.append("a", id="b")
    assert ids(tree.children("a")) == ["b"]
    remove()
    assert list(tree.walk()) == []
    tree.append(None, id="c")
    assert ids(tree.roots()) == ["c"]


@discards_only
def test_a_tree_undoes_a_discarded_move_and_deletion(node, hub, remove):
    for id in "abc":
        hub.tree("notes").append(None, id=id)
    node.sync_with(hub)
    tree = node.tree("notes")
    tree.move("a", "b")
    tree.delete("c")
    assert ids(tree.roots()) == ["b"]
    remove()
    assert (ids(tree.roots()), ids(tree.children("b"))) == (["a", "b", "c"], [])


def test_a_reference_that_has_gone_protects_nothing(node, remove):
    node.require_reference("notes", "owner")
    create(node, "ann", collection="users")
    create(node, "a", {"owner": Ref("users", "ann")})
    with pytest.raises(ValidationError, match="refers to it"):
        node.transact(lambda tx: tx.delete("users", "ann"))
    remove()
    if node.get("users", "ann") is None:
        create(node, "ann", collection="users")
    node.transact(lambda tx: tx.delete("users", "ann"))


@discards_only
def test_a_reference_that_a_discard_brings_back_protects_its_target(node, hub, remove):
    node.require_reference("notes", "owner")
    node.apply(create(hub, "ann") + create(hub, "a", {"owner": Ref("notes", "ann")}))
    update(node, "a", {"owner": None})
    delete(node, "ann")
    remove()
    with pytest.raises(ValidationError, match="refers to it"):
        delete(node, "ann")


@unless_in_use
def test_a_draft_shows_what_is_left_and_keeps_its_own_edits(node, remove):
    listed = counted(lambda db: ids(db.fetch("notes")))
    create(node, "read")
    create(node, "edited", {"n": 1})
    draft = node.draft()
    draft.edit("notes", "edited")["n"] = 2
    assert listed(draft) == ["edited", "read"]
    remove()
    assert (listed(draft), draft.get("notes", "read")) == (["edited"], None)
    with pytest.raises(NotFoundError, match="nothing was saved"):
        draft.save()
    assert draft.get("notes", "edited") == {"n": 2}


@discards_only
def test_a_draft_moves_its_edits_off_a_discarded_write(node, hub, remove):
    node.apply(create(hub, "a", {"n": 1, "stars": Counter(1)}))
    update(node, "a", {"n": 2, "stars": 11})
    shown, draft = counted(lambda db: dict(db.get("notes", "a"))), node.draft()
    draft.edit("notes", "a")["stars"] += 100
    assert shown(draft) == {"n": 2, "stars": 111}
    remove()
    assert shown(draft) == {"n": 1, "stars": 101}
    hub.apply(draft.save())
    assert hub.get("notes", "a") == {"n": 1, "stars": 101}
    assert_converged(node, hub)


@discards_only
def test_a_light_clients_window_is_filled_again(node, hub, remove, open_node):
    node.apply(create(hub, "second", {"n": 2}))
    create(node, "first", {"n": 1})
    client = open_node(ephemeral=True)
    link = client.connect(node.serve().url)
    live = client.live("notes", "ORDER BY n LIMIT 1")
    link.wait_synced(DEADLINE)
    assert (ids(live.items), client.get("notes", "second")) == (["first"], None)
    remove()
    eventually(lambda: client.get("notes", "second"))


def test_an_event_waits_again_for_a_parent_that_has_gone(node, remove, open_node, location):
    left, right = open_node(), open_node()
    right.apply(root := create(left, "a"))
    ours, theirs = update(left, "a", {"left": 1}), update(right, "a", {"right": 1})
    left.apply(theirs)
    assert node.apply(update(left, "a", {"merged": 1})).waiting == 1
    node.apply(root + ours)
    remove()
    neighbour = open_node(location)
    neighbour.apply(root + theirs)
    assert (node.get("notes", "a"), node.apply([]).waiting) == ({"right": 1}, 1)
    neighbour.apply(ours)
    eventually(lambda: "merged" in node.get("notes", "a"))
    assert_converged(node, left)


@discards_only
def test_a_light_client_drops_what_its_hub_has_discarded(node, hub, open_node, remove):
    node.apply(create(hub, "edited", {"n": 1}))
    update(node, "edited", {"n": 2})
    create(node, "created", {"n": 3})
    light = open_node(ephemeral=True)
    link, live = light.connect(node.serve().url), light.live("notes")
    assert [dict(entity) for entity in live.items] == [{"n": 3}, {"n": 2}]
    remove()
    assert eventually(lambda: [dict(entity) for entity in live.items] == [{"n": 1}])
    link.wait_synced(DEADLINE)
    assert light.get("notes", "created") is None


@discards_only
def test_a_draft_that_edits_discarded_text_says_so_and_keeps_its_edit(node, hub, remove):
    node.apply(create(hub, "a", {"body": Text("one")}))
    node.transact(lambda tx: tx.edit("notes", "a").text("body").append(" refused"))
    draft = node.draft()
    draft.edit("notes", "a").text("body").append(" draft")
    remove()
    with pytest.raises(NotFoundError, match="lost text by a discard"):
        draft.save()
    assert draft.get("notes", "a")["body"].endswith(" draft")
    assert node.get("notes", "a")["body"] == "one"
