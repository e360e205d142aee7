import json

import pytest

from anabranch.cli.output import console, print_json, safe, table, without_passwords
from tests.cli.running import HOSTILE, INERT, invoke


def test_safe_spells_out_controls_and_keeps_other_text():
    assert safe(f"{HOSTILE}\n\udcff Чай") == f"{INERT}\\n\\udcff Чай"
    assert safe("a\n\r", keep="\n") == "a\n\\r"


def test_json_is_one_printable_line_that_reads_back(capsys):
    value = {"text": HOSTILE + "\n\x7f\u2028é"}
    print_json(value)
    [line] = capsys.readouterr().out.splitlines()
    assert line.isprintable() and json.loads(line) == value


def test_a_table_shows_markup_as_it_is(capsys):
    console().print(table(["[red]:smile:"], [[HOSTILE]]))
    printed = capsys.readouterr().out
    assert "[red]:smile:" in printed and INERT in printed


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at postgresql://ann:p@s/s@db/app now", "at postgresql://ann:***@db/app now"),
        ("postgresql:///app?password=x&port=1", "postgresql:///app?password=***&port=1"),
        ("postgresql://ann@db:5432/app", "postgresql://ann@db:5432/app"),
        ("ws://127.0.0.1:7470", "ws://127.0.0.1:7470"),
    ],
)
def test_passwords_become_stars(text, shown):
    assert without_passwords(text) == shown


def test_a_usage_error_hides_passwords_and_escape_codes():
    result = invoke("check", "a.db", "postgresql://ann:hunter2@db/app", HOSTILE, code=2, color=True)
    assert f"ann:***@db/app {INERT}" in result.stderr
