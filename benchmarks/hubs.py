"""How many writes a second one and two hubs acknowledge, and whose processor time they cost.

python -m benchmarks.hubs [--clients N] [--seconds S] [--rounds R]

Each client is a process with a node in memory. It commits one-entity transactions to entities of
its own and waits until its hub has stored them. Every write also goes to every other client, and
the clock stops when all have it. It needs Linux, and starts a PostgreSQL server of its own.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median
from threading import Barrier
from typing import NamedTuple

from anabranch import Node
from tests.postgres.hubs import Hub
from tests.postgres.server import Server

ENTITIES = 100
TIMEOUT = 120
SETUPS = [("SQLite", 1), ("PostgreSQL", 1), ("PostgreSQL", 2)]
BURSTS = [1, 200]


class Result(NamedTuple):
    per_second: float
    wait_ms: float
    hubs_us: float
    database_us: float
    clients_us: float


def processor_seconds(pid: int) -> float:
    """What a process and its children have used so far."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if pid in (int(path.parent.name), int(fields[1])):
                ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def client(
    number: int, url: str, burst: int, seconds: float, barrier: Barrier
) -> tuple[list[float], float, str]:
    """Returns the time of each wait, the processor time, and the digest at the end."""
    with Node() as node, node.connect(url) as link:
        with node.begin() as tx:
            ids = [tx.create("notes", {"n": 0}, id=f"{number}-{n}").id for n in range(ENTITIES)]
        link.wait_synced(TIMEOUT)
        barrier.wait(TIMEOUT)
        waits, written = [], 0
        used, end = time.process_time(), time.monotonic() + seconds
        while time.monotonic() < end:
            for _ in range(burst):
                written += 1
                with node.begin() as tx:
                    tx.edit("notes", ids[written % ENTITIES])["n"] = written
            start = time.perf_counter()
            link.wait_stored(tx, TIMEOUT)
            waits.append(time.perf_counter() - start)
        barrier.wait(TIMEOUT)
        link.wait_synced(TIMEOUT)
        used = time.process_time() - used
        barrier.wait(TIMEOUT)
        return waits, used, node.digest()


def measure(
    server: Server, engine: str, hub_count: int, clients: int, burst: int, seconds: float
) -> Result:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = folder / "hub.db" if engine == "SQLite" else server.new_database()
        hubs = [stack.enter_context(Hub(database, folder / "log")) for _ in range(hub_count)]
        context = multiprocessing.get_context("spawn")
        barrier = stack.enter_context(context.Manager()).Barrier(clients + 1)
        pool = stack.enter_context(ProcessPoolExecutor(clients, context))
        jobs = [
            pool.submit(client, number, hubs[number % hub_count].url, burst, seconds, barrier)
            for number in range(clients)
        ]

        def reading() -> tuple[float, float, float]:
            barrier.wait(TIMEOUT)
            now = time.perf_counter()
            in_hubs = sum(processor_seconds(hub.process.pid) for hub in hubs)
            return now, in_hubs, processor_seconds(server.pid) if engine != "SQLite" else 0

        first = reading()
        barrier.wait(TIMEOUT + seconds)
        elapsed, in_hubs, in_database = (b - a for a, b in zip(first, reading(), strict=True))
        waits, used, digests = zip(*[job.result() for job in jobs], strict=True)
        with Node(database) as stored:
            if set(digests) != {stored.digest()}:
                raise SystemExit("the clients and the database differ")
    writes = burst * sum(map(len, waits))
    return Result(
        writes / elapsed,
        1e3 * median(wait for each in waits for wait in each),
        *(1e6 * spent / writes for spent in (in_hubs, in_database, sum(used))),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="The write throughput of one and two hubs.")
    parser.add_argument("--clients", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--rounds", type=int, default=3, help="The median of these is shown.")
    arguments = parser.parse_args()
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, {arguments.clients} clients\n")
    print(
        "| Storage | Hubs | Commits per wait | Writes/s | Median wait, ms "
        "| Hub CPU, µs | Database CPU, µs | Client CPU, µs |"
    )
    print("|---|" + "--:|" * 7)
    with Server() as server:
        for burst in BURSTS:
            for engine, hubs in SETUPS:
                runs = [
                    measure(server, engine, hubs, arguments.clients, burst, arguments.seconds)
                    for _ in range(arguments.rounds)
                ]
                rate, wait, *costs = map(median, zip(*runs, strict=True))
                cells = [engine, hubs, burst, f"{rate:,.0f}", f"{wait:.1f}"]
                cells += [f"{cost:,.0f}" for cost in costs]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
