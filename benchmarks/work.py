"""The work that every contestant is given, and its right answers, worked out in plain Python."""

import gzip
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from .job import Job, Skipped, expect

PROJECT = Path(__file__).resolve().parent.parent
WARM_UP = 20
"""How many commits go over a link before its delay counts."""
PAUSE = 0.001
"""Seconds between one commit's arrival and the next commit, so that each finds the link idle."""

Write = tuple[str, str, int]
"""An entity, a field and its value."""
Patch = tuple[int, int, str]
"""A position, how much is deleted there, and what is inserted."""


def writes(count: int, spread: bool = False) -> list[Write]:
    """Commits of one field: all to one entity, or `spread` in turn over one for every twenty."""
    ids = [entity_id(n) for n in range(max(count // 20, 1) if spread else 1)]
    return [(ids[n % len(ids)], "n", n) for n in range(count)]


def outcome(commits: list[Write]) -> dict[str, dict[str, int]]:
    entities: dict[str, dict[str, int]] = {}
    for entity, name, value in commits:
        entities.setdefault(entity, {})[name] = value
    return entities


def branch(side: str, count: int) -> list[Write]:
    """Commits that write in turn a field of this side's own, and one that both sides write."""
    sign = 1 if side == "left" else -1
    return [(entity_id(0), "both" if n % 2 else side, sign * n) for n in range(count)]


def expect_merged(left: dict[str, Any], right: dict[str, Any], count: int) -> None:
    """Both started from `writes(1)`. Either branch may have won the field that both write."""
    ours, theirs = branch("left", count), branch("right", count)
    either = [outcome(writes(1) + ours + theirs), outcome(writes(1) + theirs + ours)]
    expect("the merge", left, left if left in either else either[0])
    expect("the other replica", right, left)


def entity_id(number: int) -> str:
    return f"e{number:07}"


def record(number: int) -> dict[str, Any]:
    return {"title": f"Note {number}", "n": number, "done": number % 2 == 0}


class Trace(NamedTuple):
    edits: list[list[Patch]]
    text: str
    """What they leave."""


def trace(name: str, count: int, *, utf8: bool = False) -> Trace:
    """`count` edits of a real trace. Past its end it starts again, below the text so far.

    Positions are in code points, or with `utf8` in bytes.
    """
    folder = Path(os.environ.get("ANABRANCH_DATA", PROJECT.parent / "shared" / "data"))
    path = folder / f"{name}.json.gz"
    if not path.exists():
        raise Skipped(f"{path.name} is absent; set ANABRANCH_DATA to the folder that holds it")
    source = json.loads(gzip.decompress(path.read_bytes()))
    width: Callable[[str], int] = (lambda text: len(text.encode())) if utf8 else len
    edits: list[list[Patch]] = []
    above = ""
    while len(edits) < count:
        text, offset = "", width(above)
        transactions = source["txns"][: count - len(edits)]
        for transaction in transactions:
            edits.append([])
            for position, deleted, inserted, *_ in transaction["patches"]:
                before, gone = text[:position], text[position : position + deleted]
                edits[-1].append((offset + width(before), width(gone), inserted))
                text = before + inserted + text[position + deleted :]
        if len(transactions) == len(source["txns"]):
            expect("the trace's own text", text, source["endContent"])
        above += text
    return Trace(edits, above)


def time_visits(job: Job, visit: Callable[[int], None]) -> str:
    """Time `visit(n)`, which opens a file, puts "x" at position n, and closes. Returns the text."""
    seconds = []
    with job.timed(job.size):
        for number in range(job.size):
            start = time.perf_counter()
            visit(number)
            seconds.append(time.perf_counter() - start)
    few = min(20, max(job.size // 2, 1))
    job.figures.update(first=median(seconds[:few]), last=median(seconds[-few:]))
    return "x" * job.size


def record_delays(job: Job, arrivals: list[tuple[int, float]]) -> None:
    """`arrivals` has the number and the delay of each commit that the observer was told of."""
    expect("what arrived", [number for number, _ in arrivals], list(range(WARM_UP + job.size)))
    delays = sorted(delay for _, delay in arrivals[WARM_UP:])
    job.figures.update(time=median(delays), p99=delays[len(delays) * 99 // 100])
