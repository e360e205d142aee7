"""mypy, with no plugin, on a program whose comments say what it must report."""

import re
import subprocess
import sys

PROGRAM = """
from __future__ import annotations
from dataclasses import field
from enum import Enum
from typing import Annotated, reveal_type
from anabranch import Counter, Model, Node, RefTo, Text, View, derived

class Note(Model, collection="notes"):
    title: str
    body: Annotated[str, Text] = ""
    stars: Annotated[int, Counter] = 0
    tags: list[Tag] = field(default_factory=list)
    owner: RefTo[User] | None = None
    rank: int

class Tag(Enum):
    RED = "red"

class User(Model, collection="users"):
    name: str

@derived
def count(db: View) -> int:
    return len(db.fetch(Note)) + count(db)

async def main(node: Node) -> None:
    reveal_type(node.get(Note, "n"))  # Note | None
    reveal_type(node.get("notes", "n"))  # Entity | None
    reveal_type(node.fetch(Note, "stars > ?", 1))  # Page[Note]
    reveal_type(node.fetch(Note, after=node.fetch(Note)[-1])[0].tags)  # list[Tag]
    reveal_type(node.live(Note))  # Live[Note]
    reveal_type(node.snapshot().get(Note, "n"))  # Note | None
    reveal_type(node.snapshot().fetch(Note))  # Page[Note]
    reveal_type(await node.fetch_async(Note))  # Page[Note]
    reveal_type(await node.live_async("notes"))  # Live[Entity]
    reveal_type(count(node) + count(node.draft()))  # int
    count(node.snapshot())  # arg-type
    with node.begin() as tx:
        user = tx.create(User(name="Ada"), id="ada")
        reveal_type(user.ref)  # RefTo[User]
        reveal_type(tx.create("notes", {}))  # Edit
        reveal_type(tx.get(Note, "n"))  # Note | None
        note = tx.edit(Note, "n")
        reveal_type(note.body)  # str
        note.body = "new"
        note.stars += 1
        note.tags.append(Tag.RED)
        note.edit_text("body").splice(0, 1, "N")
        note.owner = user.ref
        note.owner = RefTo(User, "ada")
        tx.delete(Note, note.id)
        note.title = 1  # assignment
        note.stars += "1"  # operator
        note.tags.append("red")  # arg-type
        note.owner = note.ref  # assignment
        note.titel = "x"  # attr-defined
        note.id = "x"  # misc
        Note(title=1, rank=1)  # arg-type
        Note(title="a")  # call-arg
        Note(title="a", rank=1, colour=2)  # call-arg
        node.get(int, "n")  # type-var
"""


def test_mypy_infers_the_types_and_reports_the_planted_errors(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "--cache-dir", "cache", "program.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    pattern = r'^program.py:(\d+): (?:note: Revealed type is "(.*)"|error: .*\[([\w-]+)\])$'
    reported = [
        (int(line), re.sub(r"(\w+\.)+", "", revealed) or code)
        for line, revealed, code in re.findall(pattern, result.stdout, re.MULTILINE)
    ]
    lines = enumerate(PROGRAM.split("\n"), 1)
    expected = [(number, line.split("# ")[1]) for number, line in lines if "# " in line]
    assert reported == expected, result.stdout + result.stderr
