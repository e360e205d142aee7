import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from anabranch.cli import main
from tests.helpers import DEADLINE, assert_converged, create, eventually, run_cli


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(command, input=None, exit_code=0):
    result = CliRunner().invoke(main, command, input=input, catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def test_an_export_pipes_into_an_import(tmp_path, open_node):
    (tmp_path / "in.json").write_text('[{"n": 7, "name": "Zoë\\u001b"}]', "utf-16")
    assert "1 record: 1 created" in invoke("import a.db c in.json --id n").stdout
    exported = run_cli("export", "a.db", "c").stdout
    assert exported == '{"$id":"7","n":7,"name":"Zoë\\u001b"}\n'
    result = run_cli("import", "b.db", "c", "-", "--json", input=exported)
    assert json.loads(result.stdout) == {"created": 1, "updated": 0, "unchanged": 0}
    assert open_node("b.db").get("c", "7")["name"] == "Zoë\x1b"


def test_export_writes_a_file_of_plain_records(tmp_path):
    invoke("import a.db c", '{"a": 1}\n{"a": 2}')
    invoke("export a.db c out.json --array --no-ids")
    assert json.loads((tmp_path / "out.json").read_text()) == [{"a": 1}, {"a": 2}]
    assert "the collections are: 'c'" in invoke("export a.db typo").stderr
    assert "the database itself" in invoke("export a.db c a.db", exit_code=1).stderr


def test_a_mistyped_collection_writes_no_file_but_an_emptied_one_does(tmp_path):
    invoke("put a.db notes n1 a=1")
    invoke("export a.db notes out.jsonl")
    for name in ("out.jsonl", "new.jsonl"):
        assert "are: 'notes'" in invoke(f"export a.db note {name}", exit_code=1).stderr
    assert (tmp_path / "out.jsonl").read_text() and not (tmp_path / "new.jsonl").exists()
    invoke("delete a.db notes n1")
    invoke("export a.db notes out.jsonl")
    assert (tmp_path / "out.jsonl").read_text() == ""


def test_an_import_without_its_collection_warns(tmp_path):
    (tmp_path / "in.jsonl").write_text('{"a": 1}')
    assert "taken as the COLLECTION" in invoke("import a.db in.jsonl", "").stderr


def test_a_bad_file_is_reported_with_its_line(tmp_path):
    (tmp_path / "in.jsonl").write_text('{"a": 1}\n{"a": }\n')
    assert "in.jsonl, line 2: invalid JSON" in invoke("import a.db c in.jsonl", exit_code=1).stderr
    assert not (tmp_path / "a.db").exists()


def test_mirror_rebuilds_a_database_and_reports_bad_lines(tmp_path, open_node):
    assert "no database" in invoke("mirror typo.db m.jsonl", exit_code=1).stderr
    invoke("import a.db c", '{"a": 1}\n{"a": 2}')
    assert "loaded 0 events, wrote 2" in invoke("mirror a.db m.jsonl").stdout
    with (tmp_path / "m.jsonl").open("a") as file:
        file.write("junk\n")
    result = invoke("mirror b.db m.jsonl --json")
    report = json.loads(result.stdout)
    assert report["loaded"] == 2 and [problem["line"] for problem in report["problems"]] == [3]
    assert "m.jsonl, line 3" in result.stderr and "m.jsonl.rejected" in result.stderr
    assert_converged(open_node("a.db"), open_node("b.db"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_a_watched_mirror_follows_another_process_and_flushes_when_stopped(tmp_path, open_node):
    node, other = open_node("a.db"), open_node()
    command = [sys.executable, "-m", "anabranch", "mirror", "a.db", "m.jsonl", "--watch"]
    with subprocess.Popen([*command, "--debounce", "3600"], stdout=subprocess.PIPE) as process:
        try:
            assert b"loaded 0" in process.stdout.readline()
            create(other, "theirs")
            other.mirror("m.jsonl").close()
            eventually(lambda: node.get("notes", "theirs"))
            create(node, "ours")
        finally:
            process.terminate()
        assert process.wait(DEADLINE) == 0
    assert '"entity":"ours"' in (tmp_path / "m.jsonl").read_text()


def test_backup(open_node):
    create(node := open_node("a.db"), "a")
    invoke("backup a.db copy.db")
    assert "overwrites nothing" in invoke("backup a.db copy.db", exit_code=1).stderr
    assert_converged(node, open_node("copy.db"))
