import copy
import pickle
import re
from dataclasses import field
from datetime import date, datetime
from enum import Enum, Flag
from typing import Annotated, Literal, NewType, Optional
from uuid import UUID

import pytest

from anabranch import Counter, Model, Ref, RefTo, Text, ValidationError
from tests.node.models.declared import Note, Status, User, add


def model_with(hint, name="x", **body):
    return type("Thing", (Model,), {"__annotations__": {name: hint}, **body}, collection="things")


class Rights(Flag):
    READ = 1
    WRITE = 2


@pytest.mark.parametrize(
    ("hint", "value", "stored"),
    [
        (Rights, Rights.READ | Rights.WRITE, 3),
        (date, date(987, 6, 5), "0987-06-05"),
        (UUID, UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (NewType("Key", bytes), b"k", b"k"),
        (Literal[Status.OPEN, 1], Status.OPEN, "open"),
        (float | int, 3, 3),
        (list[Status | int | None], [Status.DONE, 2, None], ["done", 2, None]),
        (dict[Status, list[date]], {Status.OPEN: [date(2026, 1, 2)]}, {"open": ["2026-01-02"]}),
        (dict, {"a": [1]}, {"a": [1]}),
        (Annotated[str, "a remark"], "a", "a"),
        (Annotated[str, Text] | None, None, None),
        (Annotated[str | None, Text], "a", "a"),
    ],
)
def test_values_are_stored_plainly_and_come_back_as_they_were(open_node, hint, value, stored):
    node, thing = open_node(), model_with(hint)
    add(node, "t", thing(x=value))
    assert repr(node.get("things", "t")["x"]) == repr(stored)
    assert repr(node.get(thing, "t").x) == repr(value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("title", 5),
        ("title", None),
        ("body", b"x"),
        ("stars", True),
        ("stars", 1.5),
        ("stars", 2**63),
        ("score", 10**400),
        ("status", "open"),
        ("tags", "ab"),
        ("tags", [1]),
        ("log", {"2026-01-01": []}),
        ("size", "xl"),
        ("date", datetime(2026, 1, 1)),
        ("seen", datetime(2026, 1, 1)),
        ("token", "0" * 32),
        ("extra", object()),
        ("owner", Ref("notes", "n")),
        ("owner", "u"),
        ("titel", "x"),
    ],
)
def test_a_wrong_value_is_refused_with_the_name_of_the_field(open_node, name, value):
    node = open_node()
    add(node, "n", Note(title="a"))
    with pytest.raises(ValidationError, match=f"field '{name}'"):
        Note(**{"title": "a", name: value})
    with node.begin() as tx:
        for note in (tx.edit(Note, "n"), Note(title="a")):
            with pytest.raises(ValidationError, match=f"field '{name}'"):
                setattr(note, name, value)
    assert tx.events == []


@pytest.mark.parametrize(
    ("declare", "advice"),
    [
        (lambda: model_with(Text), "Annotated[str, Text]"),
        (lambda: model_with(Annotated[str, Counter]), "Annotated[int, Counter]"),
        (lambda: model_with(list[Annotated[str, Text]]), "whole field"),
        (lambda: model_with(User), "RefTo[User]"),
        (lambda: model_with(set[int]), "cannot be stored"),
        (lambda: model_with(dict[int, str]), "stored as strings"),
        (lambda: model_with(str, "id"), "reserved"),
        (lambda: model_with(int, x="a"), "expected int"),
        (lambda: model_with("Nowhere")(), "'Nowhere' is not defined"),
        (lambda: type("Base", (Model,), {})(), "has no collection"),
        (lambda: Note(), "field 'title' of Note: it has no default"),
        (lambda: Note(title="a", id="n"), "tx.create(instance, id=...)"),
        (lambda: Note(title="a").id, "not stored"),
    ],
)
def test_a_mistake_says_what_to_do(declare, advice):
    with pytest.raises(ValidationError, match=re.escape(advice)):
        declare()


def test_local_models_may_name_themselves_and_later_local_classes(open_node):
    class Task(Model, collection="tasks"):
        level: "Level"
        after: Optional["RefTo[Task]"] = None

    class Level(Enum):
        LOW = 1

    node = open_node()
    add(node, "t", Task(level=Level.LOW, after=RefTo(Task, "t")))
    task = node.get(Task, "t")
    assert (task.level, task.after) == (Level.LOW, task.ref)


def test_fields_defaults_and_the_collection_are_inherited(open_node):
    class Tagged(Model):
        tags: list[str] = ["new"]  # noqa: RUF012
        rank: int = field(default=1)

    class Card(Tagged, collection="cards"):
        text: str
        rank = 2

        @property
        def loud(self):
            return self.text.upper()

        @loud.setter
        def loud(self, value):
            self.text = value.lower()

    class Special(Card):
        pass

    Special(text="a").tags.append("not shared")
    node = open_node()
    with node.begin() as tx:
        tx.create(Special(text="a"), id="c").loud = "B"
    assert dict(node.get("cards", "c")) == {"text": "b", "tags": ["new"], "rank": 2}
    assert node.get(Card, "c").loud == "B"


def test_instances_compare_copy_and_pickle(open_node):
    node, unsaved = open_node(), User(name="Ada")
    twin = copy.copy(unsaved)
    assert twin == unsaved
    twin.name = "Bo"
    assert (unsaved.name, repr(twin)) == ("Ada", "User(name='Bo')")
    add(node, "a", unsaved)
    add(node, "b", unsaved)
    ada = node.get(User, "a")
    assert ada == node.get(User, "a") == pickle.loads(pickle.dumps(ada)) != node.get(User, "b")
    assert repr(ada) == "User(id='a', name='Ada')"
