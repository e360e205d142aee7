"""What a command that fails or is stopped leaves of a database."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from anabranch import Node, StorageError
from anabranch.cli.database import open_node as open_for_command
from tests.cli.running import background, failure, invoke
from tests.helpers import DEADLINE, create, eventually

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def port():
    """A port of ours that refuses connections."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        yield ours.getsockname()[1]


def test_a_failed_command_leaves_no_new_database(port):
    Path("bad.txt").write_text("no JSON\n")
    for command, *rest in [
        ("import", "notes", "bad.txt"),
        ("mirror", "bad.txt"),
        ("sync", "no URL"),
        ("sync", "no URL", "--watch"),
        ("sync", f"ws://127.0.0.1:{port}"),
        ("serve", "--port", 0, "--peer", "no URL"),
    ]:
        failure(command, "new.db", *rest)
        assert not list(Path().glob("new.db*")), command


def test_an_empty_database_that_was_there_stays():
    Node("old.db").close()
    failure("import", "old.db", "notes", input="no JSON")
    invoke("check", "old.db")


def test_a_link_to_the_new_database_stays():
    os.symlink("new.db", "link.db")
    failure("import", "link.db", "notes", input="no JSON")
    assert os.listdir() == ["link.db"]


@pytest.mark.parametrize("fill", [lambda node: create(node, "a"), lambda n: n.index("notes", "a")])
def test_a_new_database_that_holds_something_stays(fill):
    with pytest.raises(KeyboardInterrupt), open_for_command("new.db", create=True) as node:
        fill(node)
        raise KeyboardInterrupt
    invoke("check", "new.db")


def test_a_new_database_that_another_process_has_open_stays():
    with background("import", "new.db", "notes", stdin=subprocess.PIPE) as process:
        eventually(lambda: os.path.exists("new.db-wal"))
        with Node("new.db") as node:
            process.communicate("no JSON")
            assert process.returncode == 1
            create(node, "a")
    invoke("get", "new.db", "notes", "a")


def test_a_command_outlives_the_removal_of_the_file_that_it_is_opening(monkeypatch):
    def removed_meanwhile(db):
        monkeypatch.setattr("anabranch.cli.database.Node", Node)
        raise StorageError("attempt to write a readonly database")

    monkeypatch.setattr("anabranch.cli.database.Node", removed_meanwhile)
    assert invoke("put", "new.db", "notes", "n1").stdout == "created notes/n1\n"


def test_no_database_is_made_over_another_file():
    Path("token").write_text("x")
    assert "not a database" in failure("put", "token", "notes", "n1")
    invoke("put", "a.db", "notes", "n1")
    assert "SQLite keeps the name" in failure("put", "a.db-wal", "notes", "n1")
    assert "no folder" in failure("put", "new/", "notes", "n1")
    assert Path("token").read_text() == "x" and sorted(os.listdir()) == ["a.db", "token"]


@posix
def test_a_server_that_is_stopped_keeps_its_new_database():
    with background("serve", "new.db", "--port", 0) as process:
        assert "listening" in process.stdout.readline()
        process.terminate()
        assert process.wait() == 0
    invoke("check", "new.db")


@posix
@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 1), (signal.SIGTERM, -signal.SIGTERM)])
@pytest.mark.parametrize("after", [0, 2])
def test_a_stopped_import_says_how_far_it_got(stop, code, after):
    script = f"""
import signal
from anabranch.cli import main
from anabranch.node.transfer import importing

def transact(core, work, transact=importing.transact):
    if len(list(core.replica.storage.scan("notes"))) == {after}:
        signal.raise_signal({int(stop)})
    return transact(core, work)

signal.signal(signal.SIGINT, signal.default_int_handler)
importing.transact, importing.BATCH_RECORDS = transact, 2
main(["import", "new.db", "notes"])
"""
    options = {"capture_output": True, "text": True, "timeout": DEADLINE}
    result = subprocess.run([sys.executable, "-c", script], input="{}" * 5, **options)
    assert result.returncode == code and f" {after} records" in result.stderr
    assert os.listdir() == (["new.db"] if after else [])
