"""Threads and processes on one file lose no update, and none of them starves."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from subprocess import PIPE

import pytest

from anabranch import Node
from tests.helpers import assert_converged, create, eventually, update

from .forge import spawn
from .ledger import add_entry, audit


@contextmanager
def together(processes, function, *arguments):
    """Processes that start their work in the same instant. They must all succeed."""
    with ExitStack() as stack:
        children = []
        for number in range(processes):
            child = spawn(function, number, *arguments, stdin=PIPE, stdout=PIPE, bufsize=0)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)

        def release():
            for child in children:
                assert child.stdout.readline() == b"ready\n"
            for child in children:
                child.stdin.write(b"\n")

        yield release
        for child in children:
            child.stdin.close()
        assert [child.wait() for child in children] == [0] * processes


def wait_for_release():
    print("ready", flush=True)
    sys.stdin.readline()


def add_entries(node, threads, each):
    def work(_):
        return [node.transact(add_entry, attempts=10_000) for _ in range(each)]

    with ThreadPoolExecutor(threads) as pool:
        return [number for numbers in pool.map(work, range(threads)) for number in numbers]


@pytest.fixture
def eager_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_threads_lose_no_update(new_node, eager_threads):
    node = new_node()
    assert sorted(add_entries(node, 6, 30)) == list(range(1, 181))
    assert audit(node) == 180


def test_the_loser_of_a_race_is_run_again_even_if_it_trips_over_the_winners_work(new_node):
    def issue(tx, meanwhile):
        total = tx.edit("notes", "total")
        total.increment("n")
        while meanwhile:
            node.transact(meanwhile.pop())
        tx.create("invoices", id=str(total["n"]))

    node, rivals = new_node(), [lambda tx: issue(tx, [])]
    create(node, "total")
    node.transact(lambda tx: issue(tx, rivals))
    assert [invoice.id for invoice in node.fetch("invoices")] == ["1", "2"]


def contend(_, path):
    with Node(path, durability="normal") as node:
        wait_for_release()
        add_entries(node, 2, 25)


def test_processes_lose_no_update_and_a_reader_sees_whole_transactions(tmp_path, open_node):
    node = open_node(tmp_path / "db")

    def finished():
        seen = {e.id: e for e in node.fetch("ledger")}
        if seen:
            lines = seen["journal"]["lines"].count("\n")
            assert lines == seen["total"]["entries"] == seen["last"]["number"]
        return seen and lines == 200

    with together(4, contend, str(tmp_path / "db")) as release:
        release()
        eventually(finished)
    assert audit(node) == 200
    assert len(node.get("ledger", "total").head) == 1


def create_files(number, folder, files):
    for file in range(files):
        wait_for_release()
        with Node(f"{folder}/{file}.db", durability="normal") as node:
            create(node, str(number))


def test_processes_that_create_one_file_at_once_all_get_in(tmp_path):
    with together(4, create_files, str(tmp_path), 25) as release:
        for _ in range(25):
            release()
    for file in range(25):
        with Node(tmp_path / f"{file}.db") as node:
            assert [entity.id for entity in node.fetch("notes")] == list("0123")
            assert node.check().problems == ()


def bump(tx):
    tx.edit("notes", "hot").increment("local")


def bump_until(node, stop):
    commits = 0
    while not stop.is_set():
        node.transact(bump, attempts=1)  # What a peer sends must never fail a local commit.
        commits += 1
    with node.begin() as tx:
        tx.edit("notes", "hot")["commits"] = commits


def bump_until_input_ends(_, path):
    stop = threading.Event()
    with Node(path, durability="normal") as node:
        threading.Thread(target=lambda: (sys.stdin.read(), stop.set()), daemon=True).start()
        bump_until(node, stop)


@contextmanager
def bumping_thread(node):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(bump_until, node, stop)
        try:
            yield
        finally:
            stop.set()
        job.result()


@pytest.mark.parametrize("rival", ["memory", "thread", "process"])
def test_a_big_batch_gets_past_a_tight_commit_loop(rival, tmp_path, open_node):
    path = None if rival == "memory" else str(tmp_path / "db")
    node, peer = open_node(path, durability="normal"), open_node()
    peer.apply(create(node, "hot"))
    batch = [event for n in range(3000) for event in update(peer, "hot", {"remote": n})]
    with together(1, bump_until_input_ends, path) if rival == "process" else bumping_thread(node):
        eventually(lambda: node.get("notes", "hot").get("local"))
        assert node.apply(batch).stored == 3000
    hot = node.get("notes", "hot")
    assert (hot["local"], hot["remote"]) == (hot["commits"], 2999)
    node.sync_with(peer)
    assert_converged(node, peer)
