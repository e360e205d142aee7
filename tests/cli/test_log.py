import json
import random
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from anabranch import Counter, Node, Text
from anabranch.cli import main
from anabranch.cli.log_layout import SHARED_LANE, lay_out
from tests.helpers import create, run_cli, update

SVG = "{http://www.w3.org/2000/svg}"
HOSTILE = "\x1b[2J\x9b\0\r\n\u202e\uffff</text><script>&]]>"


@pytest.fixture
def db(tmp_path):
    return str(tmp_path / "log.db")


def log(*arguments, code=0):
    result = CliRunner().invoke(main, ["log", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture
def diamond(db):
    with Node(db, clock=lambda: 86400) as node, Node(clock=lambda: 86400) as peer:
        first = create(node, "n", {"body": Text("hi"), "stars": Counter(1)})
        peer.apply(first)
        left = update(node, "n", {"title": "a"})
        right = update(peer, "n", {"body": "h!"}) + update(peer, "n", {"title": "b"})
        node.apply(right)
        with node.begin() as tx:
            del tx.edit("notes", "n")["stars"]
    return tx.events + right[::-1] + left + first


def test_a_merge_is_drawn_with_what_each_event_did(db, diamond):
    lines = run_cli("log", db, "notes", "n").stdout.splitlines()
    assert (lines[0][0], lines[1], lines[-2], lines[-1][0]) == ("◉", "├─╮", "├─╯", "●")
    for event, text in zip(
        diamond,
        [
            "merge  stars removed",
            'edit   title="b"',
            'edit   body +"!" -1 char',
            'edit   title="a" (lost)',
            'create body +"hi", stars +1',
        ],
        strict=True,
    ):
        tail = f"{event.id.hex()[:10]} 1970-01-02 00:00:00Z {event.writer.hex()[:6]} {text}"
        assert sum(line.endswith(tail) for line in lines) == 1


def test_json_has_each_event_before_its_parents(db, diamond):
    rows = [json.loads(line) for line in log(db, "notes", "n", "--json").splitlines()]
    order = [row["id"] for row in rows]
    assert sorted(order) == sorted(event.id.hex() for event in diamond)
    assert all(order.index(p) > at for at, row in enumerate(rows) for p in row["parents"])
    assert [row["head"] for row in rows] == [True, False, False, False, False]
    assert rows[order.index(diamond[3].id.hex())]["lost"] == ["title"]
    assert rows[0]["time"] == "1970-01-02T00:00:00.000+00:00"


def test_a_limit_says_what_it_left_out(db, diamond):
    assert log(db, "notes", "n", "-n", 2).splitlines()[-1] == "… 2 of 5 events"
    assert log(db, "notes", "n", "-n", 10**30) == log(db, "notes", "n")


def test_mistakes_get_a_message(db, diamond, tmp_path):
    assert "has no history" in log(db, "notes", "other", code=1)
    assert "no database" in log(tmp_path / "typo.db", "notes", "n", code=1)
    assert "No such file" in log(db, "notes", "n", "--svg", tmp_path / "no" / "x.svg", code=1)
    assert "the database itself" in log(db, "notes", "n", "--svg", db, code=1)


@pytest.mark.parametrize("seconds", [9e15, -9e15])
def test_hostile_text_and_times_stay_text(db, tmp_path, seconds):
    id = HOSTILE.replace("\0", "")
    with Node(db, clock=lambda: seconds) as node:
        create(node, id, {HOSTILE: HOSTILE, "t": Text(HOSTILE), "long": "x" * 10**6})
    for options in ([], ["--json"]):
        output = log(db, "notes", id, *options)
        assert output.count("\n") == 1
        assert not set(output) & set("\x1b\x9b\0\r\u202e")
    assert json.loads(output)["time"] is None
    log(db, "notes", id, "--svg", tmp_path / "x.svg")
    drawing = ElementTree.parse(tmp_path / "x.svg").getroot()
    tags = {element.tag.removeprefix(SVG) for element in drawing.iter()}
    assert tags == {"svg", "title", "rect", "g", "text", "circle"}
    assert "</text><script>&]]>" in drawing.find(f"{SVG}title").text


def test_a_wide_merge_in_a_long_history_stays_narrow(db, tmp_path):
    with Node() as node, Node(db) as stored:
        first = create(node, "n")
        for n in range(200):
            with Node() as peer:
                peer.apply(first)
                node.apply(update(peer, "n", {"x": n}))
        for n in range(2000):
            update(node, "n", {"y": n})
        stored.apply(node.history("notes", "n"))
    lines = log(db, "notes", "n").splitlines()
    assert sum("Z " in line for line in lines) == 2201
    assert max(map(len, lines)) < 100
    assert lines[-1][0] == "●"
    log(db, "notes", "n", "--svg", tmp_path / "x.svg")
    assert len(ElementTree.parse(tmp_path / "x.svg").findall(f"{SVG}g[@id]")) == 2201


@pytest.mark.parametrize("seed", range(10))
def test_following_the_lines_leads_to_exactly_the_parents(seed):
    chance = random.Random(seed)
    nodes = [Node(entropy=chance.randbytes, clock=lambda: 0) for _ in range(4)]
    for node in nodes:
        create(node, "n")
    for n in range(40):
        update(chance.choice(nodes), "n", {"x": n})
        chance.choice(nodes).apply(chance.choice(nodes).history("notes", "n"))
    events = nodes[0].history("notes", "n")
    sources = {}
    for row in lay_out(events):
        assert row.width <= SHARED_LANE
        children = {event.id for event in events if row.event.id in event.parents}
        assert sources.pop(row.lane, set()) == children
        assert sources.keys() == row.passing
        for lane in row.parents:
            sources.setdefault(lane, set()).add(row.event.id)
        if row.joining is not None:
            sources[row.lane] |= sources.pop(row.joining)
    assert not sources
