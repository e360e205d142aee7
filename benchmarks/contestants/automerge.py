"""Automerge through `automerge.core`, the layer under its proxy objects. An entity is a map."""

from pathlib import Path

from automerge.core import ROOT, Document, Message, ObjType, ScalarType, SyncState, extract

from .. import work
from ..job import Job, expect
from ..starting import time_start

_TYPES = {str: ScalarType.Str, int: ScalarType.Int, bool: ScalarType.Boolean}


def _write(document: Document, commits: list[work.Write]) -> None:
    maps = {entity: document.get(ROOT, entity)[1] for entity in document.keys(ROOT)}
    integer = ScalarType.Int
    for entity, name, value in commits:
        with document.transaction() as tx:
            if entity not in maps:
                maps[entity] = tx.put_object(ROOT, entity, ObjType.Map)
            tx.put(maps[entity], name, integer, value)


def commit(job: Job, hot: bool = False) -> None:
    commits, document = work.writes(job.size, hot), Document()
    with job.timed(job.size):
        _write(document, commits)
    expect("the document", extract(document), work.outcome(commits))


def _carry(sender: tuple[Document, SyncState], receiver: tuple[Document, SyncState]) -> int:
    message = sender[0].generate_sync_message(sender[1])
    if message is None:
        return 0
    data = message.encode()
    receiver[0].receive_sync_message(receiver[1], Message.decode(data))
    return len(data)


def catch_up(job: Job, hot: bool = False, empty: bool = False) -> None:
    commits, sender, receiver = work.writes(job.size, hot), Document(), Document()
    if not empty:
        _write(sender, commits[:1])
        receiver.merge(sender)
    _write(sender, commits)
    near, far, size = (receiver, SyncState()), (sender, SyncState()), 0
    with job.timed(job.size):
        while carried := _carry(near, far) + _carry(far, near):
            size += carried
    job.figures["bytes"] = size / job.size
    expect("the receiver", extract(receiver), work.outcome(commits))
    expect("its heads", receiver.get_heads(), sender.get_heads())


def _entities(path: Path, count: int) -> None:
    document = Document()
    for first in range(0, count, 1000):
        with document.transaction() as tx:
            for number in range(first, min(first + 1000, count)):
                entity = tx.put_object(ROOT, work.entity_id(number), ObjType.Map)
                for name, value in work.record(number).items():
                    tx.put(entity, name, _TYPES[type(value)], value)
    path.write_bytes(document.save())


def open_and_read(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    with job.timed():
        document = Document.load(path.read_bytes())
        found = extract(document, document.get(ROOT, work.entity_id(number))[1])
    expect("the entity", found, work.record(number))


def merge(job: Job, hot: bool = False) -> None:
    left = Document()
    _write(left, work.writes(1))
    right = left.fork()
    _write(left, work.branch("left", job.size, hot))
    _write(right, work.branch("right", job.size, hot))
    with job.timed(job.size):
        left.merge(right)
        merged = extract(left)
    right.merge(left)
    work.expect_merged(merged, extract(right), job.size, hot)


def start(job: Job) -> None:
    expect("the output", time_start(job, "import automerge.core; print('ok')"), "ok\n")
