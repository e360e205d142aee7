"""Loro. An entity is a map within one root map, and a file is a snapshot."""

from pathlib import Path

from loro import ExportMode, LoroDoc, LoroMap

from .. import work
from ..job import Job, expect
from ..starting import time_start


def _write(document: LoroDoc, commits: list[work.Write]) -> None:
    root = document.get_map("notes")
    maps = {entity: root.get(entity).container for entity in root.keys()}  # noqa: SIM118
    for entity, name, value in commits:
        if entity not in maps:
            maps[entity] = root.insert_container(entity, LoroMap())
        maps[entity].insert(name, value)
        document.commit()


def _contents(document: LoroDoc) -> dict[str, dict[str, object]]:
    return document.get_map("notes").get_deep_value()


def _send(sender: LoroDoc, receiver: LoroDoc) -> int:
    version = receiver.oplog_vv
    update = sender.export(ExportMode.Updates(version))
    receiver.import_(update)
    return len(version.encode()) + len(update)


def _load(path: Path) -> LoroDoc:
    document = LoroDoc()
    document.import_(path.read_bytes())
    return document


def commit(job: Job, hot: bool = False) -> None:
    commits, document = work.writes(job.size, hot), LoroDoc()
    with job.timed(job.size):
        _write(document, commits)
    expect("the document", _contents(document), work.outcome(commits))


def catch_up(job: Job, hot: bool = False, empty: bool = False) -> None:
    commits, sender, receiver = work.writes(job.size, hot), LoroDoc(), LoroDoc()
    if not empty:
        _write(sender, commits[:1])
        _send(sender, receiver)
    _write(sender, commits)
    with job.timed(job.size):
        size = _send(sender, receiver)
    job.figures["bytes"] = size / job.size
    expect("the receiver", _contents(receiver), work.outcome(commits))


def _entities(path: Path, count: int) -> None:
    document = LoroDoc()
    root = document.get_map("notes")
    for number in range(count):
        entity = root.insert_container(work.entity_id(number), LoroMap())
        for name, value in work.record(number).items():
            entity.insert(name, value)
        if number % 1000 == 999:
            document.commit()
    path.write_bytes(document.export(ExportMode.Snapshot()))


def open_and_read(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    with job.timed():
        document = _load(path)
        found = document.get_map("notes").get(work.entity_id(number)).container.get_deep_value()
    expect("the entity", found, work.record(number))


def replay(job: Job, trace: str) -> None:
    edits, text = work.trace(trace, job.size)
    document = LoroDoc()
    body = document.get_text("body")
    with job.timed(job.size):
        for patches in edits:
            for patch in patches:
                body.splice(*patch)
            document.commit()
    expect("the text", body.to_string(), text)


def merge(job: Job, hot: bool = False) -> None:
    left, right = LoroDoc(), LoroDoc()
    _write(left, work.writes(1))
    _send(left, right)
    _write(left, work.branch("left", job.size, hot))
    _write(right, work.branch("right", job.size, hot))
    update = right.export(ExportMode.Updates(left.oplog_vv))
    with job.timed(job.size):
        left.import_(update)
        merged = _contents(left)
    _send(left, right)
    work.expect_merged(merged, _contents(right), job.size, hot)


def reopen(job: Job) -> None:
    path = job.folder / "document"

    def visit(position: int) -> None:
        document = _load(path)
        document.get_text("body").insert(position, "x")
        path.write_bytes(document.export(ExportMode.Snapshot()))

    path.write_bytes(LoroDoc().export(ExportMode.Snapshot()))
    text = work.time_visits(job, visit)
    expect("the text", _load(path).get_text("body").to_string(), text)


def start(job: Job) -> None:
    expect("the output", time_start(job, "import loro; print('ok')"), "ok\n")
