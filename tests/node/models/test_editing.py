from datetime import date

import pytest

from anabranch import ClosedError, NotFoundError, Ref, RefTo, ValidationError
from tests.helpers import assert_converged
from tests.node.models.declared import Note, Status, User, add

DAY = date(2026, 1, 2)


@pytest.fixture
def node(new_node):
    node = new_node()
    add(node, "n", Note(title="a", body="one two", tags=["x"], log={DAY: [Status.OPEN]}))
    return node


def test_concurrent_texts_and_increments_merge(node, new_node):
    other = new_node()
    node.sync_with(other)
    with node.begin() as tx:
        note = tx.edit(Note, "n")
        note.body = "zero one two"
        note.stars += 1
    with other.begin() as tx:
        note = tx.get(Note, "n")
        note.edit_text("body").append(" three")
        note.stars += 2
        assert (note.body, note.stars) == ("one two three", 2)
    node.sync_with(other)
    assert_converged(node, other)
    assert (node.get(Note, "n").body, node.get(Note, "n").stars) == ("zero one two three", 3)


def test_assigning_a_long_text_sends_only_the_difference(node):
    add(node, "long", Note(title="a", body="word " * 10_000))
    with node.begin() as tx:
        tx.edit(Note, "long").body += "!"
    assert len(bytes(tx.events[0])) < 300


def test_lists_and_dicts_can_be_changed_in_place(node):
    with node.begin() as tx:
        note = tx.edit(Note, "n")
        tags = note.tags
        note.tags += ["y"]
        tx.edit(Note, "n").tags.append("z")
        tags.remove("x")
        note.log[DAY].append(Status.DONE)
    stored = node.get("notes", "n")
    assert (stored["tags"], stored["log"]) == (["y", "z"], {"2026-01-02": ["open", "done"]})


@pytest.mark.parametrize(
    "replace",
    [
        lambda tx: setattr(tx.edit(Note, "n"), "tags", ["new"]),
        lambda tx: tx.edit("notes", "n").update(tags=["new"]),
        lambda tx: (tx.delete(Note, "n"), tx.create(Note(title="b", tags=["new"]), id="n")),
    ],
)
def test_a_list_that_was_replaced_no_longer_counts(node, replace):
    with node.begin() as tx:
        old = tx.edit(Note, "n").tags
        replace(tx)
        old.append("stale")
    assert node.get(Note, "n").tags == ["new"]


def test_a_wrong_item_put_in_place_fails_the_whole_commit(node):
    before = node.digest()
    with pytest.raises(ValidationError, match="field 'tags'"), node.begin() as tx:
        tx.edit(Note, "n").title = "b"
        tx.edit(Note, "n").tags.append(1)
    assert node.digest() == before


def test_misuse_of_a_transaction_is_refused(node):
    with node.begin() as tx:
        note = tx.edit(Note, "n")
        assert tx.get(Note, "none") is None
        with pytest.raises(NotFoundError):
            tx.edit(Note, "none")
        with pytest.raises(ValidationError, match="no text"):
            note.edit_text("title")
        with pytest.raises(ValidationError, match="pass an instance"):
            tx.create(Note, {"title": "a"})
        with pytest.raises(ValidationError, match="id="):
            tx.create(Note(title="a"), "m")
    with pytest.raises(ClosedError):
        note.title = "late"


@pytest.mark.parametrize(
    "link", [lambda ref: {"owner": ref}, lambda ref: {"roles": {"editors": [ref]}}]
)
def test_references_must_exist_and_keep_their_targets(node, link):
    with pytest.raises(ValidationError, match="does not exist"):
        add(node, "m", Note(title="a", **link(RefTo(User, "ada"))))
    with node.begin() as tx:
        tx.create(Note(title="a", **link(tx.create(User(), id="ada").ref)), id="m")
    with pytest.raises(ValidationError, match="refers to it"), node.begin() as tx:
        tx.delete(User, "ada")
    with node.begin() as tx:
        tx.delete(Note, "m")
        tx.delete(User, "ada")
    assert node.fetch(User) == []


def test_the_applications_own_reference_rule_stands(new_node):
    node = new_node()
    node.require_reference("notes", "owner", on_delete="allow")
    add(node, "ada", User())
    add(node, "n", Note(title="a", owner=RefTo(User, "ada")))
    with node.begin() as tx:
        tx.delete(User, "ada")
    assert node.get(Note, "n").owner == Ref("users", "ada")
