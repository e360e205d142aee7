import os
import re
from itertools import count

from anabranch import Node
from tests.cli.running import failure
from tests.helpers import run_cli


def test_the_demo_shows_the_conflict_and_explains_the_merge(tmp_path):
    env = os.environ | {"COLUMNS": "80", "TMPDIR": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    shown = run_cli("demo", cwd=tmp_path, env=env).stdout.replace("|", " ")

    def rows(label):
        lines = re.findall(rf"^ +{label}  +(.*?) *$", shown, re.MULTILINE)
        return [re.split("  +", line) for line in lines]

    assert rows("stars") == [["1"] * 3, ["3", "3", "5"], ["7"] * 3]
    assert rows("body")[2] == ['"Pack hot tea, maps"'] * 3
    assert [len(set(row)) for row in rows("digest")] == [1, 2, 1]
    rivals = re.findall(r'("\w+ trip") +\(2, (\w+)\)', shown)
    assert len(rivals) == 2 and rivals[0][1] > rivals[1][1]
    assert rows("title")[2] == [rivals[0][0]] * 3
    assert re.search(r'"Friday" +\(3, \w+\) +wins: later generation', shown)
    assert not list(tmp_path.iterdir())


def test_the_demo_fails_if_the_phone_never_gets_back_to_the_hub(monkeypatch, open_node):
    connect, calls, elsewhere = Node.connect, count(), open_node().serve().url
    monkeypatch.setattr(
        Node, "connect", lambda node, url: connect(node, url if next(calls) < 2 else elsewhere)
    )
    assert "the nodes differ" in failure("demo")


def test_the_demo_fails_if_the_nodes_agree_on_the_wrong_winner(monkeypatch):
    get = Node.get
    monkeypatch.setattr(Node, "get", lambda *arguments: {**get(*arguments), "day": "Sunday"})
    assert "the wrong day" in failure("demo")
