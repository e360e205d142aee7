"""What version 1 stored and sent still opens, whole. The files in `fixtures/` never change."""

import json
import shutil
from pathlib import Path

import apsw
import pytest

from anabranch import Node, VersionError
from anabranch.node.sync.session import Session
from anabranch.proto.frames import Reassembler
from anabranch.proto.messages import decode_message
from anabranch.proto.tagged_json import from_json
from tests.helpers import assert_converged, contents, update

V1 = Path(__file__).parent / "fixtures" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text(encoding="utf-8"))
CONTENTS = {
    (collection, id): from_json(fields)
    for collection, entities in EXPECTED["entities"].items()
    for id, fields in entities.items()
}


def assert_whole(node):
    """The node has the fixture's data, and goes on working with it."""
    assert (contents(node), node.digest()) == (CONTENTS, EXPECTED["digest"])
    assert (node.check().problems, node.check().events) == ((), EXPECTED["events"])
    assert [note.id for note in node.fetch("notes", "rank > 2 ORDER BY rank")] == ["long", "reborn"]
    assert [child.id for child in node.tree("outline").children("top")] == ["first", "second"]
    update(node, "long", {"body": CONTENTS["notes", "long"]["body"][5:] + "!"})
    with Node() as peer:
        peer.sync_with(node)
        assert_converged(node, peer)


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copy(V1 / name, tmp_path)


def test_a_database(open_node, copy):
    node = open_node(copy("full.db"))
    assert node.index_for("notes", "rank = 1") == ("rank",)
    assert_whole(node)


def test_a_light_nodes_database_with_unpushed_work(open_node, copy):
    light, hub = open_node(copy("light.db")), open_node(copy("full.db"))
    assert light.get("notes", "long") == CONTENTS["notes", "long"]
    light.sync_with(hub)
    assert hub.get("notes", "merged") == {**CONTENTS["notes", "merged"], "offline": True}
    assert (len(contents(light)), light.check().problems) == (3, ())


def test_a_mirror(open_node, copy):
    node = open_node()
    assert not node.mirror(copy("mirror.jsonl")).problems
    assert_whole(node)


@pytest.mark.parametrize("peer", ["full", "light"])
def test_a_recorded_peer_is_answered_as_it_was(open_node, copy, peer):
    hub = open_node(copy("full.db"))
    session = Session(hub._role, leads=True, now=0, heartbeat=None)
    recorded, answered = [], []
    for line in (V1 / f"{peer}.wire").read_text().splitlines():
        sender, frame = line.split()
        if sender == "client":
            session.receive(bytes.fromhex(frame), 0)
        else:
            recorded.append(bytes.fromhex(frame))
            answered += session.poll(0) if len(answered) < len(recorded) else []

    def decoded(frames):
        return [decode_message(Reassembler().add(frame, 2**20)) for frame in frames]

    assert (session.error, decoded(answered)) == (None, decoded(recorded))
    assert hub.get("notes", "merged")["offline"] is True


def test_a_newer_database_is_refused_and_left_as_it_is(copy):
    path = Path(copy("full.db"))
    connection = apsw.Connection(str(path))
    connection.pragma("user_version", 3)
    connection.close()
    before = path.read_bytes()
    with pytest.raises(VersionError, match="upgrade"):
        Node(path)
    assert path.read_bytes() == before
