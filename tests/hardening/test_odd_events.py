"""Events that are valid, but that no honest writer makes. Every way of reading must bear them."""

import io
from contextlib import suppress
from random import Random

import msgpack
import pytest
from click.testing import CliRunner

from anabranch import AnabranchError, InvalidEventError, Node, Ref
from anabranch.cli import main
from anabranch.proto.values import MAX_INT, MIN_INT
from tests.helpers import contents

from .forge import forge, id_of, no_internal_failure
from .mutate import AWKWARD, EFFORT

IDS = ["a", "b", "\0", "\x1b[2J[bold]"]
NAMES = ["f", "place", "", "id", "\0", "$text", "\x1b[2J[/x]"]
NUMBERS = [0, -1, 1, MAX_INT, MIN_INT]


def odd_value(random):
    def any_of(*usual):
        return random.choice(usual if random.random() < 0.8 else AWKWARD)

    position = [any_of(*NUMBERS) for _ in range(random.randrange(3))]
    place = {"parent": any_of(None, *IDS), "position": position, "move": any_of(*NUMBERS)}
    reference = msgpack.ExtType(1, msgpack.packb(["notes", random.choice(IDS)]))
    tagged = {random.choice(["$text", "$counter", "$ref", "$dict", "$bytes"]): any_of("x", 1)}
    return random.choice([place, place, reference, tagged, random.choice(AWKWARD)])


def odd_operations(random):
    makers = {
        "lww": lambda: odd_value(random),
        "counter": lambda: random.choice(NUMBERS),
        "text": lambda: random.choice([b"\0\0", [random.choice(IDS), b"\0\0"]]),
        "unset": lambda: odd_value(random),
        random.choice(NAMES): lambda: odd_value(random),
    }
    backends = random.sample(list(makers), random.randint(0, 3))
    return {name: {f: makers[name]() for f in random.sample(NAMES, 3)} for name in backends}


def feed_odd_events(node, random):
    stored = {id: [] for id in IDS}
    for _ in range(20):
        id = random.choice(IDS)
        parents = random.sample(stored[id], random.randint(0, min(3, len(stored[id]))))
        generation = 1 + max([parent[1] for parent in parents], default=0)
        life = max([parent[2] for parent in parents], default=1) + (random.random() < 0.15)
        data = forge(
            id,
            odd_operations(random) if life % 2 else {},
            parents=[parent[0] for parent in parents] or None,
            generation=generation,
            life=life,
            time=random.choice(NUMBERS),
            extensions=random.choice([{}, {"x": odd_value(random)}]),
        )
        with suppress(InvalidEventError):
            node.apply(data)
            stored[id].append((id_of(data), generation, life))
    assert any(stored.values())


def query(node, random, folder):
    node.index("notes", "f")
    with node.live("notes", "f != ? ORDER BY f DESC LIMIT 3", 0) as live:
        feed_odd_events(node, random)
        assert [e.id for e in live.items] == [
            e.id for e in node.fetch("notes", "f != ? ORDER BY f DESC LIMIT 3", 0)
        ]
    node.fetch("notes", "place.move > ? OR f = ? ORDER BY place", 0, Ref("notes", "a"))


def look_back(node, random, folder):
    for id in IDS:
        node.conflicts("notes", id)
        for event in node.history("notes", id):
            node.get_at("notes", id, event)
            with suppress(AnabranchError):
                node.revert("notes", id, event)


def rearrange(node, random, folder):
    tree = node.tree("notes")
    for _ in range(5):
        with suppress(AnabranchError):
            tree.move(random.choice(IDS), random.choice([None, *IDS]))
        with suppress(AnabranchError):
            tree.append(random.choice([None, *IDS]), {})
        assert len(list(tree.walk())) == len(node.fetch("notes"))


def mirror(node, random, folder):
    node.export_records("notes", io.BytesIO())
    with node.mirror(folder / "mirror.jsonl", poll=None) as file:
        file.flush()
    with Node() as rebuilt, rebuilt.mirror(folder / "mirror.jsonl", poll=None):
        assert repr(contents(rebuilt)) == repr(contents(node))


def run_commands(node, random, folder):
    path = str(folder / "db")
    commands = [["query", path, "notes"], ["status", path], ["check", path]]
    commands += [[name, path, "notes", id] for name in ("get", "log") for id in IDS]
    for command in commands:
        for options in ([], ["--json"]):
            result = CliRunner().invoke(main, command + options, color=True, catch_exceptions=False)
            assert "\x1b[2J" not in result.output


@pytest.mark.parametrize(
    ("use", "seeds"),
    [(query, 20), (look_back, 20), (rearrange, 30), (mirror, 20), (run_commands, 3)],
)
def test_odd_events_break_no_reader(use, seeds, tmp_path):
    for seed in range(seeds * EFFORT):
        (folder := tmp_path / str(seed)).mkdir()
        with Node(folder / "db", durability="normal") as node, no_internal_failure():
            random = Random(seed)
            feed_odd_events(node, random)
            use(node, random, folder)
            assert node.check().problems == ()
