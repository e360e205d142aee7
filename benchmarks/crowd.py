"""One hub and a crowd of clients, of which a tenth write and one does not read.

The measured process is the hub. The clients are nodes in memory, in a few other processes.
"""

import random
import resource
from contextlib import ExitStack
from multiprocessing.connection import Connection

import trio

from anabranch import Link, Node

from .job import PATIENCE, Job, child, expect, receive

PROCESSES = 2
COMMITS = 10
PAYLOAD = 1024


def hold(job: Job) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4 * job.size + 1024), most))
    readers, writers = range(job.size - 1), max(job.size // 10, 1)
    with Node(job.folder / "hub.db") as hub, ExitStack() as stack:
        # With the usual heartbeat the hub would soon be rid of the client that does not read.
        server = hub.serve(heartbeat=PATIENCE, max_connections=2 * job.size)
        groups = [
            stack.enter_context(child(_clients, server.url, readers[n::PROCESSES], writers))
            for n in range(PROCESSES)
        ]
        deaf = stack.enter_context(child(_clients, server.url, [job.size], writers))
        for pipe in (*groups, deaf):
            receive(pipe)
        with job.timed():
            _ask(groups, "write")
            digests = _ask(groups, "sync")
        expect("the number of links", len(server.links), job.size)
        digests += _ask([deaf], "sync")
        expect("the clients' digests", digests, [hub.digest()] * job.size)
        stored = {entity.id: entity["data"] for entity in hub.fetch("notes")}
        expect("the hub's entities", stored, dict(w for n in range(writers) for w in _writes(n)))


def _ask(pipes: list[Connection], request: str) -> list[str]:
    for pipe in pipes:
        pipe.send(request)
    return [answer for pipe in pipes for answer in receive(pipe)]


def _writes(writer: int) -> list[tuple[str, bytes]]:
    source = random.Random(writer)
    return [(f"{writer}-{number}", source.randbytes(PAYLOAD)) for number in range(COMMITS)]


def _clients(pipe: Connection, url: str, numbers: range, writers: int) -> None:
    async def write(number: int, node: Node, link: Link) -> None:
        for entity, data in _writes(number):
            with node.begin() as tx:
                tx.create("notes", {"data": data}, id=entity)
            await link.wait_stored_async(tx, PATIENCE)

    async def main() -> None:
        async with trio.open_nursery() as links:
            clients = []
            for number in numbers:
                node = Node()
                link = await node.connect_async(url, nursery=links, heartbeat=PATIENCE)
                await link.wait_synced_async(PATIENCE)
                clients.append((number, node, link))
            pipe.send([])
            while True:
                # This blocks the loop, so a process that is asked nothing reads no socket.
                request = receive(pipe)
                async with trio.open_nursery() as tasks:
                    for number, node, link in clients:
                        if request == "sync":
                            tasks.start_soon(link.wait_synced_async, PATIENCE)
                        elif number < writers:
                            tasks.start_soon(write, number, node, link)
                pipe.send([node.digest() for _, node, _ in clients] if request == "sync" else [])

    trio.run(main)
