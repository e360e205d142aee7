"""The mirror of a node that holds only a part of some transactions."""

import json
import random

import pytest

from anabranch import Node, Policy
from anabranch.node.engine import inbox
from tests.helpers import DEADLINE, assert_converged, contents, update

from .tools import by_hand


class Hiding(Policy):
    def __init__(self, *collections):
        self.collections = collections

    def may_read(self, peer, collection, id):
        return collection not in self.collections


@pytest.fixture(params=["one batch", "a batch for each line"], autouse=True)
def batches(request, monkeypatch):
    """In a long file, the lines of one transaction may fall into different batches."""
    if request.param != "one batch":
        monkeypatch.setattr(inbox, "BATCH_WEIGHT", 1)


@pytest.fixture
def hub(open_node):
    """Two transactions, each of which sets `n` of the entity "x" in the collections a to d."""
    node = open_node()
    with node.begin() as tx:
        for collection in "abcd":
            tx.create(collection, {"n": 1}, id="x")
    with node.begin() as tx:
        for collection in "abcd":
            tx.edit(collection, "x")["n"] = 2
    return node


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mirror.jsonl"


def pull(node, hub, visible):
    policy = Hiding(*set("abcd") - set(visible))
    with hub.serve(policy=policy) as server, node.connect(server.url) as link:
        link.wait_synced(DEADLINE)
    return node


def write(node, path, full=False):
    """Bring the file up to date, and return its lines."""
    with by_hand(node, path) as mirror:
        mirror.flush(full=full)
    return path.read_bytes().splitlines(keepends=True)


def marks(lines):
    return [json.loads(line).get("part") for line in lines]


def assert_rebuilds(path, node):
    with Node() as fresh:
        assert by_hand(fresh, path).problems == ()
        assert_converged(fresh, node)


@pytest.mark.parametrize("full", [False, True], ids=["appended", "exported"])
def test_it_rebuilds_the_node(open_node, hub, path, full):
    node = pull(open_node(), hub, "ab")
    update(node, "x", {"mine": True}, collection="a")
    assert marks(write(node, path, full)) == [2, 2, 2, 2, None]
    assert_rebuilds(path, node)


def test_whole_transactions_are_not_marked(hub, path):
    assert marks(write(hub, path)) == marks(write(hub, path, full=True)) == [None] * 8


@pytest.mark.parametrize("wider", ["abc", "abcd"])
def test_it_follows_a_policy_that_is_widened(open_node, hub, path, wider):
    node, follower = pull(open_node(), hub, "a"), open_node()
    update(node, "x", {"mine": True}, collection="a")
    write(node, path)
    following = by_hand(follower, path)
    write(pull(node, hub, wider), path)
    assert_rebuilds(path, node)
    following.load()
    assert_converged(follower, node)
    assert set(marks(write(node, path, full=True))) == {None, 3 if wider == "abc" else None}
    assert_rebuilds(path, node)


def test_a_node_that_holds_everything_completes_the_file(open_node, hub, path):
    node = pull(open_node(), hub, "a")
    mirror = by_hand(node, path)
    mirror.flush()
    assert len(write(hub, path)) == 8
    assert (mirror.load(), mirror.problems) == (6, ())
    assert_converged(node, hub)
    assert_rebuilds(path, hub)


@pytest.mark.parametrize("views", [("a", "b"), ("ab", "bc"), ("a", "abc"), ("ab", "abcd")], ids=str)
def test_the_union_of_two_mirrors_holds_what_either_did(open_node, hub, path, tmp_path, views):
    nodes = [pull(open_node(), hub, visible) for visible in views]
    ours, theirs = write(nodes[0], path), write(nodes[1], tmp_path / "theirs.jsonl")
    union = list(dict.fromkeys(ours + theirs))  # A merge keeps a line that both have only once.
    both = pull(open_node(), hub, "".join(views))
    with by_hand(nodes[0], path) as mirror:
        path.write_bytes(b"".join(union))
        mirror.load()
        assert mirror.problems == ()
    assert_converged(nodes[0], both)
    rng = random.Random(0)
    for _ in range(10):
        path.write_bytes(b"".join(union))
        assert_rebuilds(path, both)
        rng.shuffle(union)


def test_overlapping_parts_wait_together_for_their_parents(open_node, hub, path, tmp_path):
    views = ["abc", "a", "b", "c"]
    files = [write(pull(open_node(), hub, view), tmp_path / view) for view in views]
    path.write_bytes(b"".join(line for lines in files for line in lines[len(lines) // 2 :]))
    node = open_node()
    by_hand(node, path)
    node.apply(hub.history(collection, "x")[0] for collection in "abcd")
    assert [node.get(collection, "x")["n"] for collection in "abcd"] == [2, 2, 2, 1]


@pytest.mark.parametrize("full", [False, True], ids=["appended", "exported"])
@pytest.mark.parametrize("visible", ["abc", "abcd"])
def test_a_torn_file_shows_all_that_its_writer_held_of_a_transaction_or_none(
    open_node, hub, path, visible, full
):
    lines = write(pull(open_node(), hub, visible), path, full)
    for whole, line in enumerate(lines):
        n = whole // len(visible)
        expected = {(collection, "x"): {"n": n} for collection in visible if n}
        for rest in (b"", line[:-3]):
            path.write_bytes(b"".join(lines[:whole]) + rest)
            for _ in ("as it was torn", "as a node that lacks the rest exports it"):
                with Node() as fresh, by_hand(fresh, path) as mirror:
                    assert contents(fresh) == expected
                    mirror.flush(full=True)


@pytest.mark.parametrize("visible", ["abc", "abcd"])
def test_a_line_that_was_cut_out_holds_back_the_others_until_it_is_written_again(
    open_node, hub, path, visible
):
    node = pull(open_node(), hub, visible)
    lines = write(node, path)
    for cut in range(len(visible)):
        path.write_bytes(b"".join(lines[:cut] + lines[cut + 1 :]))
        with Node() as fresh:
            assert (len(by_hand(fresh, path).problems), contents(fresh)) == (len(lines) - 1, {})
        assert write(node, path)[-1] == lines[cut]
        assert_rebuilds(path, node)


def test_an_export_keeps_the_mark_of_a_part_that_is_still_incomplete(open_node, hub, path):
    node = pull(open_node(), hub, "ab")
    first, *others = write(node, path)
    path.write_bytes(first)
    assert write(open_node(), path, full=True) == [first]
    path.write_bytes(b"".join(others) + first)
    assert_rebuilds(path, node)
