import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from anabranch import (
    AlreadyExistsError,
    ClosedError,
    ConflictError,
    Node,
    NotFoundError,
    Ref,
    ValidationError,
)
from anabranch.node.storage.sqlite import reader as sqlite_reader
from tests.helpers import assert_converged, create, update

from .oracle import shown


def outline(node, tx=None):
    """The tree as text: a dot for each level before each id."""
    return " ".join("." * depth + entity.id for depth, entity in node.tree("notes").walk(tx=tx))


def grow(node, text):
    path = [None]
    for item in text.split():
        del path[item.count(".") + 1 :]
        path.append(node.tree("notes").append(path[-1], id=item.lstrip(".")))
    return node.tree("notes")


def ids(entities):
    return [entity.id for entity in entities]


def stored_places(node):
    places = {entity.id: entity["place"] for entity in node.fetch("notes")}
    return {id: (p["parent"], p["position"], p["move"]) for id, p in places.items()}


@pytest.fixture
def pair(new_node):
    a, b = new_node(), new_node()
    grow(a, "r .a ..x .b .c")
    a.sync_with(b)
    return a, b


def test_operations_and_reads(new_node):
    node = new_node()
    tree = grow(node, "r .a ..x .b s")
    tree.insert("r", id="first", index=0)
    tree.insert("r", id="penult", index=-1)
    tree.insert("r", id="mid", after="a")
    tree.insert(None, id="top", before="r")
    assert outline(node) == "top r .first .a ..x .mid .penult .b s"
    tree.move("first", "r", index=1)
    tree.move("a", "s")
    assert ids(tree.children("r")) == ["first", "mid", "penult", "b"]
    assert ids(tree.ancestors("x")) == ["a", "s"]
    assert (tree.parent("x").id, tree.parent("s")) == ("a", None)
    assert [(depth, entity.id) for depth, entity in tree.walk("a")] == [(0, "a"), (1, "x")]
    assert tree.delete("s") == ["s", "a", "x"]
    assert ids(tree.roots()) == ["top", "r"]
    assert node.get("notes", "x") is None
    new = tree.append("b", {"title": "t"})
    assert tree.children("b")[0]["title"] == node.get("notes", new)["title"] == "t"


def test_a_refused_operation_leaves_its_transaction_as_it_was(new_node):
    node = new_node()
    tree = grow(node, "r .a ..x .b")
    with node.begin() as tx:
        for error, operation in [
            (ValidationError, lambda: tree.move("r", "x", tx=tx)),
            (ValidationError, lambda: tree.move("a", "a", tx=tx)),
            (ValidationError, lambda: tree.move("a", "r", before="x", tx=tx)),
            (ValidationError, lambda: tree.insert("r", index=0, after="a", tx=tx)),
            (ValidationError, lambda: tree.insert("r", index="0", tx=tx)),
            (ValidationError, lambda: tree.append("r", {"bad": object()}, tx=tx)),
            (ValidationError, lambda: tree.append("r", {"place": 1}, tx=tx)),
            (ValidationError, lambda: tree.delete(None, tx=tx)),
            (ValidationError, lambda: tree.children([], tx=tx)),
            (AlreadyExistsError, lambda: tree.append("r", id="x", tx=tx)),
            (NotFoundError, lambda: tree.append("nobody", tx=tx)),
            (NotFoundError, lambda: tree.move("nobody", "r", tx=tx)),
            (NotFoundError, lambda: tree.delete("nobody", tx=tx)),
            (NotFoundError, lambda: tree.children("nobody", tx=tx)),
        ]:
            with pytest.raises(error):
                operation()
    assert tx.events == []
    with pytest.raises(ClosedError):
        tree.roots(tx=tx)


def test_a_transaction_sees_its_own_operations_and_nobody_else_does(new_node):
    node = new_node()
    tree = grow(node, "r .a .b")
    first, second = node.begin(), node.begin()
    tree.append("a", {"n": 1}, id="x", tx=first)
    tree.delete("b", tx=second)
    tree.move("b", "x", tx=first)
    first.edit("notes", "x")["n"] = 2
    assert tree.parent("b", tx=first)["n"] == 2
    tree.append("r", id="c")
    assert outline(node, first) == "r .a ..x ...b .c"
    assert outline(node, second) == "r .a .c"
    first.delete("notes", "b")
    assert outline(node, first) == "r .a ..x .c"
    assert outline(node) == "r .a .b .c"
    first.commit()
    second.rollback()
    assert outline(node) == "r .a ..x .c"


def test_a_cycle_lifts_one_of_the_moved_entities_and_it_stays_there(pair):
    a, b = pair
    a.tree("notes").move("b", "x")
    b.tree("notes").move("a", "b")
    a.sync_with(b)
    assert [(d, e.id) for d, e in a.tree("notes").walk("b")] == [(0, "b"), (1, "a"), (2, "x")]
    assert outline(a) == outline(b)
    a.tree("notes").move("a", "c")
    assert a.tree("notes").parent("b") is None


def test_children_of_a_parent_that_was_deleted_elsewhere_become_roots(pair):
    a, b = pair
    a.tree("notes").delete("a")
    b.tree("notes").append("x", id="y")
    b.tree("notes").append("y", id="z")
    a.sync_with(b)
    assert outline(a) == outline(b)
    assert ids(a.tree("notes").ancestors("z")) == ["y"]
    a.tree("notes").append("r", id="x")
    assert ids(a.tree("notes").ancestors("z")) == ["y"]


def test_a_peers_change_during_a_transaction_never_fails_it(pair):
    a, b = pair
    tree = a.tree("notes")
    with a.begin() as tx:
        tree.move("b", "x", tx=tx)
        tree.delete("c", tx=tx)
        tree.append("r", id="new", tx=tx)
        b.tree("notes").move("a", "b")
        b.tree("notes").append("c", id="late")
        b.tree("notes").move("b", None)
        b.tree("notes").move("c", None)
        b.tree("notes").delete("r")
        a.sync_with(b)
    a.sync_with(b)
    assert outline(a) == outline(b)
    assert {"late", "new"} <= set(ids(tree.roots()))


def test_an_id_that_a_peer_uses_again_is_not_taken_for_a_local_change(pair):
    a, b = pair
    a.tree("notes").delete("x")
    a.sync_with(b)
    with a.begin() as tx:
        a.tree("notes").delete("c", tx=tx)
        b.tree("notes").append("c", id="x")
        a.sync_with(b)
    assert a.tree("notes").parent("x") is None


@pytest.mark.parametrize(
    ("slow", "quick"),
    [
        (lambda t, tx: t.move("a", "b", tx=tx), lambda t: t.move("b", "x")),
        (lambda t, tx: t.append("x", tx=tx), lambda t: t.delete("a")),
        (lambda t, tx: t.delete("a", tx=tx), lambda t: t.append("x")),
        (lambda t, tx: t.delete("a", tx=tx), lambda t: t.move("b", "x")),
    ],
)
def test_two_local_transactions_cannot_damage_the_tree_together(open_node, tmp_path, slow, quick):
    node, other = [open_node(tmp_path / "shared.db", durability="normal") for _ in range(2)]
    tree = grow(node, "r .a ..x .b")
    with pytest.raises(ConflictError), node.begin() as tx:
        slow(tree, tx)
        quick(other.tree("notes"))
    assert outline(node) == outline(other)
    assert ids(tree.roots()) == ["r"]


def test_plain_edits_cannot_damage_the_tree(new_node):
    node = new_node()
    grow(node, "r .a")
    with pytest.raises(ValidationError, match=r"Tree\.delete"), node.begin() as tx:
        tx.delete("notes", "r")
    with pytest.raises(ValidationError, match="cycle"):
        update(node, "r", {"place": {"parent": "a"}})


@pytest.mark.parametrize(
    "place", [None, 7, {"parent": 1, "position": "x"}, {"position": [-(2**63)]}, {"position": [5]}]
)
def test_there_is_room_between_equal_or_malformed_places(new_node, place):
    node = new_node()
    for id in "abc":
        create(node, id, {"place": place})
    node.tree("notes").insert(None, id="z", after="a")
    node.tree("notes").insert(None, id="y", index=0)
    assert outline(node) == "y a z b c"


def test_threads_keep_one_valid_tree(new_node):
    node = new_node()
    tree = grow(node, "r .0 .1 .2 .3 .4 .5")

    def work(seed):
        chance = random.Random(seed)
        for _ in range(100):
            id, parent = map(str, chance.sample(range(6), 2))
            with suppress(NotFoundError, ValidationError):
                chance.choice([tree.move, tree.move, lambda i, p: tree.append(p, id=i)])(id, parent)
                tree.append("r", id=chance.choice(tree.delete(id)))
            assert [entity.id for depth, entity in tree.walk() if not depth] == ["r"]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))


def test_a_deep_tree_needs_no_recursion():
    node = Node()
    tree, parent = node.tree("notes"), None
    with node.begin() as tx:
        for n in range(3000):
            parent = tree.append(parent, id=str(n), tx=tx)
    tree.move(tree.append(None), parent)
    assert len(tree.ancestors(parent)) == 2999
    assert tree.walk()[-1][0] == 3000
    assert len(tree.delete("0")) == 3001


def test_the_collection_is_scanned_once(open_node, tmp_path, monkeypatch):
    node = open_node(tmp_path / "tree.db", durability="normal")
    tree = grow(node, "r .a " + " ".join(f".{n}" for n in range(200)))
    tree.roots()
    read, record_of = [], sqlite_reader.record_of
    monkeypatch.setattr(sqlite_reader, "record_of", lambda row: read.append(row) or record_of(row))
    tree.append("r")
    tree.append("a", id="x")
    assert ids(tree.children("a")) == ["x"]
    assert 0 < len(read) < 20


def random_operation(chance, tree, tx, name):
    """Do something, and check it against the same thing done to plain lists."""
    lists, path = {None: []}, [None]
    for depth, entity in tree.walk(tx=tx):
        del path[depth + 1 :]
        lists[path[-1]].append(entity.id)
        lists[entity.id] = []
        path.append(entity.id)

    def flat(parent, depth=0):
        return [x for id in lists[parent] for x in [(depth, id), *flat(id, depth + 1)]]

    id, parent = chance.choice(list(lists)), chance.choice(list(lists))
    index = chance.randint(-3, 3)
    if id is None or (chance.random() < 0.15 and name not in lists):
        if name not in lists:
            lists[parent].insert(index, tree.insert(parent, id=name, index=index, tx=tx))
            lists[name] = []
    elif parent in [id, *[below for _, below in flat(id)]]:
        with pytest.raises(ValidationError, match="cycle"):
            tree.move(id, parent, tx=tx)
    else:
        next(siblings for siblings in lists.values() if id in siblings).remove(id)
        if chance.random() < 0.15:
            tree.delete(id, tx=tx)
        else:
            tree.move(id, parent, index=index, tx=tx)
            lists[parent].insert(index, id)
    assert [(depth, entity.id) for depth, entity in tree.walk(tx=tx)] == flat(None)


@pytest.mark.parametrize("seed", range(25))
def test_replicas_converge_and_each_operation_does_what_its_caller_sees(seed):
    chance = random.Random(seed)
    nodes = [Node(entropy=chance.randbytes, clock=lambda: 0) for _ in range(3)]
    grow(nodes[0], "0 1 2 3 4 5")
    for other in nodes[1:]:
        other.sync_with(nodes[0])
    for _ in range(60):
        node, other = chance.sample(nodes, 2)
        with node.begin() as tx:
            for _ in range(chance.randint(1, 3)):
                random_operation(chance, node.tree("notes"), tx, str(chance.randrange(10)))
            if chance.random() < 0.15:
                node.sync_with(other)
        if chance.random() < 0.2:
            node.sync_with(other)
        walk = [(depth, entity.id) for depth, entity in node.tree("notes").walk()]
        assert walk == shown(stored_places(node))
    for other in nodes[1:] * 2:
        other.sync_with(nodes[0])
    assert_converged(*nodes)
    assert len({outline(node) for node in nodes}) == 1


def test_a_lost_race_has_the_broken_rule_as_its_cause(open_node):
    node = open_node()
    tree = grow(node, "r .a .b")
    with pytest.raises(ConflictError) as caught, node.begin() as tx:
        tree.move("a", "b", tx=tx)
        tree.move("b", "a")
    assert "would form a cycle" in str(caught.value.__cause__)


def test_rules_are_checked_before_a_tree_that_was_declared_earlier(open_node):
    node = open_node()
    node.tree("notes")
    node.require_reference("notes", "owner")
    with pytest.raises(ValidationError, match="field 'owner'"), node.begin() as tx:
        tx.create("notes", {"place": {"parent": "gone"}, "owner": Ref("users", "gone")})
