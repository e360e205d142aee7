"""A node on a file remembers a bounded number of entities, however many it has touched."""

import gc
import sys

from anabranch import Counter, Text

from .forge import LONG

ENTITIES = 100_000 if LONG else 20_000
BATCH = 500


def test_memory_levels_off_as_entities_are_touched_and_released(tmp_path, open_node):
    # The default cache fills within the first half of the full run; this one does in the short.
    options = {} if LONG else {"cache_bytes": 4_000_000}
    node, live = open_node(tmp_path / "db", durability="normal", **options), []
    for start in range(0, ENTITIES, BATCH):
        ids = [str(n) for n in range(start, start + BATCH)]
        with node.begin() as tx:
            for id in ids:
                tx.create("notes", {"title": id, "body": Text(id), "stars": Counter(1)}, id=id)
        with node.begin() as tx:
            for id in ids:
                tx.edit("notes", id).text("body").append("!")
        assert all(node.get("notes", id)["body"] == id + "!" for id in ids)
        if start + BATCH in (ENTITIES // 2, ENTITIES):
            gc.collect()
            live.append(sys.getallocatedblocks())
    assert live[0] > 0
    # One object kept for each entity would be twice this. The count wavers by about 2,000.
    assert live[1] - live[0] < ENTITIES // 4
