"""A subclass of a built-in type, of a marker or of `Ref` counts as its plain value."""

from enum import Enum, IntEnum, StrEnum

import pytest

from anabranch import Counter, Model, Ref, Text, ValidationError
from tests.helpers import assert_converged, create, update
from tests.node.models.declared import Note


class Loud(str):
    def __str__(self):
        return self.upper()


class Number(int):
    def __int__(self):
        return -1


class Body(Text):
    pass


class Votes(Counter):
    pass


class Pointer(Ref):
    pass


@pytest.fixture(params=["subclass", "StrEnum", "str and Enum"])
def string(request):
    return {
        "subclass": Loud,
        "StrEnum": lambda value: StrEnum("Kind", {"A": value}).A,
        "str and Enum": lambda value: Enum("Kind", {"A": value}, type=str).A,
    }[request.param]


@pytest.fixture(params=["subclass", "IntEnum"])
def integer(request):
    return Number if request.param == "subclass" else lambda n: IntEnum("Kind", {"A": n}).A


@pytest.mark.parametrize("drafted", [False, True])
def test_assignment_keeps_a_text_and_a_counter(open_node, string, integer, drafted):
    a, b = open_node(), open_node()
    b.apply(create(a, "n", {"body": Body(string("middle")), "stars": Votes(integer(1))}))
    writer = a.draft() if drafted else a.begin()
    edit = writer.edit("notes", "n")
    edit.update(body=string("start middle"), stars=integer(3))
    edit.text(string("body")).splice(integer(0), integer(1), string("S"))
    edit.increment(string("stars"), integer(10))
    edit.increment("new", integer(2))
    assert [type(value) for value in edit.values()] == [str, int, int]
    writer.save() if drafted else writer.commit()
    update(b, "n", {"body": "middle end", "stars": 101})
    a.sync_with(b)
    assert a.get("notes", "n") == {"body": "Start middle end", "stars": 113, "new": 2}
    assert_converged(a, b)


def test_a_bool_is_no_integer(open_node):
    node = open_node()
    create(node, "n", {"stars": Counter(1), "body": Text("a")})
    with node.begin() as tx:
        edit = tx.edit("notes", "n")
        for write in (
            lambda: edit.increment("stars", True),
            lambda: edit.increment("new", True),
            lambda: edit.update(stars=Counter(True)),
            lambda: edit.text("body").insert(True, "x"),
        ):
            with pytest.raises(ValidationError, match="bool"):
                write()
        edit["stars"] = True
    assert node.get("notes", "n")["stars"] is True


def test_names_come_back_as_plain_strings(new_node, string):
    node = new_node()
    notes, id, field = string("notes"), string("n"), string("to")
    create(node, id, {field: 1}, notes)
    [event] = update(node, id, {field: Pointer(notes, id)}, notes)
    entity = node.get(notes, id)
    assert entity["to"] == Ref("notes", "n")
    tree = node.tree(string("items"), string("at"))
    item = tree.append(None, id=id)
    names = [*event.key, *event.operations["lww"], entity.collection, entity.id, *entity, item]
    names += [entity["to"].id, *node.collections(), node.fetch(notes)[0].collection]
    assert {type(name) for name in names} == {str}
    assert node.check().ok


def test_a_query_takes_them(new_node, string, integer):
    node = new_node()
    node.index(string("notes"), string("title"))
    create(node, "n", {"title": Loud("a"), "size": Number(2)})
    query = string("title = ? AND size IN ? LIMIT ?")
    assert node.fetch("notes", query, string("a"), [integer(2)], integer(1)) == [
        {"title": "a", "size": 2}
    ]


def test_a_model_takes_them(open_node, string, integer):
    class Named(Model, collection=string("named")):
        pass

    node = open_node()
    with node.begin() as tx:
        assert type(tx.create(Named()).ref.collection) is str
        note = tx.create(Note(title=string("a"), size=string("m"), score=integer(2)), id="n")
        note.body, note.stars = string("b"), integer(3)
    note = node.get(Note, "n")
    assert (note.title, note.size, note.score, note.body, note.stars) == ("a", "m", 2.0, "b", 3)
    assert {"text", "counter"} < set(tx.events[1].operations)


def test_counts_and_indexes_take_them(open_node, integer):
    node = open_node(cache_bytes=integer(1000))
    tree = node.tree("items")
    tree.append(None, id="a")
    node.transact(
        lambda tx: tree.insert(None, index=integer(0), id="b", tx=tx), attempts=integer(2)
    )
    assert [item.id for item in tree.roots()] == ["b", "a"]
