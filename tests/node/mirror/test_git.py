"""Two working copies of a real repository."""

import os
import shutil
from types import SimpleNamespace

import pytest

from anabranch import Text
from tests.helpers import assert_converged, contents, create, update
from tests.node.mirror.tools import by_hand, git, ids_in

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")


@pytest.fixture
def working_copy(open_node, tmp_path):
    def make(name, *options):
        folder = tmp_path / name
        if name == "a":
            git(tmp_path, "init", "-b", "main", name)
            (folder / ".gitignore").write_text("*.db*\nnotes.jsonl.*\n")
        else:
            git(tmp_path, "clone", *options, "a", name)
        node, path = open_node(folder / "notes.db", durability="normal"), folder / "notes.jsonl"
        return SimpleNamespace(folder=folder, node=node, path=path, mirror=by_hand(node, path))

    return make


@pytest.fixture
def a(working_copy):
    a = working_copy("a")
    create(a.node, "n", {"title": "Plan", "body": Text("hi")})
    create(a.node, "doomed")
    commit(a)
    return a


def commit(copy):
    copy.mirror.flush()
    git(copy.folder, "add", ".")
    git(copy.folder, "commit", "-m", "Notes")


def pull(copy, other, check=True):
    return git(copy.folder, "pull", "--no-rebase", "--no-edit", other.folder, "main", check=check)


def edit_and_delete(node, text=" there"):
    with node.begin() as tx:
        tx.edit("notes", "n").text("body").append(text)
        tx.delete("notes", "doomed")


def test_case_18_a_pull_survives_a_flush_that_comes_before_a_load(a, working_copy):
    b = working_copy("b")
    create(a.node, "pulled")
    commit(a)
    pull(b, a)
    create(b.node, "local")
    commit(b)
    assert b.node.get("notes", "pulled") and len(ids_in(b.path)) == 4
    pull(a, b)
    assert a.mirror.load() == 1
    assert_converged(a.node, b.node)


def test_case_19_an_old_mirror_reverts_nothing(a):
    edit_and_delete(a.node)
    update(a.node, "n", {"title": "New"})
    commit(a)
    git(a.folder, "checkout", "HEAD~", "--", "notes.jsonl")
    assert a.mirror.load() == 0
    assert contents(a.node) == {("notes", "n"): {"title": "New", "body": "hi there"}}
    assert a.mirror.dirty
    a.mirror.flush()
    assert git(a.folder, "diff", "HEAD").stdout == ""


def test_case_20_two_nodes_rebuilt_from_one_mirror_agree(a, working_copy):
    edit_and_delete(a.node)
    commit(a)
    b, c = working_copy("b"), working_copy("c", "-c", "core.autocrlf=true")
    assert b"\r\n" in c.path.read_bytes()
    b.node.sync_with(c.node)
    assert contents(c.node) == {("notes", "n"): {"title": "Plan", "body": "hi there"}}
    assert_converged(a.node, b.node, c.node)


@pytest.mark.parametrize("style", ["merge", "diff3"])
def test_case_21_markers_repeats_and_a_torn_line(a, working_copy, open_node, style):
    b = working_copy("b", "-c", f"merge.conflictStyle={style}")
    for copy, id in ((a, "from a"), (b, "from b")):
        create(copy.node, id)
        commit(copy)
    assert pull(b, a, check=False).returncode == 1
    lines = b.path.read_text().splitlines()
    assert any(line.startswith("<<<<<<<") for line in lines)
    edited, torn = lines[0].replace("Plan", "Plot"), lines[1][:70]
    b.path.write_text("\n".join([edited, *lines, lines[0], torn]))

    fresh = open_node()
    mirror = by_hand(fresh, b.path)
    assert [problem.line for problem in mirror.problems] == [1, len(lines) + 3]
    assert [entity.id for entity in fresh.fetch("notes")] == ["doomed", "from a", "from b", "n"]
    commit(b)
    assert len(ids_in(b.path)) == 4
    assert (b.folder / "notes.jsonl.rejected").read_text().splitlines() == [edited, torn]
    assert_converged(b.node, fresh)


def test_case_22_touching_the_mirror_does_nothing(a, working_copy):
    b = working_copy("b")
    storage = b.node._core.replica.storage
    os.utime(b.path, (4e9, 4e9))

    def everything():
        stat = b.path.stat()
        return stat.st_ino, stat.st_ctime_ns, storage.watermarks(), b.node.counters

    before = everything()
    assert b.mirror.load() == 0 and not b.mirror.dirty
    b.mirror.flush()
    assert everything()[:3] == before[:3]
    assert b.node.counters.get("duplicates") == before[3].get("duplicates")  # Nothing was parsed.
    assert git(b.folder, "status", "--porcelain").stdout == ""


def test_the_union_driver_merges_two_branches(a, working_copy):
    (a.folder / ".gitattributes").write_text("notes.jsonl merge=union\n")
    commit(a)
    b = working_copy("b")
    for copy, text in ((a, " A"), (b, " B")):
        edit_and_delete(copy.node, text)
        commit(copy)
    git(b.folder, "fetch")
    git(b.folder, "merge", "--no-edit", "origin/main")
    pull(a, b)
    for copy in (a, b):
        copy.mirror.flush()
        assert copy.mirror.problems == ()
        assert git(copy.folder, "status", "--porcelain").stdout == ""
    assert a.node.get("notes", "n")["body"] in ("hi A B", "hi B A")
    assert_converged(a.node, b.node)
