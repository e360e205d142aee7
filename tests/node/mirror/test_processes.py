"""Mirrors in real processes: shared, killed, and out of space."""

import signal
import subprocess
import sys

import pytest

from tests.helpers import DEADLINE, assert_converged
from tests.node.mirror.tools import by_hand, ids_in

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

START = """
import os, resource, signal, sys
from anabranch import Node, StorageError
db, path, argument = sys.argv[1:]
node = Node(db, durability="normal")
mirror = node.mirror(path, debounce=3600)
def write(count):
    with node.begin() as tx:
        for _ in range(count):
            tx.create("notes", {"padding": "x" * 100})
"""


def start(script, *arguments):
    return subprocess.Popen([sys.executable, "-c", START + script, *map(str, arguments)])


@pytest.mark.parametrize("databases", ["aa", "ab"])
def test_processes_share_one_file(open_node, tmp_path, databases):
    script = """
for step in range(30):
    write(2)
    mirror.flush(full=step % 10 == 5)
node.close()
"""
    path = tmp_path / "m.jsonl"
    writers = [start(script, tmp_path / name, path, "") for name in databases]
    assert [writer.wait(DEADLINE) for writer in writers] == [0, 0]
    assert len(ids_in(path)) == len(set(ids_in(path))) == 120
    assert by_hand(node := open_node(), path).problems == ()
    assert len(node.fetch("notes")) == 120


@pytest.mark.parametrize("moment", ["torn append", "appended", "drafted", "replaced"])
def test_a_kill_during_a_flush_loses_nothing(open_node, tmp_path, moment):
    script = """
write(10)
mirror.flush()
write(10)
fsync, replace = os.fsync, os.replace
def die(*_):
    if argument == "torn append":
        os.truncate(path, os.path.getsize(path) - 500)
    os.kill(os.getpid(), signal.SIGKILL)
if argument == "replaced":
    os.replace = lambda *names: (replace(*names), die())
else:
    os.fsync = die
mirror.flush(full="append" not in argument)
"""
    path = tmp_path / "m.jsonl"
    assert start(script, tmp_path / "a.db", path, moment).wait(DEADLINE) == -signal.SIGKILL
    node, witness = open_node(tmp_path / "a.db"), open_node()
    with by_hand(node, path) as mirror:
        mirror.flush()
        assert len(ids_in(path)) == len(set(ids_in(path))) == 20
        by_hand(witness, path).close()
        mirror.flush(full=True)
    assert_converged(node, witness)
    assert not list(tmp_path.glob("*.tmp"))


def test_a_write_that_runs_out_of_space_leaves_no_torn_line(tmp_path):
    script = """
write(1)
mirror.flush()
size = os.path.getsize(path)
write(10)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (size + 700, limits[1]))
try:
    mirror.flush()
except StorageError:
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert mirror.dirty and os.path.getsize(path) == size
    node.close()
else:
    sys.exit(1)
"""
    assert start(script, ":memory:", tmp_path / "m.jsonl", "").wait(DEADLINE) == 0
    assert len(ids_in(tmp_path / "m.jsonl")) == 11


NO_THREADS = """
import atexit, threading
def refuse(*_, **__):
    raise RuntimeError("can't create new thread at interpreter shutdown")
threading.Thread.start = refuse
"""
ENDINGS = {
    "the script ends": "write(2)",
    "an exception": "write(2); sys.excepthook = lambda *_: None; raise KeyError",
    "a handler writes": "atexit.register(write, 2)",
    "a handler closes": "write(2); atexit.register(node.close)",
}


@pytest.mark.parametrize("ending", ENDINGS.values(), ids=ENDINGS)
def test_an_open_mirror_is_flushed_at_exit_with_no_new_thread(tmp_path, capfd, ending):
    script = NO_THREADS + ending
    start(script, tmp_path / "a.db", tmp_path / "m.jsonl", "").wait(DEADLINE)
    assert len(ids_in(tmp_path / "m.jsonl")) == 2 and capfd.readouterr().err == ""


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_forked_child_does_not_flush_its_parents_mirror(tmp_path, capfd, in_memory):
    script = """
import warnings
warnings.simplefilter("ignore", DeprecationWarning)
write(2)
for step in (lambda: None, mirror.close, node.close):
    if not os.fork():
        sys.exit(step())
    assert os.wait()[1] == 0 and not os.path.exists(path)
"""
    db = ":memory:" if in_memory else tmp_path / "a.db"
    assert start(script, db, tmp_path / "m.jsonl", "").wait(DEADLINE) == 0
    assert len(ids_in(tmp_path / "m.jsonl")) == 2 and capfd.readouterr().err == ""
