"""Which files the commands replace, and which they leave."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.running import failure, invoke

EXPORT = ("export", "a.db", "notes")
SVG = ("log", "a.db", "notes", "n1", "--svg")
REPORT = ("sim", "--steps", 0, "--nodes", 2, "--report")
BACKUP = ("backup", "a.db")
RECORD = '{"$id":"n1","a":1}\n'

OTHER_FILES = {
    "notes.txt": b"Buy tea\n",
    "token": b"s3cret\n",
    "key.json": b"-----BEGIN PRIVATE KEY-----\n",
    "package.json": b'{\n  "name": "app"\n}\n',
    "settings.toml": b"[tool]\na = 1\n",
    "photo.svg": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
}


@pytest.fixture(autouse=True)
def in_a_folder_with_a_database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("put", "a.db", "notes", "n1", "a=1")


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("command", [EXPORT, SVG, REPORT, BACKUP], ids=lambda words: words[0])
def test_a_file_that_is_something_else_is_left(command):
    invoke("put", "b.db", "notes", "n1")
    invoke("mirror", "b.db", "mirror.jsonl")
    Path("utf16.jsonl").write_text("=======\n" + Path("mirror.jsonl").read_text(), "utf-16")
    for name, content in OTHER_FILES.items():
        Path(name).write_bytes(content)
    os.symlink("notes.txt", "link.jsonl")
    os.link("a.db", "hard.jsonl")
    before = files()
    names = ["a.db", "a.db-wal", "a.db-journal", "b.db", "b.db-wal", "mirror.jsonl", "utf16.jsonl"]
    for name in [*names, "link.jsonl", "hard.jsonl", *OTHER_FILES]:
        assert "; name a" in failure(*command, name)
    assert files() == before


@pytest.mark.parametrize("command", [EXPORT, (*EXPORT, "--array"), SVG, REPORT], ids=str)
def test_an_earlier_output_is_replaced_behind_its_link(command):
    os.symlink("real", "link")
    invoke(*command, "link")
    with open("real", "a") as file:
        file.write("stale")
    invoke(*command, "link")
    assert os.path.islink("link") and b"stale" not in Path("real").read_bytes()


@pytest.mark.parametrize("old", ["", "[]", '[\n  {\n    "a": 1', '{\n  "$id": "a"', '{"a": 1}'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_records_are_replaced_however_they_were_saved(old, encoding):
    Path("out").write_text(old, encoding)
    os.chmod("out", 0o440)
    invoke(*EXPORT, "out")
    assert Path("out").read_text() == RECORD and os.stat("out").st_mode & 0o777 == 0o440


@pytest.mark.parametrize("command", [EXPORT, SVG, BACKUP, ("mirror", "a.db")], ids=str)
def test_a_path_means_what_the_system_means(command):
    os.makedirs("disk/profile")
    os.symlink("disk/profile", "profile")
    invoke(*command, "profile/../out")
    for name in ("out/", "missing/../out"):
        failure(*command, name)
    assert os.path.exists("disk/out") and not os.path.exists("out")


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdout")
def test_a_file_behind_standard_output_is_added_to():
    Path("all.jsonl").write_text(RECORD)
    with open("all.jsonl", "a") as file:
        command = [sys.executable, "-m", "anabranch", *EXPORT, "/dev/stdout"]
        subprocess.run(command, stdout=file, check=True)
    assert Path("all.jsonl").read_text() == RECORD * 2
