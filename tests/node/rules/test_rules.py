from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Barrier

import pytest

from anabranch import Counter, Ref, ValidationError
from tests.helpers import DEADLINE, contents, create, update


def ref(id):
    return Ref("notes", id)


def delete(node, *ids):
    with node.begin() as tx:
        for id in ids:
            tx.delete("notes", id)
    return tx.events


@pytest.fixture
def node(new_node):
    node = new_node()
    for _ in range(2):
        node.require_reference("notes", "up", "notes")
        node.require_acyclic("notes", "up")
    for id in "abc":
        create(node, id)
    return node


@pytest.fixture
def peer(node, new_node):
    peer = new_node()
    peer.sync_with(node)
    return peer


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (ref("nobody"), "does not exist"),
        ([ref("b"), ref("nobody")], "does not exist"),
        (Ref("users", "b"), "is not in 'notes'"),
        ("b", "takes a Ref"),
        ([[ref("b")]], "takes a Ref"),
        (ref("a"), "cycle"),
    ],
)
def test_a_bad_link_rolls_everything_back(node, value, problem):
    before = contents(node)
    with pytest.raises(ValidationError, match=f"'up' of 'notes/a'.*{problem}"), node.begin() as tx:
        tx.create("other", {"x": 1})
        tx.edit("notes", "a")["up"] = value
    assert contents(node) == before


def test_the_transactions_own_entities_count(node):
    with node.begin() as tx:
        tx.create("notes", {"up": [ref("later"), ref("a"), None]}, id="early")
        tx.create("notes", {"up": None}, id="later")
    assert node.get("notes", "early")
    with pytest.raises(ValidationError, match="does not exist"), node.begin() as tx:
        tx.edit("notes", "b")["up"] = ref("c")
        tx.delete("notes", "c")


def test_a_list_that_is_changed_in_place_is_checked(node):
    update(node, "a", {"up": []})
    with pytest.raises(ValidationError, match="does not exist"), node.begin() as tx:
        tx.edit("notes", "a")["up"].append(ref("nobody"))


def test_a_referenced_entity_is_deleted_only_with_its_referrers(node):
    update(node, "a", {"up": ref("b")})
    update(node, "c", {"up": ref("b")})
    with pytest.raises(ValidationError, match=r"cannot delete 'notes/b'.*'notes/c'"):
        delete(node, "a", "b")
    update(node, "c", {"up": None})
    delete(node, "a", "b")
    assert [entity.id for entity in node.fetch("notes")] == ["c"]


def test_a_declaration_can_allow_deletion(node):
    node.require_reference("notes", "up", on_delete="allow")
    update(node, "a", {"up": ref("b")})
    delete(node, "b")
    assert node.get("notes", "a")["up"] == ref("b")


def test_a_long_cycle_is_found_and_a_diamond_is_none(node):
    with node.begin() as tx:
        for n in range(3000):
            tx.create("notes", {"up": ref(str(n - 1) if n else "a")}, id=str(n))
    update(node, "b", {"up": [ref("2999"), ref("7")]})
    with pytest.raises(ValidationError, match="cycle"):
        update(node, "a", {"up": [ref("c"), ref("b")]})


def test_damage_from_a_merge_blocks_no_other_edit(node, peer):
    update(node, "a", {"up": [ref("b"), ref("c")]})
    update(peer, "b", {"up": ref("a")})
    delete(peer, "c")
    node.sync_with(peer)
    create(node, "d")
    update(node, "a", {"title": "x", "up": [ref("b"), ref("c"), ref("d")]})
    create(node, "e", {"up": ref("a")})
    assert node.get("notes", "a")["title"] == "x"


def test_a_peers_change_to_what_a_transaction_read_does_not_fail_it(node, peer):
    with node.begin() as tx:
        tx.edit("notes", "a")["up"] = [tx.get("notes", "b").ref, tx.get("notes", "c").ref]
        node.apply(update(peer, "b", {"up": ref("a")}) + delete(peer, "c"))
    assert node.get("notes", "a")["up"] == [ref("b"), ref("c")]


def test_a_local_change_to_what_a_transaction_read_does_fail_it(node):
    with pytest.raises(ValidationError, match="does not exist"), node.begin() as tx:
        tx.edit("notes", "a")["up"] = tx.get("notes", "b").ref
        delete(node, "b")


@pytest.mark.parametrize(
    "rival", [lambda n: delete(n, "b"), lambda n: update(n, "b", {"up": ref("a")})]
)
def test_a_commit_between_the_check_and_the_write_is_noticed(node, rival, monkeypatch):
    def write_second(*arguments):
        monkeypatch.undo()
        rival(node)
        return storage.write(*arguments)

    storage = node._core.replica.storage
    monkeypatch.setattr(storage, "write", write_second)
    with pytest.raises(ValidationError):
        update(node, "a", {"up": ref("b")})


def test_two_openers_of_one_file_cannot_break_a_rule_together(open_node, tmp_path):
    left, right = [open_node(tmp_path / "shared.db", durability="normal") for _ in range(2)]
    for node in (left, right):
        node.require_reference("notes", "up")
        node.require_acyclic("notes", "up")
    start = Barrier(2, timeout=DEADLINE)

    def attempt(action):
        start.wait()
        with suppress(ValidationError):
            return bool(action())
        return False

    with ThreadPoolExecutor(2) as pool:
        for n in range(100):
            a, b = f"a{n}", f"b{n}"
            create(left, a), create(left, b)
            actions = [
                lambda a=a, b=b: update(left, a, {"up": ref(b)}),
                lambda a=a, b=b: update(right, b, {"up": ref(a)}),
                lambda b=b: delete(right, b),
            ]
            assert sum(pool.map(attempt, [actions[0], actions[1 + n % 2]])) == 1


@pytest.mark.parametrize("validator", [lambda e: False, lambda e: e["missing"], lambda e: e["x"]])
def test_a_failing_validator_rolls_everything_back(new_node, validator):
    node = new_node()
    node.require_valid("notes", validator)
    with pytest.raises(ValidationError, match="'notes/n' does not pass"), node.begin() as tx:
        tx.create("other")
        tx.create("notes", {"x": 0}, id="n")
    assert contents(node) == {}


def test_a_validator_runs_once_for_each_written_entity_and_keeps_its_reason(node):
    seen = []

    def titled(entity):
        seen.append(entity.id)
        if not entity["title"]:
            raise ValueError("give it a title")

    node.require_valid("notes", titled)
    node.require_valid("notes", titled)
    with node.begin() as tx:
        tx.edit("notes", "a")["title"] = "x"
        tx.get("notes", "b")
        tx.delete("notes", "c")
    assert seen == ["a"]
    with pytest.raises(ValidationError, match=r"titled.*give it a title") as caught:
        update(node, "a", {"title": ""})
    assert type(caught.value.__cause__) is ValueError


def test_a_validator_judges_only_what_the_transaction_did(node, peer):
    peer.apply(create(node, "n", {"stock": Counter(1)}))
    node.require_valid("notes", lambda entity: entity["stock"] >= 0)
    with node.begin() as tx:
        tx.edit("notes", "n").increment("stock", -1)
        node.apply(update(peer, "n", {"stock": 0}))
    update(node, "n", {"title": "unrelated"})
    assert node.get("notes", "n") == {"stock": -1, "title": "unrelated"}
    with pytest.raises(ValidationError):
        update(node, "n", {"stock": -2})


def test_a_bad_declaration_is_refused(node):
    for declare in (
        lambda: node.require_reference("notes", 1),
        lambda: node.require_reference("notes", "up", on_delete="cascade"),
        lambda: node.require_acyclic(None, "up"),
        lambda: node.require_valid("notes", "x > 1"),
    ):
        with pytest.raises(ValidationError):
            declare()
