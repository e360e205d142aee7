"""What an indexed query costs as a collection grows, and what live queries add to a commit.

python benchmarks/queries.py [--entities N] [--storage memory|sqlite]
"""

import argparse
import random
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from time import perf_counter

from anabranch import Node

SMALL = 10_000
RESULT = 20
LIVE_QUERIES = 1000


def medians(actions: list[Callable[[], object]], rounds: int) -> list[float]:
    """Microseconds for each action. They take turns, so that a busy machine slows all alike."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(rounds):
        for action, taken in zip(actions, times, strict=True):
            start = perf_counter()
            action()
            taken.append(perf_counter() - start)
    return [median(taken) * 1e6 for taken in times]


def fill(node: Node, count: int) -> None:
    """A group's members lie far apart, as they would if they had been written over time."""
    node.index("items", "group")
    node.index("items", "state")
    for start in range(0, count, SMALL):
        with node.begin(None) as tx:
            for n in range(start, min(start + SMALL, count)):
                tx.create("items", {"group": n % (count // RESULT), "state": n % 3}, id=f"{n:08}")


def indexed_queries(new_node: Callable[[], Node], large: int) -> None:
    nodes = {count: new_node() for count in (SMALL, large)}
    for count, node in nodes.items():
        fill(node, count)
    rng = random.Random(0)

    def asking(query: str, count: int) -> Callable[[], None]:
        def ask() -> None:
            params = [rng.randrange(count // RESULT)] * query.count("?")
            assert len(nodes[count].fetch("items", query, *params)) == RESULT

        return ask

    for query in (
        "group = ?",
        "group >= ? ORDER BY group LIMIT 20",
        "ORDER BY state DESC LIMIT 20",
    ):
        few, many = medians([asking(query, SMALL), asking(query, large)], 1000)
        print(f"{query}: {few:.0f} µs of {SMALL:,}, {many:.0f} µs of {large:,} ({many / few:.2f}x)")


def live_queries(new_node: Callable[[], Node]) -> None:
    def committing(query: str | None) -> Callable[[], None]:
        node = new_node()
        with node.begin() as tx:
            tx.create("items", {"group": 500.75, "n": 0}, id="one")
        for n in range(LIVE_QUERIES if query else 0):
            node.live("items", query, *[n, n + 0.5][: (query or "").count("?")])

        def commit() -> None:
            with node.begin() as tx:
                tx.edit("items", "one")["n"] += 1

        return commit

    for query in ("group = ?", "group >= ? AND group < ?"):
        bare, watched = medians([committing(None), committing(query)], 5000)
        print(
            f"a commit: {bare:.0f} µs, with {LIVE_QUERIES:,} live queries '{query}' "
            f"{watched:.0f} µs ({watched / bare:.2f}x)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entities", type=int, default=1_000_000)
    parser.add_argument("--storage", choices=["memory", "sqlite"], default="sqlite")
    options = parser.parse_args()
    with ExitStack() as stack:

        def new_node() -> Node:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            path = folder / "bench.db" if options.storage == "sqlite" else None
            return stack.enter_context(Node(path, durability="normal"))

        live_queries(new_node)
        indexed_queries(new_node, options.entities)


if __name__ == "__main__":
    main()
