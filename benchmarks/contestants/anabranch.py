"""Anabranch, through its public names and with its default durability."""

import json
import shutil
import time
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue

from anabranch import Changes, Entity, Node, Text

from .. import work
from ..job import PATIENCE, Job, child, expect, receive
from ..starting import time_start

COLLECTION = "notes"
DIFFERING = 10


def write(node: Node, commits: list[work.Write], kept: list[bytes] | None = None) -> None:
    """One transaction for each write. Their events go into `kept`."""
    known = {entity.id for entity in node.fetch(COLLECTION)}
    for entity, name, value in commits:
        with node.begin() as tx:
            if entity in known:
                tx.edit(COLLECTION, entity)[name] = value
            else:
                tx.create(COLLECTION, {name: value}, id=entity)
                known.add(entity)
        if kept is not None:
            kept += map(bytes, tx.events)


def start_text(node: Node) -> None:
    with node.begin() as tx:
        tx.create(COLLECTION, {"body": Text("")}, id="text")


def type_in(node: Node, edits: list[list[work.Patch]], kept: list[bytes] | None = None) -> None:
    for patches in edits:
        with node.begin() as tx:
            body = tx.edit(COLLECTION, "text").text("body")
            for patch in patches:
                body.splice(*patch)
        if kept is not None:
            kept += map(bytes, tx.events)


def contents(node: Node) -> dict[str, dict[str, object]]:
    return {entity.id: dict(entity) for entity in node.fetch(COLLECTION)}


def traffic(node: Node) -> int:
    return node.counters["bytes_sent"] + node.counters["bytes_received"]


def commit(job: Job, hot: bool = False, durable: bool = False) -> None:
    commits = work.writes(job.size, hot)
    path = job.folder / "node.db" if durable else None
    with Node(path) as node:
        with job.timed(job.size):
            write(node, commits)
        found = contents(node)
    expect("the entity", found, work.outcome(commits))
    if durable:
        with Node(path) as node:
            expect("the reopened entity", contents(node), found)


def catch_up(job: Job, hot: bool = False, empty: bool = False) -> None:
    commits = work.writes(job.size, hot)
    with Node() as sender, Node(job.folder / "node.db") as receiver:
        write(sender, [] if empty else commits[:1])
        receiver.sync_with(sender)
        write(sender, commits)
        before = traffic(receiver)
        with job.timed(job.size):
            receiver.sync_with(sender)
        job.figures["bytes"] = (traffic(receiver) - before) / job.size
        digest = sender.digest()
    with Node(job.folder / "node.db") as receiver:
        expect("the receiver", contents(receiver), work.outcome(commits))
        expect("its digest", receiver.digest(), digest)


def _serve(pipe: Connection, commits: int) -> None:
    with Node() as node:
        write(node, work.writes(commits))
        pipe.send((node.serve().url, node.digest()))
        receive(pipe)


def catch_up_over_socket(job: Job) -> None:
    with child(_serve, job.size) as sender, Node(job.folder / "node.db") as receiver:
        url, digest = receive(sender)
        with job.timed(job.size):
            receiver.connect(url).wait_synced(PATIENCE)
        expect("the receiver", contents(receiver), work.outcome(work.writes(job.size)))
        expect("its digest", receiver.digest(), digest)


def _entities(path: Path, count: int) -> None:
    with Node(path, durability="normal") as node:
        for start in range(0, count, 1000):
            with node.begin() as tx:
                for number in range(start, min(start + 1000, count)):
                    tx.create(COLLECTION, work.record(number), id=work.entity_id(number))


def open_and_read(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    with job.timed():
        node = Node(path)
        found = dict(node.get(COLLECTION, work.entity_id(number)))
    node.close()
    expect("the entity", found, work.record(number))


def replay(job: Job, trace: str, durable: bool = False) -> None:
    edits, text = work.trace(trace, job.size)
    path = job.folder / "node.db" if durable else None
    with Node(path) as node:
        start_text(node)
        with job.timed(job.size):
            type_in(node, edits)
        expect("the text", node.get(COLLECTION, "text")["body"], text)
    if durable:
        with Node(path) as node:
            expect("the reopened text", node.get(COLLECTION, "text")["body"], text)


def merge(job: Job, hot: bool = False) -> None:
    with Node() as left, Node() as right:
        write(left, work.writes(1))
        left.sync_with(right)
        ours: list[bytes] = []
        theirs: list[bytes] = []
        write(left, work.branch("left", job.size, hot), ours)
        write(right, work.branch("right", job.size, hot), theirs)
        with job.timed(job.size):
            left.apply(theirs)
            merged = contents(left)
        right.apply(ours)
        work.expect_merged(merged, contents(right), job.size, hot)


def _write_on_request(pipe: Connection, url: str) -> None:
    with Node() as node:
        with node.begin() as tx:
            tx.create(COLLECTION, {"stamp": None}, id="clock")
        node.connect(url).wait_synced(PATIENCE)
        pipe.send("ready")
        while True:
            number = receive(pipe)
            now = time.monotonic()
            with node.begin() as tx:
                tx.edit(COLLECTION, "clock")["stamp"] = f"{number} {now}"


def latency(job: Job) -> None:
    heard: SimpleQueue[tuple[int, float]] = SimpleQueue()

    def observe(changes: Changes[Entity]) -> None:
        number, sent = changes.updated[0]["stamp"].split()
        heard.put((int(number), time.monotonic() - float(sent)))

    with child(_serve, 0) as hub:
        url, _ = receive(hub)
        with child(_write_on_request, url) as writer, Node() as node:
            receive(writer)
            node.connect(url).wait_synced(PATIENCE)
            node.live(COLLECTION).subscribe(observe)
            arrivals = []
            with job.timed(job.size):
                for number in range(work.WARM_UP + job.size):
                    time.sleep(work.PAUSE)
                    writer.send(number)
                    arrivals.append(heard.get(timeout=PATIENCE))
    work.record_delays(job, arrivals)


def reopen(job: Job) -> None:
    path = job.folder / "node.db"

    def visit(position: int) -> None:
        with Node(path) as node:
            type_in(node, [[(position, 0, "x")]])

    with Node(path) as node:
        start_text(node)
    text = work.time_visits(job, visit)
    with Node(path) as node:
        expect("the text", node.get(COLLECTION, "text")["body"], text)


def start(job: Job) -> None:
    expect(
        "the output", time_start(job, "import anabranch; print(anabranch.Node.__name__)"), "Node\n"
    )


def command(job: Job) -> None:
    path, number = job.prepared(_entities, job.size), job.size // 2
    arguments = ["get", str(path), COLLECTION, work.entity_id(number), "--json"]
    shown = json.loads(time_start(job, "from anabranch.cli import main; main()", *arguments))
    expect("the entity", shown["fields"], work.record(number))


def reconnect(job: Job) -> None:
    """The one work that reaches past the public names, since only a session shows its turns."""
    from anabranch.node.sync.session import Session

    def carry(sender: Session, receiver: Session) -> int:
        frames = sender.poll(0)
        for frame in frames:
            receiver.receive(frame, 0)
        return sum(map(len, frames))

    source = job.prepared(_entities, job.size)
    changed = [work.entity_id(job.size * n // DIFFERING + n % 2) for n in range(DIFFERING)]
    with (
        Node(shutil.copy(source, job.folder / "client.db")) as client,
        Node(shutil.copy(source, job.folder / "hub.db")) as hub,
    ):
        for number, entity in enumerate(changed):
            with (client, hub)[number % 2].begin() as tx:
                tx.edit(COLLECTION, entity)["n"] = -1
        near = Session(client._role, leads=False, now=0, heartbeat=None)
        far = Session(hub._role, leads=True, now=0, heartbeat=None)
        ticket, trips = near.barrier.ask(), []
        with closing(near), closing(far), job.timed():
            while near.barrier.passed < ticket:
                trips.append(carry(near, far) + carry(far, near))
                expect(f"the link's silence ({near.error or far.error})", not trips[-1], False)
        job.figures.update(bytes=sum(trips), trips=len(trips) - 1)  # One is the handshake.
        expect("the digest", client.digest(), hub.digest())
        for node in (client, hub):
            found = [node.get(COLLECTION, entity)["n"] for entity in changed]
            expect("the changed fields", found, [-1] * DIFFERING)


def crowd(job: Job) -> None:
    from ..crowd import hold

    hold(job)
