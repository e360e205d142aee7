import json
import signal
import subprocess
import sys

import pytest

from tests.helpers import DEADLINE, create, run_cli, update


@pytest.fixture
def db(tmp_path):
    return tmp_path / "a.db"


@pytest.fixture
def node(open_node, db):
    node = open_node(db)
    create(node, "a", {"n": 1, "title": "[red]\x1b[2J"})
    create(node, "b", {"n": 2, "title": "Köln"} | {f"field{n}": f"value{n}" for n in range(30)})
    return node


def test_a_table_shows_every_value_as_text(node, db):
    output = run_cli("query", db, "notes", "ORDER BY n DESC").stdout
    assert output.index("Köln") < output.index("[red]\\u001b[2J") < output.index("2 entities")
    assert all(f'"value{n}"' in output for n in range(30))
    assert max(map(len, output.splitlines())) < 1000


def test_json_lines_with_parameters(node, db):
    output = run_cli("query", db, "notes", "n > ? AND title = ?", 1, "Köln", "--json").stdout
    assert [json.loads(line)["id"] for line in output.splitlines()] == ["b"]


def test_a_syntax_error_is_shown_with_its_caret(node, db):
    result = run_cli("query", db, "notes", "n > > 1", check=False)
    assert result.returncode == 1
    assert result.stderr.endswith("  n > > 1\n      ^\n")


@pytest.mark.parametrize("as_json", [True, False])
def test_watch_follows_another_process_until_interrupted(node, db, as_json):
    command = [sys.executable, "-m", "anabranch", "query", db, "notes", "n = 1", "--watch"]
    with subprocess.Popen(
        command + ["--json"] * as_json,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            first, second = ('"added"', '"removed"') if as_json else ("1 entity", "0 entities")
            assert any(first in line for line in process.stdout)
            update(node, "a", {"n": 5})
            assert any(second in line for line in process.stdout)
            process.send_signal(signal.SIGINT)
            assert process.wait(DEADLINE) == 0
        finally:
            process.kill()
