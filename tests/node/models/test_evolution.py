from typing import Annotated

import pytest

from anabranch import Model, Text, ValidationError
from tests.helpers import assert_converged, create
from tests.node.models.declared import Note, Status, add


class OldNote(Model, collection="notes"):
    title: str


def test_an_older_model_keeps_and_forwards_what_it_does_not_know(new_node):
    new, old, third = new_node(), new_node(), new_node()
    add(new, "n", Note(title="a", body="text", status=Status.DONE))
    new.sync_with(old)
    with old.begin() as tx:
        tx.edit(OldNote, "n").title = "b"
    old.sync_with(third)
    assert dict(third.get("notes", "n")) == {**new.get("notes", "n"), "title": "b"}


def test_a_missing_field_reads_as_its_default_and_is_not_written(new_node):
    node = new_node()
    add(node, "n", OldNote(title="a"))
    with node.begin() as tx:
        for note in (node.get(Note, "n"), tx.edit(Note, "n")):
            assert (note.body, note.stars, note.tags, note.status) == ("", 0, [], None)
        assert str(note.edit_text("body")) == ""
    assert tx.events == []
    with node.begin() as tx:
        tx.edit(Note, "n").tags.append("x")
    assert dict(node.get("notes", "n")) == {"title": "a", "tags": ["x"]}


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("title", {}),
        ("title", {"title": 5}),
        ("status", {"title": "a", "status": "archived"}),
        ("status", {"title": "a", "status": ["open"]}),
        ("date", {"title": "a", "date": "soon"}),
        ("token", {"title": "a", "token": 7}),
        ("log", {"title": "a", "log": {"2026-01-01": ["open", "archived"]}}),
        ("body", {"title": "a", "body": 5}),
    ],
)
def test_data_that_does_not_fit_fails_only_the_read_of_that_field(open_node, name, fields):
    node = open_node()
    with node.live(Note) as live:
        create(node, "n", fields)
        with node.begin() as tx:
            for note in (*node.fetch(Note), *live.items, tx.edit(Note, "n")):
                with pytest.raises(ValidationError, match=f"'{name}' of Note in 'notes/n'"):
                    getattr(note, name)
                assert f"{name}=<unreadable>" in repr(note)
            note.stars += 1
    assert dict(node.get("notes", "n")) == {**fields, "stars": 1}
    with node.begin() as tx:
        setattr(tx.edit(Note, "n"), name, getattr(Note(title="a"), name))
    assert "unreadable" not in repr(node.get(Note, "n"))


def test_reading_a_list_does_not_rewrite_its_spelling(open_node):
    node = open_node()
    create(node, "n", {"title": "a", "log": {"20260102": []}})
    with node.begin() as tx:
        assert len(tx.edit(Note, "n").log) == 1
    assert tx.events == []


def test_plain_values_become_texts_and_counters_on_their_first_edit(new_node):
    node, other = new_node(), new_node()
    create(node, "n", {"title": "a", "body": "b", "stars": 5})
    for step in (1, 2):
        node.sync_with(other)
        for each in (node, other)[:step]:
            with each.begin() as tx:
                note = tx.edit(Note, "n")
                note.stars += 1
                note.body += "!"
    node.sync_with(other)
    assert (node.get(Note, "n").body, node.get(Note, "n").stars) == ("b!!!", 8)


def test_two_peers_that_upgrade_one_text_keep_it_once(new_node):
    node, other = new_node(), new_node()
    other.apply(create(node, "n", {"title": "a", "body": "middle"}))
    with node.begin() as tx:
        tx.edit(Note, "n").body = "start middle"
    with other.begin() as tx:
        tx.edit(Note, "n").edit_text("body").append(" end")
    node.sync_with(other)
    assert_converged(node, other)
    assert node.get(Note, "n").body == "start middle end"


def test_a_splice_starts_from_the_default_and_a_refused_one_writes_nothing(open_node):
    class Letter(Model, collection="notes"):
        body: Annotated[str, Text] = "Dear "

    node = open_node()
    create(node, "n")
    with node.begin() as tx, pytest.raises(ValidationError, match="field 'body'"):
        tx.edit(Letter, "n").edit_text("body").insert(99, "x")
    assert tx.events == []
    with node.begin() as tx:
        tx.edit(Letter, "n").edit_text("body").append("Ada")
    assert node.get("notes", "n")["body"] == "Dear Ada"
