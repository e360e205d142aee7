"""What the tests ask of every release. It must run under the oldest one."""

from contextlib import ExitStack

from anabranch import Counter, MissingEventError, Node, ReadOnly, Ref, Text
from tests.helpers import DEADLINE, create, update

_nodes = ExitStack()


def open_node(location=None, **options):
    return _nodes.enter_context(Node(location, durability="normal", **options))


def close_nodes():
    _nodes.close()


def edit(node, id, word):
    """Add to a note's text and counter, and return the transaction."""
    with node.begin() as tx:
        note = tx.edit("notes", id)
        note.text("body").append(word)
        note["stars"] += 1
    return tx


def write_everything(node):
    """Texts small and large, counters, deletions, open and merged branches, an index, a tree."""
    node.index("notes", "rank")
    for rank, id in enumerate(["long", "merged", "forked", "gone", "reborn"]):
        create(node, id, {"rank": rank, "body": Text("hé😀"), "stars": Counter(1)})
    for number in range(8):
        edit(node, "long", f" {number} lorem ipsum" * 40)
    with node.begin() as tx:
        tx.delete("notes", "gone")
        tx.delete("notes", "reborn")
        tx.create("links", {"to": Ref("notes", "long"), "data": b"\0\xff"}, id="link")
    create(node, "reborn", {"rank": 9})
    tree = node.tree("outline")
    for id in ("top", "first", "second"):
        tree.append(None, id=id)
    tree.move("second", "top")
    with Node() as peer:
        peer.sync_with(node)
        for writer, word in ((node, " here"), (peer, " there")):
            for id in ("merged", "forked"):
                edit(writer, id, word)
                update(writer, id, {"title": word})
        peer.tree("outline").move("first", "top", index=0)
        peer.sync_with(node)
    edit(node, "merged", "!")


def discard_an_edit(node, id):
    """Edit a note, and take that back because a hub refuses it. It leaves a peer's watermark."""
    with Node() as hub:
        hub.sync_with(node)
        tx = edit(node, id, " refused")
        with node.connect(hub.serve(policy=ReadOnly()).url) as link:
            assert link.discard_refused(DEADLINE) == tx.events
            link.wait_synced(DEADLINE)


def write_as_light(light, url):
    """Snapshots, one with a pushed edit and one with an unpushed one, and an eviction."""
    with light.connect(url) as link:
        assert len(light.fetch("notes")) == 4
        assert len(light.fetch("links")) == 1
        link.wait_stored(edit(light, "merged", " pushed"), DEADLINE)
        assert link.evict("links", DEADLINE) == 1
    edit(light, "long", " unpushed")
    create(light, "offline", {"rank": 7})


def storage_of(node):
    return node._core.replica.storage


def _history(node, key):
    try:
        return [event.data for event in node.history(*key)]
    except MissingEventError:
        return "beneath a snapshot"


def describe(node):
    """All that a node shows, as literals. `shared` is equal on full nodes with the same events."""
    names = node.collections()
    keys = {(name, entity.id) for name in names for entity in node.fetch(name)}
    keys = sorted(keys | {("notes", "gone"), ("links", "link")})
    return {
        "shared": {
            "digest": node.digest(),
            "fields": {key: repr(sorted((node.get(*key) or {}).items())) for key in keys},
            "histories": {key: _history(node, key) for key in keys},
            "by rank": [note.id for note in node.fetch("notes", "rank >= 0 ORDER BY rank DESC")],
            "tree": [(depth, entity.id) for depth, entity in node.tree("outline").walk()],
            "problems": [str(problem) for problem in node.check().problems],
        },
        "revisions": {key: node.revision(*key) for key in keys},
        "indexes": {name: node.indexes(name) for name in names},
        "watermarks": {
            name: tuple(mark)
            for name, mark in storage_of(node).watermarks().items()
            if name.startswith(("peer ", "mirror "))
        },
    }
