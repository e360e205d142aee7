import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from anabranch import Node, Ref
from anabranch.cli import main
from anabranch.proto.values import same_value
from tests.cli.running import HOSTILE, INERT, data, failure, invoke
from tests.helpers import create, run_cli


@pytest.fixture
def db(tmp_path):
    return tmp_path / "app.db"


def stored(db, id="n1"):
    with Node(db) as node:
        return dict(node.get("notes", id))


def test_put_creates_and_then_changes_only_the_given_fields(db):
    assert invoke("put", db, "notes", "n1", "a=1", "b=2", "c=3").stdout == "created notes/n1\n"
    assert invoke("put", db, "notes", "n1", "a=9", "--unset", "c").stdout == "updated notes/n1\n"
    assert stored(db) == {"a": 9, "b": 2}


def test_a_value_is_json_only_where_that_loses_nothing(db):
    strings = ["Plan B", "", "a=b", "01234", "NaN", "-Infinity", "9" * 19, "9" * 5000]
    strings += ["12e3456", "1e-999", "[draft]", "+4912345", "2026-01-02", "True"]
    expected = {text: text for text in strings} | {
        "12": 12,
        "-9223372036854775808": -(2**63),
        "1.5": 1.5,
        "0.0e1": 0.0,
        "true": True,
        "null": None,
        '"12"': "12",
        '[1, {"a": "b"}]': [1, {"a": "b"}],
        '{"$bytes": "AP8="}': b"\0\xff",
        '{"$ref": ["notes", "n2"]}': Ref("notes", "n2"),
        '{"$datetime": "2026-01-02T01:00+01:00"}': datetime(2026, 1, 2, tzinfo=UTC),
    }
    invoke("put", db, "notes", "n1", *[f"f{n}={text}" for n, text in enumerate(expected)])
    fields = stored(db)
    for n, (text, value) in enumerate(expected.items()):
        assert same_value(fields[f"f{n}"], value), text


def test_string_is_never_read_as_json(db):
    invoke("put", db, "notes", "n1", "--string", "version=1.10", "--string", "word=null")
    assert stored(db) == {"version": "1.10", "word": "null"}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_standard_input_may_be_in_any_unicode_encoding(db, encoding):
    invoke("put", db, "notes", "n1", "-", input='{"title": "Чай 🍵"}\r\n'.encode(encoding))
    assert stored(db) == {"title": "Чай 🍵"}


@pytest.mark.parametrize(
    "creation",
    [["--text", "body=b", "--counter", "n=1"], ['{"body": {"$text": "b"}, "n": {"$counter": 1}}']],
)
def test_texts_and_counters_merge_with_a_peers_edits(db, creation, open_node):
    invoke("put", db, "notes", "n1", *creation)
    here, peer = open_node(db), open_node()
    here.sync_with(peer)
    with peer.begin() as tx:
        tx.edit("notes", "n1").update(body="ab", n=11)
    invoke("put", db, "notes", "n1", "--append", "body=c", "--increment", "n", "--increment=n=-5")
    here.sync_with(peer)
    assert stored(db) == {"body": "abc", "n": 7}


@pytest.mark.parametrize(
    ("arguments", "given", "cause"),
    [
        (["title"], None, "expected FIELD=VALUE"),
        (["=1"], None, "expected FIELD=VALUE"),
        (["a=1", "a=2"], None, "'a' is given twice"),
        (["a=1", "--unset", "a"], None, "'a' is given twice"),
        (['{"a": 1, "a": 2}'], None, "'a' is given twice"),
        (['{"a": 1e999}'], None, "does not fit"),
        (["a=[1e999]"], None, "does not fit"),
        (["a=[99999999999999999999]"], None, "field 'a'"),
        (["a=" + "[" * 100_000], None, "nests deeper"),
        (["a=\udcff"], None, "field 'a'"),
        (['a={"$text": 1}'], None, "takes a string"),
        (["--increment", "a=1.5"], None, "whole number"),
        (["a=x", "--increment", "a"], None, "no counter field"),
        (["{a: 1}"], None, "not one JSON object"),
        (["-"], b"", "not one JSON object"),
        (["-"], b"{}\n{}", "line 2"),
        (["-"], b"[1]", "must be one JSON object"),
        (["-"], '{"a": "é"}'.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_bad_input_is_named_and_creates_nothing(db, arguments, given, cause):
    assert cause in failure("put", db, "notes", "n1", *arguments, input=given)
    assert not db.exists()


@pytest.mark.parametrize("rest", [["title=x"], ["title="], ["a=1", "b=2"], ['{"a": 1}'], ["-"]])
def test_a_field_in_the_place_of_the_id_is_warned_of(db, rest):
    result = invoke("put", db, "notes", *rest)
    assert result.stdout == f"created notes/{rest[0]}\n" and "taken as the ID" in result.stderr


@pytest.mark.parametrize("id", ["n1", "YQ==", "{6f9619ff-8b86}"])
def test_an_ordinary_id_is_not_warned_of(db, id):
    assert invoke("put", db, "notes", id, "a=1").stderr == ""


@pytest.mark.parametrize("code", ["12e3456", "1e-999", "NaN", "9" * 30, "12"])
def test_a_query_reads_a_parameter_as_put_reads_a_value(db, code):
    invoke("put", db, "notes", "n1", f"code={code}")
    assert data("query", db, "notes", "code = ?", code)["id"] == "n1"


def test_on_windows_only_the_tilde_of_a_path_is_expanded(db, monkeypatch):
    windows = SimpleNamespace(**vars(os) | {"name": "nt"})
    for module in ("click.core", "anabranch.cli.paths"):
        monkeypatch.setattr(f"{module}.os", windows)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(db.parent))
    monkeypatch.setattr(sys, "argv", ["anabranch", "put", "~/app.db", "notes", "~", "a=$HOME"])
    main(standalone_mode=False)
    assert stored(db, "~") == {"a": "$HOME"}
    invoke("export", db, "notes", "~/out.jsonl")
    assert db.with_name("out.jsonl").exists()


def test_an_empty_db_argument_does_not_swallow_the_write():
    assert "DB is empty" in failure("put", "", "notes", "n1", "a=1")


def test_what_get_prints_as_json_can_be_put(db):
    with Node(db) as node:
        [event] = create(node, "n1", {"raw": b"a", "id": 5})
    printed = data("get", db, "notes", "n1")
    assert printed == {
        "collection": "notes",
        "id": "n1",
        "fields": {"id": 5, "raw": {"$bytes": "YQ=="}},
        "head": [event.id.hex()],
        "revision": 1,
    }
    copy = data("put", db, "notes", "n2", "-", input=json.dumps(printed))
    assert copy == data("get", db, "notes", "n2")
    assert stored(db, "n2") == stored(db)


def test_missing_things_exit_with_1(db):
    assert "there is no database" in failure("get", db, "notes", "n1")
    assert "there is no database" in failure("delete", db, "notes", "n1")
    invoke("put", db, "notes", "n1")
    assert data("delete", db, "notes", "n1") == {"collection": "notes", "id": "n1", "deleted": True}
    for command in ("get", "delete"):
        assert failure(command, db, "notes", "n1") == "Error: 'notes/n1' does not exist"


def test_escape_codes_and_markup_stay_text(db):
    key = (db, HOSTILE, HOSTILE)
    put = invoke("put", *key, f"{HOSTILE}={HOSTILE}", color=True)
    assert put.stdout == f"created {INERT}/{INERT}\n"
    got = invoke("get", *key, color=True)
    assert got.stdout == f'{INERT}/{INERT} (revision 1)\n  {INERT}  "{INERT}"\n'
    assert invoke("delete", *key, color=True).stdout == f"deleted {INERT}/{INERT}\n"


def test_get_escapes_what_the_terminal_cannot_encode(db):
    invoke("put", db, "notes", "n1", "a=é🍵")
    env = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert '"é\\U0001f375"' in run_cli("get", db, "notes", "n1", env=env, encoding="latin-1").stdout


def test_get_imports_nothing_heavy(db):
    invoke("put", db, "notes", "n1", "a=1")
    command = [sys.executable, "-X", "importtime", "-m", "anabranch", "get", db, "notes", "n1"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "click" in imported
    assert not imported & {"rich", "trio", "pycrdt", "lark", "websockets", "networkx"}


def test_processes_that_put_at_once_all_succeed(db):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda _: run_cli("put", db, "notes", "n1", "--increment", "n"), range(6)))
    assert stored(db) == {"n": 6}
