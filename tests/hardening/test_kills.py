"""Real processes, killed without warning. ANABRANCH_KILLS sets how many."""

import os
import signal
import sys
import time
from contextlib import contextmanager
from random import Random
from subprocess import PIPE

import pytest

from anabranch import Node
from tests.helpers import DEADLINE, assert_converged

from .forge import LONG, spawn
from .ledger import add_entry, audit

KILLS = int(os.environ.get("ANABRANCH_KILLS", 200 if LONG else 20))
KILLS_A_FILE = 5
SEEDS = range(-(-KILLS // (2 * KILLS_A_FILE)))


def tell(*words):
    os.write(1, " ".join(map(str, words)).encode() + b"\n")


@contextmanager
def doomed(function, *arguments):
    """A process that is killed at the end of the block, and must have been alive until then."""
    with spawn(function, *arguments, stdin=PIPE, stdout=PIPE) as child:
        try:
            yield child
        finally:
            child.kill()
        child.last_words = child.stdout.read().split()
    assert child.returncode == -signal.SIGKILL


def write_for_ever(path, durability):
    tell(0)
    node = Node(path, durability=durability)
    while True:
        tell(node.transact(add_entry))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_writer_keeps_every_commit_that_returned(seed, tmp_path):
    random, path, held = Random(seed), str(tmp_path / "db"), 0
    for turn in range(KILLS_A_FILE):
        with doomed(write_for_ever, path, random.choice(["full", "normal"])) as child:
            # The first kill aims at the creation of the file.
            heard = [child.stdout.readline() for _ in range(random.randint(1, 1 + 20 * turn))]
            time.sleep(random.uniform(0, 0.01))
        returned = max(held, *map(int, heard + child.last_words))
        with Node(path) as node:
            held = audit(node)
        assert returned <= held <= returned + 1


def receive_until_told(path):
    with Node(path) as node:
        tell(node.serve().url)
        sys.stdin.read()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_receiver_keeps_all_that_it_acknowledged(seed, tmp_path, open_node):
    random, path, sender, commits = Random(seed), str(tmp_path / "db"), open_node(), []

    def commit(count):
        for _ in range(count):
            with sender.begin() as tx:
                add_entry(tx)
            commits.append(tx)

    held = 0
    for _ in range(KILLS_A_FILE):
        commit(80)
        awaited = random.randrange(held, len(commits))
        with doomed(receive_until_told, path) as child:
            link = sender.connect(child.stdout.readline().decode().strip())
            link.wait_stored(commits[awaited], DEADLINE)
            commit(random.randrange(30))
            time.sleep(random.uniform(0, 0.01))
        link.close()
        with Node(path) as node:
            held = audit(node)
        assert held > awaited
        assert 4 * held >= 4 * len(commits) - link.status.pending
    receiver = open_node(path)
    receiver.sync_with(sender)
    assert audit(receiver) == len(commits)


def store_one_batch_and_die(path, url):
    def die(batch):
        tell(len(batch.events), node.counters.get("duplicates", 0))
        os.kill(os.getpid(), signal.SIGKILL)

    with Node(path) as node:
        node._core.replica.observers.add(die)
        tell(node.connect(url).wait_synced(DEADLINE).events_received)


def test_a_catch_up_killed_at_every_batch_boundary_resumes_where_it_was(tmp_path, open_node):
    hub, path, entries = open_node(), str(tmp_path / "db"), 300
    for _ in range(entries):
        hub.transact(add_entry)
    url, batches = hub.serve().url, []
    while sum(batches) < 4 * entries:
        with spawn(store_one_batch_and_die, path, url, stdout=PIPE) as child:
            stored, sent_again = map(int, child.stdout.read().split())
        assert (child.returncode, sent_again) == (-signal.SIGKILL, 0)
        batches.append(stored)
        with Node(path) as node:
            assert 4 * audit(node) == sum(batches)
    assert len(batches) >= 5
    with spawn(store_one_batch_and_die, path, url, stdout=PIPE) as child:
        assert child.stdout.read() == b"0\n"
    assert_converged(hub, open_node(path))
