"""Release 1 and the checkout, on the same databases, mirrors and sockets."""

import pytest

from anabranch import Node, SyncTimeoutError, ValidationError
from tests.helpers import DEADLINE, assert_converged, create, eventually
from tests.node.mirror.test_parts import Hiding

from .process import Process, RemoteError
from .workload import describe, discard_an_edit, edit, storage_of, write_everything


def assert_same(node, old, name="node"):
    shared = describe(node)["shared"]
    assert shared == old.get(f"describe({name})")["shared"]
    assert shared["problems"] == []


def test_the_other_process_runs_release_1(old, release1_site):
    file, version = old.get("""
        from anabranch.node.storage import sqlite_file
        sqlite_file.__file__, sqlite_file.FORMAT_VERSION""")
    assert (file.startswith(str(release1_site)), version) == (True, 1)


def test_its_database_opens_unchanged_and_takes_more_writes(old, location, open_node, tmp_path):
    written = old.get(
        """
        with open_node(location) as node:
            write_everything(node)
            discard_an_edit(node, "long")
            node.mirror(mirror).close()
            written = describe(node)
        written""",
        location=location,
        mirror=(mirror := tmp_path / "mirror.jsonl"),
    )
    assert {name.split()[0] for name in written["watermarks"]} == {"peer", "mirror"}
    node = open_node(location)
    assert describe(node) == written
    assert node.index_for("notes", "rank = 1") == ("rank",)
    record = storage_of(node).record(("notes", "long"))
    assert (record.commits, record.drops, record.floor, record.fetched) == (10, 1, None, False)

    with node.mirror(mirror) as opened:
        assert not opened.dirty
        for id in ("long", "forked"):
            edit(node, id, " later")
        node.tree("outline").move("first", None)
    assert node.revision("notes", "long") == written["revisions"]["notes", "long"] + 1
    assert node.get("notes", "forked")["stars"] == 4
    rebuilt = open_node()
    assert rebuilt.mirror(mirror).problems == ()
    assert_converged(node, rebuilt)


def test_its_light_database_stays_light_and_pushes_what_it_owes(old, location, open_node):
    written = old.get(
        """
        write_everything(hub := open_node())
        url = hub.serve().url
        with open_node(location, ephemeral=True) as light:
            write_as_light(light, url)
            written = describe(light)
        written""",
        location=location,
    )
    light = open_node(location)
    assert describe(light) == written
    assert written["shared"]["problems"] == []
    with pytest.raises(ValidationError, match="light node"):
        light.mirror("never written")
    records = {record.id: record for record in storage_of(light).scan("notes")}
    assert {id for id, record in records.items() if not record.floor} == {"offline"}
    assert {id for id, record in records.items() if record.fetched} == {"forked", "reborn"}

    edit(light, "forked", " upgraded")
    link = light.connect(old.get("url"))
    link.wait_synced(DEADLINE)
    for id, ending in (("long", " unpushed"), ("forked", " upgraded")):
        assert old.get("hub.get('notes', id)['body']", id=id).endswith(ending)
    assert old.get("hub.get('notes', 'offline')['rank']") == 7
    assert [entity.id for entity in light.fetch("links")] == ["link"]
    assert (link.evict("notes", DEADLINE), light.check().problems) == (5, ())


def test_its_mirror_loads_and_exports_to_the_same_bytes(old, open_node, tmp_path):
    path = tmp_path / "mirror.jsonl"
    old.run("write_everything(node := open_node()); node.mirror(path).close()", path=path)
    node = open_node()
    with node.mirror(path) as mirror:
        assert (mirror.problems, mirror.dirty) == ((), False)
        mirror.flush(full=True)
    assert_same(node, old)
    exported = path.read_bytes()
    old.run("with node.mirror(path) as mirror: mirror.flush(full=True)")
    assert path.read_bytes() == exported


def test_it_loads_a_mirror_of_the_checkout(old, open_node, tmp_path):
    write_everything(node := open_node())
    discard_an_edit(node, "long")
    edit(node, "long", " kept")
    node.mirror(path := tmp_path / "mirror.jsonl").close()
    assert old.get("node = open_node(); node.mirror(path).problems", path=path) == ()
    assert_same(node, old)


def test_it_holds_back_a_line_that_is_marked_as_a_part(old, open_node, tmp_path):
    hub, node = open_node(), open_node()
    write_everything(hub)
    node.connect(hub.serve(policy=Hiding("links")).url).wait_synced(DEADLINE)
    node.mirror(path := tmp_path / "mirror.jsonl").close()
    causes = old.get("[p.cause for p in open_node().mirror(path).problems]", path=path)
    assert len(causes) == 3
    assert all("waits" in cause for cause in causes)


@pytest.mark.parametrize("server_is_old", [True, False], ids=["old server", "old client"])
def test_full_nodes_sync_both_ways(old, open_node, tmp_path, server_is_old):
    old.run("write_everything(node := open_node(path))", path=tmp_path / "old.db")
    write_everything(node := open_node(tmp_path / "new.db", durability="normal"))
    discard_an_edit(node, "long")
    if server_is_old:
        link = node.connect(old.get("node.serve().url"))
        link.wait_synced(DEADLINE)
        assert_same(node, old)
        link.wait_stored(edit(node, "merged", " client"), DEADLINE)
        assert old.get("node.get('notes', 'merged')['body']").endswith(" client")
        old.run("edit(node, 'merged', ' server')")
    else:
        old.run("link = node.connect(url); link.wait_synced(DEADLINE)", url=node.serve().url)
        assert_same(node, old)
        old.run("link.wait_stored(edit(node, 'merged', ' client'), DEADLINE)")
        assert node.get("notes", "merged")["body"].endswith(" client")
        edit(node, "merged", " server")
    eventually(lambda: old.get("node.digest()") == node.digest())
    assert node.get("notes", "merged")["body"].endswith(" client server")
    assert_same(node, old)


@pytest.mark.parametrize("hub_is_old", [True, False], ids=["old hub", "old light node"])
def test_a_light_node_follows_pushes_and_evicts(old, hub_is_old):
    with Process() as new:
        hub, light = (old, new) if hub_is_old else (new, old)
        url = hub.get("write_everything(node := open_node()); node.serve().url")
        light.run(
            """
            node = open_node(ephemeral=True)
            link = node.connect(url)
            live = node.live("notes", "rank < 3 ORDER BY rank")
            link.wait_synced(DEADLINE)""",
            url=url,
        )
        shown = "[(note.id, note['body'], note['stars']) for note in {}]"
        followed = shown.format("live.items")
        served = shown.format("node.fetch('notes', 'rank < 3 ORDER BY rank')")
        assert len(hub.get(served)) == 3
        assert light.get(followed) == hub.get(served)

        light.run("link.wait_stored(edit(node, 'forked', ' light'), DEADLINE)")
        assert hub.get("node.get('notes', 'forked')['body']").endswith(" light")
        hub.run("edit(node, 'long', ' hub'); update(node, 'merged', {'rank': 5})")
        eventually(lambda: light.get(followed) == hub.get(served))
        eventually(lambda: light.get("node.get('notes', 'merged') is None"))

        assert light.get("create(node, 'own', {'rank': 8}); link.evict('notes', DEADLINE)") == 1
        assert light.get("node.get('notes', 'own')") is None
        assert hub.get("node.get('notes', 'own')['rank']") == 8
        assert light.get("node.fetch('notes', 'rank = 8')[0].id") == "own"
        assert light.get("node.check().problems") == hub.get("node.check().problems") == ()


def test_it_refuses_a_database_of_the_checkout_and_says_why(old, location):
    with Node(location) as node:
        create(node, "a")
    with pytest.raises(RemoteError, match=r"(?s)^VersionError.*format version 2.*upgrade"):
        old.run("open_node(location)", location=location)
    with Node(location) as node:
        assert (node.get("notes", "a"), node.check().problems) == ({}, ())


def test_its_writer_fails_once_the_database_is_upgraded(old, location, open_node):
    old.run(
        """
        node, peer = open_node(location), open_node()
        create(node, "a", {"n": 1})
        editing, creating = node.begin(), node.begin()
        editing.edit("notes", "a")["n"] = 2
        creating.create("notes", id="b")""",
        location=location,
    )
    node = open_node(location)
    digest = node.digest()
    for attempt in (
        "editing.commit()",
        "creating.commit()",
        "create(node, 'c')",
        "node.apply(create(peer, 'd'))",
        "node.sync_with(peer)",
        "node.get('notes', 'a')",
        "node.fetch('notes')",
        "node.index('notes', 'n')",
    ):
        with pytest.raises(RemoteError, match=r"^StorageError"):
            old.run(attempt)
    assert (node.digest(), node.check().problems) == (digest, ())


@pytest.mark.parametrize("ephemeral", [False, True], ids=["full client", "light client"])
def test_its_hub_acknowledges_nothing_once_the_database_is_upgraded(
    old, location, open_node, ephemeral
):
    client = open_node(ephemeral=ephemeral)
    link = client.connect(old.get("open_node(location).serve().url", location=location))
    link.wait_stored(create(client, "before"), DEADLINE)
    node = open_node(location)
    events = create(client, "after")
    eventually(lambda: link.status.last_error)
    with pytest.raises(SyncTimeoutError):
        link.wait_stored(events, 0.2)
    assert [note.id for note in node.fetch("notes")] == ["before"]

    client.connect(node.serve().url).wait_stored(events, DEADLINE)
    assert (node.get("notes", "after"), node.check().problems) == ({}, ())
