import json

import pytest

from anabranch import Node, ReadOnly
from anabranch.node.storage.storage import Watermark
from anabranch.node.sync.status import LinkNote
from anabranch.proto.packing import pack
from tests.cli.running import HOSTILE, INERT, background, data, failure, invoke
from tests.helpers import create, eventually, update


@pytest.fixture
def db(tmp_path):
    with Node(tmp_path / "app.db") as node:
        create(node, "n1")
        update(node, "n1", {"a": 1})
    return tmp_path / "app.db"


def test_status_gives_the_size_and_the_digest(db, open_node):
    digest = open_node(db).digest()
    expected = {"entities": 1, "events": 2, "digest": digest, "peers": [], "mirrors": []}
    assert data("status", db) == expected
    assert digest in invoke("status", db).stdout


def test_changes_are_pending_until_the_peer_has_stored_them(db, open_node):
    hub = open_node()
    create(hub, "theirs")
    url = hub.serve().url
    invoke("sync", db, url)
    [peer] = data("status", db)["peers"]
    assert (peer["url"], peer["last_state"], peer["pending"]) == (url, "closed", 0)
    invoke("put", db, "notes", "n2")
    assert data("status", db)["peers"][0]["pending"] == 1
    assert "up to 1 event" in invoke("status", db).stdout


def test_refused_changes_stay_pending(db, open_node):
    failure("sync", db, open_node().serve(policy=ReadOnly()).url)
    [peer] = data("status", db)["peers"]
    assert (peer["refusals"], peer["pending"]) == (2, 2)


def test_discarded_events_are_not_counted(db, open_node):
    invoke("sync", db, open_node().serve(policy=ReadOnly()).url, "--discard-refused")
    invoke("put", db, "notes", "n2")
    open_node(db)._core.replica.storage.set_watermark("mirror notes.jsonl", Watermark(1))
    status = data("status", db)
    assert status["events"] == data("check", db)["events"] == 1
    assert [each["pending"] for each in status["peers"] + status["mirrors"]] == [1, 1]


def test_a_killed_link_is_shown_as_the_past(db, open_node):
    url = open_node().serve().url
    with background("sync", db, url, "--watch", "--json", "--timeout", 3) as process:
        assert json.loads(process.stdout.readline())["state"] == "synced"
        eventually(lambda: data("status", db)["peers"][0]["last_state"] == "synced")
    invoke("put", db, "notes", "n2")
    shown = invoke("status", db).stdout
    assert "last report       was " in shown and "up to 1 event" in shown


def test_notes_are_dated_and_inert_and_mirrors_are_counted(db, open_node):
    storage = open_node(db)._core.replica.storage
    note = LinkNote("syncing", HOSTILE, 40, 0, None, 86400)
    storage.set_watermark("peer ws://hub", Watermark(2, pack(note)))
    storage.set_watermark("mirror notes.jsonl", Watermark(1, b"its own"))
    assert data("status", db)["mirrors"] == [{"path": "notes.jsonl", "pending": 1}]
    shown = invoke("status", db, color=True).stdout
    for part in (INERT, "days ago (1970-01-02 00:00:00 UTC)", "about 40 events", "up to 1 event"):
        assert part in shown
