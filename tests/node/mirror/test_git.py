"""Two working copies of a real repository."""

import os
import shutil
from types import SimpleNamespace

import pytest

from anabranch import Text
from anabranch.node.mirror.manager import FlushManager
from tests.helpers import assert_converged, contents, create, eventually, update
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


def test_a_pull_survives_a_flush_that_comes_before_a_load(a, working_copy):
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


def test_an_old_mirror_reverts_nothing(a):
    edit_and_delete(a.node)
    update(a.node, "n", {"title": "New"})
    commit(a)
    git(a.folder, "checkout", "HEAD~", "--", "notes.jsonl")
    assert a.mirror.load() == 0
    assert contents(a.node) == {("notes", "n"): {"title": "New", "body": "hi there"}}
    assert a.mirror.dirty
    a.mirror.flush()
    assert git(a.folder, "diff", "HEAD").stdout == ""


def test_two_nodes_rebuilt_from_one_mirror_agree(a, working_copy):
    edit_and_delete(a.node)
    commit(a)
    b, c = working_copy("b"), working_copy("c", "-c", "core.autocrlf=true")
    assert b"\r\n" in c.path.read_bytes()
    b.node.sync_with(c.node)
    assert contents(c.node) == {("notes", "n"): {"title": "Plan", "body": "hi there"}}
    assert_converged(a.node, b.node, c.node)


@pytest.mark.parametrize("style", ["merge", "diff3"])
def test_conflict_markers_repeats_and_a_torn_line_lose_nothing(a, working_copy, open_node, style):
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


def test_touching_the_mirror_does_nothing(a, working_copy):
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


@pytest.fixture
def branches(a):
    """On `main`, with five events. `other` has one of its own, and `bare` has no mirror."""
    git(a.folder, "checkout", "-b", "bare")
    git(a.folder, "rm", "notes.jsonl")
    git(a.folder, "commit", "-m", "No notes")
    git(a.folder, "checkout", "-b", "other", "main")
    create(a.node, "other")
    commit(a)
    git(a.folder, "checkout", "main")
    for id in ("one", "two"):
        create(a.node, id)
        commit(a)
    a.mirror.close()
    return a


@pytest.fixture
def eager(monkeypatch):
    """Opens a mirror with no delays. Its `settle` waits until any flush that is due has run."""
    looks, look = [], FlushManager._look_around

    async def counted(*arguments):
        looks.append(None)
        return await look(*arguments)

    def settle():
        looks.clear()
        eventually(lambda: len(looks) >= 3)

    monkeypatch.setattr(FlushManager, "_look_around", counted)
    return SimpleNamespace(
        open=lambda node, path: node.mirror(path, debounce=0, poll=0.005), settle=settle
    )


GIT_WORK = [
    "checkout other",
    "checkout bare",
    "reset --hard HEAD~",
    "reset HEAD~; stash",
    "bisect start main main~2",
    "merge other",
    "rebase other",
    "revert --no-commit HEAD",
]


@pytest.mark.parametrize("work", GIT_WORK)
def test_the_file_stays_as_git_left_it_until_the_next_write(branches, eager, open_node, work):
    a = branches

    def text():
        return a.path.read_bytes() if a.path.exists() else None

    mirror = eager.open(a.node, a.path)
    for command in work.split(";"):
        git(a.folder, *command.split(), check=False)
    left = text()
    eager.settle()
    assert mirror.dirty and mirror.error is None and text() == left
    a.node.close()
    assert text() == left

    mirror = eager.open(node := open_node(a.folder / "notes.db"), a.path)
    eager.settle()
    assert mirror.dirty and text() == left
    create(node, "later")
    eventually(lambda: not mirror.dirty)
    assert len(set(ids_in(a.path))) == 6


def test_what_another_branch_brings_is_loaded_but_is_no_reason_to_write(branches, eager, open_node):
    a, node = branches, open_node()
    git(a.folder, "checkout", "other")
    eager.open(node, a.path)
    for branch in ("main", "other"):
        git(a.folder, "checkout", branch)
        eager.settle()
        assert len(node.fetch("notes")) == 5
    node.close()
    assert git(a.folder, "status", "--porcelain").stdout == ""


@pytest.mark.parametrize("request_", ["flush", "close"])
def test_a_request_brings_the_file_up_to_date(branches, request_):
    mirror = by_hand(branches.node, branches.path)
    git(branches.folder, "checkout", "other")
    getattr(mirror, request_)()
    assert len(ids_in(branches.path)) == 5


def test_a_write_made_with_no_mirror_open_is_flushed(branches, eager):
    git(branches.folder, "checkout", "other")
    create(branches.node, "unmirrored")
    mirror = eager.open(branches.node, branches.path)
    eventually(lambda: not mirror.dirty)


def test_a_node_in_memory_puts_its_writes_back_before_it_ends(a, open_node):
    mirror = by_hand(node := open_node(), a.path)
    create(node, "only here")
    mirror.flush()
    git(a.folder, "reset", "--hard")
    node.close()
    assert len(ids_in(a.path)) == 3


def test_a_folder_that_git_removed_is_no_error_until_a_write(a):
    (folder := a.folder / "data").mkdir()
    mirror = by_hand(a.node, folder / "notes.jsonl")
    mirror.flush()
    git(a.folder, "clean", "-dfx", "data")
    assert mirror.load() == 0
    a.node.close()
    assert not folder.exists()


def test_outside_git_a_file_that_lost_events_is_restored_unasked(open_node, eager, tmp_path):
    create(node := open_node(), "a")
    eager.open(node, path := tmp_path / "m.jsonl").flush()
    path.unlink()
    eventually(lambda: path.exists() and path.read_bytes())
