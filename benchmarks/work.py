"""The work that every contestant is given, and its right answers, worked out in plain Python."""

import gzip
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

from .job import Job, Skipped, expect

PROJECT = Path(__file__).resolve().parent.parent
WARM_UP = 20
"""How many commits go over a link before its delay counts."""
PAUSE = 0.001
"""Seconds between one commit's arrival and the next commit, so that each finds the link idle."""

VISITS, VISITING_SECONDS = 1000, 45.0
"""Visits to a file stop early once there have been this many and they have taken this long."""

Write = tuple[str, str, int]
"""An entity, a field and its value."""
Patch = tuple[int, int, str]
"""A position, how much is deleted there, and what is inserted."""


def writes(count: int, hot: bool = False) -> list[Write]:
    """Commits of one field: to entities in turn, twenty to each, or all to one `hot` entity."""
    ids = [entity_id(n) for n in range(1 if hot else max(count // 20, 1))]
    return [(ids[n % len(ids)], "n", n) for n in range(count)]


def outcome(commits: list[Write]) -> dict[str, dict[str, int]]:
    entities: dict[str, dict[str, int]] = {}
    for entity, name, value in commits:
        entities.setdefault(entity, {})[name] = value
    return entities


def branch(side: str, count: int, hot: bool) -> list[Write]:
    """Commits to one entity, which write in turn this side's own fields and those of both sides.

    Each field is written twenty times, or there are just two `hot` ones.
    """
    sign = 1 if side == "left" else -1
    pairs = 1 if hot else max(count // 40, 1)
    names = [f"{owner}{number}" for number in range(pairs) for owner in (side, "both")]
    return [(entity_id(0), names[n % len(names)], sign * n) for n in range(count)]


def expect_merged(left: dict[str, Any], right: dict[str, Any], count: int, hot: bool) -> None:
    """Both started from `writes(1)`. Either branch may have won a field that both write."""
    ours, theirs = branch("left", count, hot), branch("right", count, hot)
    entity = entity_id(0)
    one, other = (outcome(writes(1) + both)[entity] for both in (ours + theirs, theirs + ours))
    won = {name: value for name, value in other.items() if left[entity].get(name) == value}
    expect("the merge", left, {entity: one | won})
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
    deadline = time.perf_counter() + VISITING_SECONDS
    with job.timed():
        for number in range(job.size):
            start = time.perf_counter()
            if number >= VISITS and start > deadline:
                job.figures["stopped"] = number
                break
            visit(number)
            seconds.append(time.perf_counter() - start)
    few = min(20, max(job.size // 2, 1))
    job.figures.update(first=median(seconds[:few]), last=median(seconds[-few:]))
    job.figures.update(time=mean(seconds), units=len(seconds))
    return "x" * len(seconds)


def record_delays(job: Job, arrivals: list[tuple[int, float]]) -> None:
    """`arrivals` has the number and the delay of each commit that the observer was told of."""
    expect("what arrived", [number for number, _ in arrivals], list(range(WARM_UP + job.size)))
    delays = sorted(delay for _, delay in arrivals[WARM_UP:])
    job.figures.update(time=median(delays), p99=delays[len(delays) * 99 // 100])
