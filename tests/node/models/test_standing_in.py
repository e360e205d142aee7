"""A model stands for its collection, and a stored instance for its id or its version."""

import io

import pytest

from anabranch import Clock, NotFoundError, Ref, RefTo, ValidationError
from tests.helpers import update

from .declared import Note, User, add


@pytest.fixture
def node(new_node):
    node = new_node()
    add(node, "n", Note(title="a"))
    return node


@pytest.mark.parametrize(
    "named",
    [
        lambda node: node.get(Note, "n"),
        lambda node: node.get("notes", "n"),
        lambda _: Ref(Note, "n"),
    ],
)
def test_an_entity_stands_for_its_id(node, named):
    note = named(node)
    assert Ref(Note, note) == RefTo(Note, note) == Ref("notes", "n")
    draft = node.draft()
    draft.delete(Note, note)
    draft.discard(Note, note)
    with node.snapshot() as snapshot:
        assert node.get(Note, note) == snapshot.get(Note, note) == draft.get(Note, note)
    [event] = node.history(Note, note)
    assert (node.revision(Note, note), node.conflicts(Note, note)) == (1, [])
    node.transact(lambda tx: tx.delete(Note, note))
    node.revert(Note, note, event)
    assert node.transact(lambda tx: tx.edit(Note, note).title) == "a"
    with pytest.raises(ValidationError, match="not in 'users'"):
        node.get(User, note)


def test_an_instance_that_is_not_stored_names_nothing(node):
    with pytest.raises(ValidationError, match="not stored"):
        node.get(Note, Note(title="a"))


def test_a_query_without_a_model_takes_an_instance(node):
    note = node.get(Note, "n")
    add(node, "o", Note(title="b", parent=note.ref))
    assert [e.id for e in node.fetch("notes", "parent = ?", note)] == ["o"]
    assert [e.id for e in node.fetch("notes", after=note)] == ["o"]


def test_records_go_in_and_out_by_model(node):
    assert node.import_records(User, io.StringIO('{"name": "Ada"}')).created == 1
    assert node.export_records(User, io.StringIO()) == 1


def test_a_tree_takes_instances(node):
    tree, top = node.tree(Note), node.get(Note, "n")
    last = node.get(Note, tree.append(top, Note(title="last")))
    first = node.get(Note, tree.insert(top, Note(title="first"), before=last))
    assert [item["title"] for item in tree.children(top)] == ["first", "last"]
    tree.move(first, top, after=last)
    tree.move(last, first)
    assert (tree.parent(last).id, len(tree.ancestors(last))) == (first.id, 2)
    assert [depth for depth, _ in tree.walk(top)] == [0, 1, 2]
    with pytest.raises(ValidationError, match="does not belong"):
        tree.append(top, User())
    assert tree.delete(first) == [first.id, last.id]


@pytest.mark.parametrize("drafted", [False, True])
def test_an_instance_has_the_committed_head_after_the_commit(node, drafted):
    before = node.get(Note, "n")
    writer = node.draft() if drafted else node.begin()
    created, edited = writer.create(Note(title="new"), id="m"), writer.edit(Note, "n")
    edited.title = "b"
    assert edited.head == before.head
    with pytest.raises(ValidationError, match="not committed"):
        _ = created.head
    writer.save() if drafted else writer.commit()
    for note in (created, edited):
        stored = node.get(Note, note)
        assert (note.head, note.revision) == (stored.head, stored.revision)
        for version in (note, note.head, stored):
            update(node, note.id, {"title": "oops"})
            node.revert(Note, note, version)
            assert node.get(Note, note) == stored


def test_a_creation_that_was_rolled_back_has_no_head(node):
    node.transact(lambda tx: tx.delete(Note, "n"))
    tx = node.begin()
    note = tx.create(Note(title="again"), id="n")
    tx.rollback()
    for name in ("head", "revision"):
        with pytest.raises(ValidationError, match="not committed"):
            getattr(note, name)


def test_a_deleted_instance_keeps_the_head_that_brings_it_back(node):
    with node.begin() as tx:
        note = tx.edit(Note, "n")
        tx.delete(Note, note)
    node.revert(Note, "n", note.head)
    assert node.get(Note, "n").title == "a"


def test_an_empty_or_foreign_version_deletes_nothing(node):
    draft = node.draft()
    edit = draft.create("notes", id="m")
    unsaved = draft.get(Note, "m")
    draft.save()
    for version in (unsaved, unsaved.head, edit, [], node.get(Note, "n")):
        with pytest.raises(ValidationError, match="version"):
            node.revert(Note, "m", version)
    with pytest.raises(NotFoundError):
        node.revert(Note, "m", node.get(Note, "n").head)
    assert node.get(Note, "m")
    node.revert(Note, "m", Clock())
    assert node.get(Note, "m") is None
