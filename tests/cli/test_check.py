from contextlib import closing

import apsw
import pytest

from anabranch import Node
from tests.cli.running import data, failure, invoke
from tests.helpers import create, update


@pytest.fixture
def db(tmp_path):
    with Node(tmp_path / "app.db", durability="normal") as node:
        create(node, "n1", {"title": "first"})
        update(node, "n1", {"title": "second"})
        create(node, "n2", {"title": "other"})
    return tmp_path / "app.db"


def execute(db, sql):
    with closing(apsw.Connection(str(db))) as connection:
        connection.execute(sql)


def copied(column):
    other = f"SELECT {column} FROM entities WHERE id = 'n2'"
    return f"UPDATE entities SET {column} = ({other}) WHERE id = 'n1'"


def test_a_sound_database_passes(db):
    assert invoke("check", db).stdout == "checked 2 entities and 3 events: ok\n"
    assert data("check", db) == {"ok": True, "entities": 2, "events": 3, "problems": []}


def test_a_flipped_bit_in_an_old_event_is_found(db):
    db.write_bytes(db.read_bytes().replace(b"first", b"girst"))
    lines = invoke("check", db, code=1).stdout.splitlines()
    assert "'notes/n1'" in lines[0] and "does not hash to its id" in lines[0]
    assert "problem" in lines[-1]


@pytest.mark.parametrize(
    "damage",
    [
        copied("state"),
        copied("fields"),
        copied("head"),
        "UPDATE entities SET state = x'c1' WHERE id = 'n1'",
        "UPDATE events SET data = x'00' WHERE position = 1",
        "DELETE FROM events WHERE position = 1",
        "DELETE FROM events WHERE position = 2",
    ],
)
def test_damage_is_reported_with_its_entity(db, damage):
    execute(db, damage)
    report = data("check", db, code=1)
    assert not report["ok"]
    assert any("'notes/n1'" in problem for problem in report["problems"])
    assert not any("'notes/n2'" in problem for problem in report["problems"])


def test_a_lost_entity_is_found(db):
    execute(db, "DELETE FROM entities WHERE id = 'n1'")
    assert data("check", db, code=1)["problems"]


@pytest.mark.parametrize("size", [0, 1, 50, 1000, 8192, -4096])
def test_a_truncated_file_fails_and_is_left_alone(db, size):
    db.write_bytes(rest := db.read_bytes()[:size])
    assert invoke("check", db, code=1).output
    assert db.read_bytes() == rest


def test_a_file_cut_short_inside_its_last_page_fails(db):
    with Node(db) as node:
        create(node, "large", {"text": "x" * 50_000})
    db.write_bytes(db.read_bytes()[:-4000])
    assert invoke("check", db, code=1).output


def test_garbage_is_no_database(db):
    db.write_bytes(bytes(range(256)) * 40)
    assert "not a database" in failure("check", db)


def test_a_newer_format_asks_for_an_upgrade(db):
    execute(db, "PRAGMA user_version = 999")
    assert "upgrade Anabranch" in failure("check", db)


def test_another_programs_database_is_left_alone(tmp_path):
    execute(db := tmp_path / "theirs.db", "CREATE TABLE songs (name)")
    before = db.read_bytes()
    assert "not one of Anabranch" in failure("check", db)
    assert db.read_bytes() == before
