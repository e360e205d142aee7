"""A write that finds no room fails whole, and the node goes on once there is room again."""

import resource

import pytest

from anabranch import Node, StorageError
from anabranch.node.storage.sqlite import SqliteStorage
from tests.helpers import assert_converged

from .forge import capped
from .ledger import add_entry, audit


def leave_room(storage, pages):
    storage._pool.writer.pragma("max_page_count", storage._pool.writer.pragma("page_count") + pages)


def fill(node):
    """Commit until the disk is full. Returns the number of the last commit that returned."""
    returned = audit(node)
    with pytest.raises(StorageError, match="full|I/O"):  # noqa: RUF043
        for _ in range(1000):
            returned = node.transact(add_entry)
    return returned


def test_a_commit_that_hits_the_page_limit_changes_nothing(tmp_path, open_node):
    node = open_node(storage := SqliteStorage(tmp_path / "db", durable=False))
    for pages in range(25):
        leave_room(storage, pages)
        assert fill(node) == audit(node)
    held = audit(open_node(tmp_path / "db"))
    leave_room(storage, 1000)
    assert node.transact(add_entry) == audit(node) == held + 1 > 25


@pytest.mark.parametrize("route", ["sync", "apply"])
def test_a_full_receiver_holds_whole_transactions_and_catches_up_later(route, tmp_path, open_node):
    sender, events = open_node(), []
    for _ in range(100):
        with sender.begin() as tx:
            add_entry(tx)
        events += tx.events
    node = open_node(storage := SqliteStorage(tmp_path / "db", durable=False))

    def deliver():
        node.sync_with(sender) if route == "sync" else node.apply(events[::-1])

    for pages in (0, 100, 30):
        leave_room(storage, pages)
        with pytest.raises(StorageError, match="full"):
            deliver()
        assert audit(node) < 100
    leave_room(storage, 10_000)
    deliver()
    assert audit(node) == 100
    assert_converged(node, sender)


def outgrow_the_file_size_limit(path):
    _, unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Node(path) as node:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, unlimited))
        assert fill(node) == audit(node) > 0
        resource.setrlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert node.transact(add_entry) == audit(node)


def test_a_write_that_the_operating_system_refuses_changes_nothing(tmp_path, open_node):
    capped(outgrow_the_file_size_limit, str(tmp_path / "db"))
    assert audit(open_node(tmp_path / "db")) > 1
