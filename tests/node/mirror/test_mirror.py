import asyncio
import json
import os
import random
import re
import threading
from types import SimpleNamespace

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from anabranch import ClosedError, InputError, Node, StorageError, ValidationError, VersionError
from anabranch.node.mirror import file as mirror_file
from anabranch.node.mirror import stamp as stamps
from anabranch.node.mirror.lines import decode_line
from anabranch.node.mirror.scan import Content
from tests.helpers import DEADLINE, assert_converged, create, eventually, update
from tests.node.mirror.tools import by_hand, full_disk, ids_in, ids_of, write_history


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.jsonl"


@pytest.fixture
def source(open_node, path):
    """A node whose history is in the file."""
    node = open_node()
    write_history(node)
    by_hand(node, path).close()
    return node


def test_a_flush_appends_only_what_is_new(new_node, path):
    node = new_node()
    mirror = by_hand(node, path)
    events = write_history(node)
    assert mirror.dirty and not path.exists()
    mirror.flush()
    inode = path.stat().st_ino
    events += update(node, "a", {"title": "B"})
    mirror.flush()
    assert not mirror.dirty and ids_in(path) == ids_of(events) and path.stat().st_ino == inode


def test_loaded_events_are_not_written_again(new_node, source, path):
    before, node = path.read_bytes(), new_node()
    with by_hand(node, path) as mirror:
        assert not mirror.dirty and mirror.problems == ()
    assert path.read_bytes() == before
    assert_converged(source, node)


RESAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "no final newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: text.replace("\n", "\n \n").encode(),
    "reversed and repeated": lambda text: "".join(text.splitlines(True)[::-1] * 2).encode(),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_resaved_file_loads_and_takes_more(open_node, source, path, resave):
    path.write_bytes(resave(path.read_bytes().decode()))
    node, third = open_node(), open_node()
    with by_hand(node, path) as mirror:
        assert_converged(source, node)
        create(node, "later")
    assert mirror.problems == () == by_hand(third, path).problems
    assert_converged(node, third)


@pytest.mark.parametrize("end", [b"\r\n", b"\r"])
@pytest.mark.parametrize("last_line_ends", [True, False])
def test_a_flush_never_mixes_line_ends(source, path, end, last_line_ends):
    mirror = by_hand(source, path)
    path.write_bytes(end.join(path.read_bytes().splitlines()) + end * last_line_ends)
    for lines, (full, expected) in enumerate([(0, end), (0, end), (1, b"\n"), (0, b"\n")], 7):
        create(source, str(lines))
        mirror.flush(full=bool(full))
        assert re.findall(rb"[\r\n]+", path.read_bytes()) == [expected] * lines


def test_appending_works_where_a_path_and_a_descriptor_differ_in_ctime(source, path, monkeypatch):
    def stat(file):
        real = os.stat(file)
        parts = {name: getattr(real, name) for name in dir(real) if name.startswith("st_")}
        return SimpleNamespace(**parts | ({} if isinstance(file, int) else {"st_ctime_ns": 1}))

    monkeypatch.setattr(stamps, "os", SimpleNamespace(stat=stat, utime=os.utime, name="nt"))
    mirror = by_hand(source, path)
    for lines, full in enumerate([False, True, False], 7):
        create(source, str(lines))
        mirror.flush(full=full)
        assert len(ids_in(path)) == lines


@pytest.mark.parametrize("keep", [None, 0, 0.5])
@pytest.mark.parametrize("restart", [False, True])
def test_a_deleted_or_truncated_file_is_restored(open_node, tmp_path, path, keep, restart):
    node = open_node(tmp_path / "a.db")
    events = write_history(node)
    mirror = by_hand(node, path)
    mirror.flush()
    if restart:
        node.close()
    path.unlink() if keep is None else os.truncate(path, int(path.stat().st_size * keep))
    if restart:
        mirror = by_hand(open_node(tmp_path / "a.db"), path)
        assert mirror.dirty
    mirror.flush()
    assert sorted(ids_in(path)) == sorted(ids_of(events)) and not mirror.dirty


def test_what_is_not_mirrored_yet_survives_a_restart(open_node, tmp_path, path):
    with Node(tmp_path / "a.db") as node:
        events = create(node, "a")
        by_hand(node, path).close()
        events += create(node, "b")
    node = open_node(tmp_path / "a.db")
    assert node._core.replica.storage.watermarks()[f"mirror {path.resolve()}"].position == 1
    with by_hand(node, path) as mirror:
        assert mirror.dirty
    assert ids_in(path) == ids_of(events)


def test_a_change_that_keeps_size_and_mtime_is_taken_in_before_a_write(open_node, tmp_path, path):
    node, other = open_node(), open_node()
    create(node, "a")
    create(other, "b")
    by_hand(other, tmp_path / "other.jsonl").close()
    theirs = (tmp_path / "other.jsonl").read_bytes()
    mirror = by_hand(node, path)
    mirror.flush()
    before = path.stat()
    with path.open("r+b") as file:
        file.write(theirs)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    mirror.flush()
    assert node.get("notes", "b") and len(set(ids_in(path))) == 2


def test_a_stamp_of_a_coarse_clock_is_not_trusted(open_node, source, path, monkeypatch):
    stamp = mirror_file.stamp_of(path)._replace(changed=2**63, modified=2**63)
    monkeypatch.setattr(mirror_file, "stamp_of", lambda file: stamp)
    whole, node = path.read_bytes(), open_node()
    path.write_bytes(b"\n" * len(whole))
    mirror = by_hand(node, path)
    path.write_bytes(whole)
    mirror.flush()
    assert_converged(source, node)


def test_a_flush_of_one_change_hashes_only_that_change(source, path, monkeypatch):
    mirror, hashed, add = by_hand(source, path), [], Content.add
    monkeypatch.setattr(mirror_file, "settles", lambda stamp, probe: True)
    mirror.load()
    monkeypatch.setattr(Content, "add", lambda self, data: hashed.append(data) or add(self, data))
    create(source, "one")
    mirror.flush()
    assert b"".join(hashed) == path.read_bytes().splitlines(True)[-1]


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_equal_sets_of_events_export_alike_and_load_without_waiting(tmp_path_factory, seed):
    rng, folder = random.Random(seed), tmp_path_factory.mktemp("exports")

    def new():
        return Node(clock=lambda: rng.randrange(3), entropy=rng.randbytes)

    with new() as a, new() as b, new() as c:
        events = []
        for step in range(25):
            with rng.choice([a, b]).begin() as tx:
                for id in rng.sample("wxyz", rng.randint(1, 3)):
                    (tx.get("c", id) or tx.create("c", id=id))["step"] = step
            events += tx.events
            if rng.random() < 0.3:
                rng.choice([a, b]).apply(events)
        for name, node in (("a", a), ("b", b)):
            node.apply(rng.sample(events, len(events)))
            by_hand(node, folder / name).flush(full=True)
        assert (folder / "a").read_bytes() == (folder / "b").read_bytes()
        for line in (folder / "a").read_text().splitlines():
            event = decode_line(line)
            assert c.apply(event).waiting < event.transaction[2]
        assert_converged(a, c)


def test_lines_that_cannot_be_applied_yet_survive_a_full_export(open_node, source, path):
    first, *rest = path.read_bytes().splitlines(True)
    path.write_bytes(b"".join(rest))
    held, node = set(ids_in(path)), open_node()
    mirror = by_hand(node, path)
    assert [problem.line for problem in mirror.problems] == [1, 2, 3]
    assert node.get("notes", "b") is None  # Its transaction is not whole.
    mirror.flush(full=True)
    assert set(ids_in(path)) == held
    node.apply(decode_line(first.decode()))
    mirror.flush()
    assert len(ids_in(path)) == len(held) + 1
    assert_converged(source, node)


def test_a_newer_version_is_refused_and_never_overwritten(source, path):
    mirror, before = by_hand(source, path), path.read_bytes()
    path.write_bytes(newer := before + b'{"anabranch":2}\n')
    create(source, "more")
    for action in (mirror.flush, lambda: mirror.flush(full=True), lambda: by_hand(source, path)):
        with pytest.raises(VersionError, match=r"m\.jsonl, line 7: .* upgrade"):
            action()
    with pytest.raises(VersionError):
        mirror.close()
    mirror.close()
    assert mirror.dirty and path.read_bytes() == newer


@pytest.mark.parametrize("rest", [b'{"ana', b'{"anabranch":1,"coll', bytes(100)])
def test_what_a_crash_in_the_first_flush_leaves_is_repaired(open_node, path, rest):
    path.write_bytes(rest)
    events = create(node := open_node(), "a")
    by_hand(node, path).close()
    assert ids_in(path) == ids_of(events)


def test_a_file_of_something_else_is_refused(open_node, tmp_path, path):
    node = open_node(tmp_path / "a.db")
    for indent in (None, 2):
        path.write_text(json.dumps({"a": "record"}, indent=indent))
        with pytest.raises(InputError, match="not a mirror"):
            node.mirror(path)
    with pytest.raises(ValidationError, match="the database itself"):
        node.mirror(tmp_path / "a.db")
    with pytest.raises(StorageError, match="does not exist"):
        node.mirror(tmp_path / "typo" / "m.jsonl")
    with pytest.raises(StorageError, match="not a regular file"):
        node.mirror(tmp_path)
    with pytest.raises(ValidationError, match="debounce"):
        node.mirror(path, debounce=-1)


OTHER_FILES = {
    "database": lambda node, path, line: node.backup(path),
    "export": lambda node, path, line: node.export_records("notes", path),
    "record": lambda node, path, line: path.write_text('{"anabranch":"a river"}\n'),
    "document": lambda node, path, line: path.write_text("Title\n=======\nText\n", "utf-16"),
    "quotation": lambda node, path, line: path.write_text(f"# Format\nAs in\n```\n{line}\n```\n"),
}


@pytest.mark.parametrize("write", OTHER_FILES.values(), ids=OTHER_FILES)
def test_another_file_that_takes_the_name_is_left_alone(source, tmp_path, path, write):
    mirror = by_hand(source, path)
    write(source, tmp_path / "other", path.read_text().splitlines()[0])
    before = (tmp_path / "other").replace(path).read_bytes()
    create(source, "more")
    for action in (mirror.flush, lambda: mirror.flush(full=True), lambda: by_hand(source, path)):
        with pytest.raises(InputError, match="not a mirror"):
            action()
    assert path.read_bytes() == before
    path.unlink()
    mirror.flush()
    assert len(ids_in(path)) == 7


@pytest.mark.parametrize(("before", "after"), [(10, 0), (0, 100)])
def test_a_mirror_among_junk_is_still_repaired(source, path, before, after):
    path.write_bytes(b"junk\n" * before + path.read_bytes() + b"junk\n" * after)
    by_hand(source, path).close()
    assert len(ids_in(path)) == 6


def test_bad_lines_are_not_set_aside_through_a_link(source, tmp_path, path):
    (letter := tmp_path / "letter").write_text("Dear")
    (tmp_path / "m.jsonl.rejected").symlink_to(letter)
    path.write_bytes(damaged := path.read_bytes() + b"junk\n")
    with pytest.raises(StorageError, match="symbolic link"):
        by_hand(source, path).close()
    assert letter.read_text() == "Dear" and path.read_bytes() == damaged


def test_a_link_that_takes_the_place_of_the_file_stays_a_link(source, tmp_path, path):
    mirror = by_hand(source, path)
    path.symlink_to(moved := path.rename(tmp_path / "moved"))
    create(source, "more")
    mirror.flush(full=True)
    assert path.is_symlink() and len(ids_in(moved)) == 7


def test_a_full_export_keeps_a_symlink_and_the_permissions(source, tmp_path, path):
    (link := tmp_path / "link.jsonl").symlink_to(path)
    path.chmod(0o600)
    create(source, "more")
    by_hand(source, link).flush(full=True)
    assert link.is_symlink() and len(ids_in(path)) == 7 and path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("full", [False, True])
def test_writes_during_a_flush_are_kept(open_node, source, path, monkeypatch, full):
    theirs, node, fsync = path.read_bytes(), open_node(), os.fsync
    path.unlink()
    mirror = by_hand(node, path)
    create(node, "mine")

    def interfere(action):
        def once(descriptor):
            monkeypatch.undo()
            action()
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", once)
        mirror.flush(full=full)

    interfere(lambda: create(node, "during"))
    assert mirror.dirty
    interfere(lambda: path.write_bytes(theirs))
    assert not mirror.dirty and node.get("notes", "a") and len(set(ids_in(path))) == 8


def test_a_failed_flush_raises_and_stays_dirty(source, path, monkeypatch):
    mirror = by_hand(source, path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        mirror.flush(full=True)
    assert mirror.dirty and isinstance(mirror.error, StorageError)
    monkeypatch.undo()
    mirror.flush()
    assert not mirror.dirty and mirror.error is None


def test_two_open_mirrors_sync_by_themselves(new_node, path):
    a, b = new_node(), new_node()
    for node in (a, b):
        node.mirror(path, debounce=0.01, poll=0.01)
    events = write_history(a) + create(b, "from b")
    eventually(lambda: a.digest() == b.digest())
    a.close()
    b.close()
    assert sorted(ids_in(path)) == sorted(ids_of(events))


def test_closing_the_node_during_a_flush_waits_and_flushes_the_rest(new_node, path, monkeypatch):
    node, fsync = new_node(), os.fsync
    inside, go_on = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda fd: (inside.set(), go_on.wait(DEADLINE), fsync(fd)))
    mirror = node.mirror(path, debounce=0)
    events = create(node, "a")
    assert inside.wait(DEADLINE)
    events += create(node, "b")
    (closer := threading.Thread(target=node.close)).start()
    eventually(lambda: node._core.closed)
    go_on.set()
    closer.join()
    assert ids_in(path) == ids_of(events) and not mirror.dirty
    mirror.flush()
    with pytest.raises(ClosedError):
        mirror.load()


def test_an_observer_of_a_load_may_close_the_node(open_node, source, path):
    whole, node, closed = path.read_bytes(), open_node(), threading.Event()
    path.unlink()
    node.mirror(path, poll=0.01)
    node._core.replica.observers.add(lambda batch: (node.close(), closed.set()))
    path.write_bytes(whole)
    assert closed.wait(DEADLINE) and path.read_bytes() == whole


@pytest.mark.parametrize("run", [trio.run, lambda main: asyncio.run(main())])
def test_the_awaitable_forms(open_node, path, run):
    node = open_node()

    async def main():
        async with await node.mirror_async(path, debounce=3600) as mirror:
            create(node, "a")
            await mirror.flush_async()
            assert json.loads(path.read_text())["entity"] == "a"
            assert await mirror.load_async() == 0
            create(node, "b")

    run(main)
    assert len(ids_in(path)) == 2
