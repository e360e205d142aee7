"""Whether memory levels off while a node on a file touches and releases many entities.

python benchmarks/memory.py [--entities 100000] [--json]
"""

import argparse
import json
import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from anabranch import Counter, Node, Text

BATCH = 500
REPORTS = 10


def touch(node: Node, ids: list[str]) -> None:
    """Create, edit and read each entity, through every backend, and keep nothing."""
    with node.begin() as tx:
        for id in ids:
            tx.create("notes", {"title": id, "body": Text(id), "stars": Counter(1)}, id=id)
    with node.begin() as tx:
        for id in ids:
            tx.edit("notes", id).text("body").append("!")
    for id in ids:
        node.get("notes", id)


def measure(path: Path, entities: int) -> Iterator[dict[str, int]]:
    rss_unit = 1 if sys.platform == "darwin" else 1024
    with Node(path, durability="normal") as node:
        done = 0
        for report in range(1, REPORTS + 1):
            target = entities * report // REPORTS
            for start in range(done, target, BATCH):
                touch(node, [str(n) for n in range(start, min(start + BATCH, target))])
            done = target
            yield {
                "entities": done,
                "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * rss_unit // 10**6,
                "python_objects": sys.getallocatedblocks(),
                "file_mb": path.stat().st_size // 10**6,
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entities", type=int, default=100_000)
    parser.add_argument("--json", action="store_true", help="print one object a line")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for row in measure(Path(folder) / "memory.db", options.entities):
            text = "  ".join(f"{name} {number:>9,}" for name, number in row.items())
            print(json.dumps(row) if options.json else text, flush=True)


if __name__ == "__main__":
    main()
