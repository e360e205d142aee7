"""pycrdt. An entity is a map within one root map, and a file is the document's whole update."""

from pathlib import Path

from pycrdt import Doc, Map, Text

from .. import work
from ..job import Job, expect
from ..starting import time_start


def _write(document: Doc, commits: list[work.Write]) -> None:
    root = document.get("notes", type=Map)
    maps = dict(root.items())
    for entity, name, value in commits:
        if entity in maps:
            maps[entity][name] = value  # A lone change is a transaction of its own.
        else:
            root[entity] = maps[entity] = Map({name: value})


def _contents(document: Doc) -> dict[str, dict[str, object]]:
    return document.get("notes", type=Map).to_py()


def _send(sender: Doc, receiver: Doc) -> int:
    state = receiver.get_state()
    update = sender.get_update(state)
    receiver.apply_update(update)
    return len(state) + len(update)


def _load(path: Path) -> Doc:
    document = Doc()
    document.apply_update(path.read_bytes())
    return document


def commit(job: Job, hot: bool = False) -> None:
    commits, document = work.writes(job.size, hot), Doc()
    with job.timed(job.size):
        _write(document, commits)
    expect("the document", _contents(document), work.outcome(commits))


def catch_up(job: Job, hot: bool = False, empty: bool = False) -> None:
    commits, sender, receiver = work.writes(job.size, hot), Doc(), Doc()
    if not empty:
        _write(sender, commits[:1])
        _send(sender, receiver)
    _write(sender, commits)
    with job.timed(job.size):
        size = _send(sender, receiver)
    job.figures["bytes"] = size / job.size
    expect("the receiver", _contents(receiver), work.outcome(commits))


def _entities(path: Path, count: int) -> None:
    document = Doc()
    root = document.get("notes", type=Map)
    for first in range(0, count, 1000):
        with document.transaction():
            for number in range(first, min(first + 1000, count)):
                root[work.entity_id(number)] = Map(work.record(number))
    path.write_bytes(document.get_update())


def open_and_read(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    with job.timed():
        document = _load(path)
        found = document.get("notes", type=Map)[work.entity_id(number)].to_py()
    expect("the entity", found, work.record(number))


def replay(job: Job, trace: str) -> None:
    edits, text = work.trace(trace, job.size, utf8=True)
    document = Doc()
    body = document.get("body", type=Text)
    with job.timed(job.size):
        for patches in edits:
            with document.transaction():
                for position, deleted, inserted in patches:
                    if deleted:
                        del body[position : position + deleted]
                    if inserted:
                        body.insert(position, inserted)
    expect("the text", str(body), text)


def merge(job: Job, hot: bool = False) -> None:
    left, right = Doc(), Doc()
    _write(left, work.writes(1))
    _send(left, right)
    _write(left, work.branch("left", job.size, hot))
    _write(right, work.branch("right", job.size, hot))
    update = right.get_update(left.get_state())
    with job.timed(job.size):
        left.apply_update(update)
        merged = _contents(left)
    _send(left, right)
    work.expect_merged(merged, _contents(right), job.size, hot)


def latency(job: Job) -> None:
    from .pycrdt_websocket import observe

    observe(job)


def reopen(job: Job) -> None:
    path = job.folder / "document"

    def visit(position: int) -> None:
        document = _load(path)
        document.get("body", type=Text).insert(position, "x")
        path.write_bytes(document.get_update())

    path.write_bytes(Doc().get_update())
    text = work.time_visits(job, visit)
    expect("the text", str(_load(path).get("body", type=Text)), text)


def start(job: Job) -> None:
    expect("the output", time_start(job, "import pycrdt; print('ok')"), "ok\n")
