"""Import and export."""

import io
import json
import os
from dataclasses import astuple
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch import Counter, InputError, NotFoundError, Ref, StorageError, Text, ValidationError
from anabranch.node.transfer import importing
from anabranch.node.transfer.json_stream import RecordReader
from tests.data import data_path, load_data
from tests.helpers import DEADLINE, contents, create, update
from tests.node.mirror.tools import full_disk

RECORDS = [{"id": 7, "name": "Zoë 😀", "tags": [1, None]}, {"id": "x", "score": 1.5}]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
PRETTY = json.dumps(RECORDS, indent=2, ensure_ascii=False)


def load(node, data, **options):
    stream = io.StringIO(data) if isinstance(data, str) else io.BytesIO(data)
    return astuple(node.import_records("notes", stream, **options))


def dump(node, **options):
    node.export_records("notes", stream := io.StringIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        LINES.rstrip(),
        "\n" + LINES.replace("\n", "\r\n \r\n"),
        LINES.replace("\n", "\r"),
        LINES.replace("7", "7.0"),
        PRETTY,
        json.dumps(RECORDS),
        "".join(json.dumps(record, indent="\t") for record in RECORDS),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_people_save_them_give_one_result(open_node, text, encoding):
    node = open_node()
    assert load(node, text.encode(encoding), id_field="id") == (2, 0, 0)
    assert contents(node) == {("notes", "7"): RECORDS[0], ("notes", "x"): RECORDS[1]}
    assert type(node.get("notes", "7")["id"]) is int


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@given(
    st.lists(st.dictionaries(st.text(), json_values, max_size=3), max_size=3),
    st.integers(1, 9),
    st.sampled_from([None, 1]),
)
def test_where_the_reads_end_changes_nothing(records, size, indent):
    stream = io.StringIO(json.dumps(records, indent=indent))
    reader = RecordReader("f", lambda _: stream.read(size))
    assert [record for _, _, record in reader] == records


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b'{"id": "7"}', "also that of the record in line 1"),
        (b'{"ID": 1}', "no id field 'id'; its fields are 'ID'"),
        (b'{"id": null}', "null cannot be an id"),
        (b'{"id": true}', "true cannot be an id"),
        (b'{"id": ""}', "cannot be an id"),
        (b'{"id": 1.5}', "cannot be an id"),
        (b'{"id": 1e20}', "cannot be an id"),
        (b'{"id": 1, "a": {"b": 1, "b": 2}}', "'b' appears twice"),
        (b'{"id": 1, "a": [9223372036854775808]}', "field 'a': the integer does not fit"),
        (b'{"id": 1, "a": %s}' % (b"9" * 5000), "does not fit"),
        (b'{"id": 1, "a": 1e999}', "1e999 does not fit"),
        (b'{"id": 1, "a": 1e-999}', "1e-999 does not fit"),
        (b'{"id": 1, "a": {"$text": "\\ud800"}}', "lone surrogate"),
        (b'{"id": 1, "\\ud800": 1}', "lone surrogate"),
        (b'{"id": 1, "a": "caf\xe9"}', "0xe9 is not valid"),
        (b'{"id": 1, "a": {"$datetime": "2020-01-01"}}', "no time zone"),
        (b'{"id": 1, "a": %s}' % (b"[" * 70 + b"]" * 70), "nests deeper"),
        (b'{"id": 1, "a": %s}' % (b"[" * 200_000), "nests deeper"),
        (b'{"id": 1, "a": "%s"}' % (b"x" * 2**24), "limit for one event"),
        (b"42", "expected a record"),
        (b"[[1]]", "expected a record"),
        (b'[{"id": 1},]', "no comma after the last record"),
        (b'[{"id": 1}', "the file ends"),
        (b'{"id": 1, "a": "cut', "unterminated string"),
        (b"{'id': 1}", "invalid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named_and_nothing_is_written(open_node, tmp_path, monkeypatch, bad, cause):
    monkeypatch.setattr(importing, "BATCH_RECORDS", 1)
    (path := tmp_path / "in.jsonl").write_bytes(LINES.encode() + b"\n" + bad)
    node = open_node()
    with pytest.raises(InputError, match=r"in\.jsonl, line 4: ") as caught:
        node.import_records("notes", path, id_field="id")
    assert cause in str(caught.value)
    assert node.collections() == []


def test_a_record_that_shares_its_line_is_numbered(open_node):
    with pytest.raises(InputError, match="line 1, record 3: null cannot be an id"):
        load(open_node(), '[{"id": 1}, {"id": 2}, {"id": null}]', id_field="id")


def test_a_legacy_encoding_is_read_when_it_is_named(open_node):
    load(node := open_node(), '{"$id": "a", "price": "5 €"}'.encode("cp1252"), encoding="cp1252")
    assert node.get("notes", "a")["price"] == "5 €"
    with pytest.raises(ValidationError, match="not the name of a text encoding"):
        load(node, b"{}", encoding="nonsense")


def test_a_second_import_writes_only_what_changed(new_node):
    node = new_node()
    load(node, LINES, id_field="id")
    update(node, "7", {"mine": True})
    digest, batches = node.digest(), []
    assert load(node, LINES.replace("7", '"7"'), id_field="id") == (0, 0, 2)
    assert node.digest() == digest
    node._core.replica.observers.add(batches.append)
    assert load(node, LINES.replace("[1,", "[1.0,"), id_field="id") == (0, 1, 1)
    assert [event.operations for event in batches[0].events] == [{"lww": {"tags": [1.0, None]}}]
    assert node.get("notes", "7")["mine"]


@pytest.mark.parametrize("array", [False, True])
def test_an_export_is_read_back_with_ids_and_types(new_node, array):
    a, b = new_node(), new_node()
    values = {"at": datetime(2020, 1, 1, tzinfo=UTC), "raw": b"\0", "to": Ref("a", "b")}
    values |= {"far": float("inf"), "one": 1.0, "like a tag": {"$bytes": "AA=="}}
    create(a, "a", values | {"body": Text("hi" * 2000), "stars": Counter(2)})
    create(a, "b", {"id": "mine", "$id": "also mine", "$$id": 1})
    create(a, "empty")
    text = dump(a, array=array)
    assert load(b, text) == (3, 0, 0) and load(b, text) == load(a, text) == (0, 0, 3)
    assert contents(b) == contents(a) and dump(b, array=array) == text
    with b.begin() as tx:
        tx.edit("notes", "a").text("body").append("!")
        tx.edit("notes", "a").increment("stars")
    assert not array or len(json.loads(text)) == 3


def test_a_failure_midway_says_what_was_imported(open_node, monkeypatch):
    node = open_node()
    monkeypatch.setattr(importing, "BATCH_RECORDS", 1)

    def fail(*_):
        raise StorageError("the disk is full")

    def progress(done, total):
        if total:
            monkeypatch.setattr(node._core.replica.storage, "write", fail)

    with pytest.raises(StorageError, match=r"lines 2 to 2: the disk is full\. The 1 records"):
        load(node, LINES, id_field="id", progress=progress)
    monkeypatch.undo()
    assert load(node, LINES, id_field="id") == (1, 0, 1)


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("is_update", [False, True])
def test_ctrl_c_around_a_commit_says_what_was_imported(new_node, monkeypatch, is_stored, is_update):
    node = new_node()
    if is_update:
        create(node, "x")
    monkeypatch.setattr(importing, "BATCH_RECORDS", 1)
    write = node._core.replica.storage.write

    def interrupted(*arguments):
        if is_stored:
            write(*arguments)
        raise KeyboardInterrupt

    def progress(done, total):
        if total:
            monkeypatch.setattr(node._core.replica.storage, "write", interrupted)

    with pytest.raises(KeyboardInterrupt, match=f"The first {1 + is_stored} records are imported"):
        load(node, LINES, id_field="id", progress=progress)
    assert ("score" in (node.get("notes", "x") or {})) == is_stored


def test_a_collection_that_never_existed_does_not_empty_an_export(new_node, tmp_path):
    node, path = new_node(), tmp_path / "out.jsonl"
    for _ in range(2):
        assert node.export_records("notes", path, array=True) == 0
    create(node, "a")
    node.export_records("notes", path)
    with pytest.raises(NotFoundError, match="no collection 'note'"):
        node.export_records("note", path)
    assert path.read_text() == '{"$id":"a"}\n'
    node.transact(lambda tx: tx.delete("notes", "a"))
    assert node.export_records("notes", path) == 0 and path.read_text() == ""


def test_an_export_does_not_replace_a_database_that_is_open(open_node, tmp_path):
    create(node := open_node(), "a")
    create(other := open_node(tmp_path / "other.json"), "b")
    for end in ("", "-wal", "-shm", "-journal"):
        with pytest.raises(ValidationError, match="name another file"):
            node.export_records("notes", tmp_path / f"other.json{end}")
    assert other.check().ok


def test_a_failed_export_leaves_the_old_file(open_node, tmp_path, monkeypatch):
    create(node := open_node(), "a")
    (path := tmp_path / "out.jsonl").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        node.export_records("notes", path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_football_survives_import_a_socket_and_export(open_node, tmp_path):
    a, b = open_node(tmp_path / "a.db"), open_node()
    a.import_records("notes", data_path("football.json"))
    b.connect(a.serve().url).wait_synced(DEADLINE)
    exported = json.loads(dump(b, ids=False, array=True))
    original = load_data("football.json")
    assert json.dumps(exported, sort_keys=True) == json.dumps(original, sort_keys=True)
