"""The reference model, on cases worked out from the specs."""

import ast
import sys
from pathlib import Path

import pytest

from anabranch.sim import ledger, reference
from anabranch.sim.ledger import Ledger
from anabranch.sim.reference import Add, Outcome, Put, Remove, Type


def change(id, seen=(), action="edit", **intents):
    return Outcome(seen).then(id.encode(), action if seen else "create", intents)


def typing(typed, result, erased=""):
    return Type(frozenset(typed), frozenset(erased), result)


@pytest.mark.parametrize("module", [reference, ledger])
def test_the_model_imports_only_the_standard_library(module):
    for node in ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0 and node.module.split(".")[0] in sys.stdlib_module_names
        elif isinstance(node, ast.Import):
            assert all(name.name in sys.stdlib_module_names for name in node.names)


def test_the_deeper_write_wins_and_then_the_greater_id():
    a, c = change("a", f=Put("a")), change("c", f=Put("c"))
    b = change("b", [a], f=Put("b"))
    assert Outcome([a, c]).objection({"f": "c"}) is None
    assert Outcome([a, b, c]).objection({"f": "b"}) is None
    assert "the last write was 'b'" in Outcome([a, b, c]).objection({"f": "c"})


def test_a_value_of_another_type_is_not_the_same():
    assert Outcome([change("a", f=Put([1]))]).objection({"f": [True]})


def test_a_deletion_beats_a_deeper_edit_and_a_new_life_starts_empty():
    a = change("a", n=Add(1))
    b = change("b", [a], n=Add(1))
    c = change("c", [a, b], n=Add(1))
    gone = change("d", [a], "delete")
    assert Outcome([a, b, c, gone]).objection({"n": 3}) == "it should not exist"
    again = change("e", [a, gone], "create", n=Add(5))
    assert Outcome([a, b, c, gone, again]).objection({"n": 5}) is None
    assert Outcome([a, b, c, gone, again]).objection(None) == "it should exist"


def test_a_field_is_of_the_kind_of_its_last_write():
    a = change("a", f=Add(2))
    b, c = change("b", [a], f=Remove()), change("c", [a], f=Add(3))
    assert Outcome([a, b]).objection({"f": 2}) == "the field 'f' should not be there"
    assert Outcome([a, b, c]).objection({"f": 5}) is None
    assert Outcome([a, b, c]).objection({}) == "the field 'f' should be there"


@pytest.mark.parametrize(
    ("text", "accepted"),
    [("axyc", True), ("ayxc", True), ("axbyc", False), ("axxyc", False), ("ayc", False),
     ("xayc", False), ("axcy", False)],
)  # fmt: skip
def test_a_text_has_its_characters_once_in_every_writers_order(text, accepted):
    a = change("a", t=typing("abc", "abc"))
    b = change("b", [a], t=typing("x", "axbc"))
    c = change("c", [a], t=typing("y", "ayc", erased="b"))
    assert (Outcome([a, b, c]).objection({"t": text}) is None) == accepted


@pytest.mark.parametrize(
    ("stored", "breaches"),
    [
        ([b"a", b"b", b"c"], []),
        ([b"a"], ["atomicity"]),
        ([b"c"], ["causality"]),
        ([b"a", b"b", b"b"], ["invention"]),
        ([b"z"], ["invention"]),
    ],
)
def test_the_ledger_judges_each_write(stored, breaches):
    book = Ledger([0])
    book.commit(0, [(b"a", ("c", "1"), [b"root"]), (b"b", ("c", "2"), [b"root"])])
    book.commit(0, [(b"c", ("c", "1"), [b"a"])])
    assert [invariant for invariant, _ in book.store(0, stored)] == breaches
