"""A server that stays up but turns read-only, and another that takes over."""

import http.client
from contextlib import ExitStack, closing

import pytest

from anabranch import Node, StorageError
from tests.helpers import DEADLINE, create, eventually
from tests.node.net.test_links import port_of

from .server import Server, sql


def set_read_only(server, value):
    url = server.url("postgres")
    sql(url, f"ALTER SYSTEM SET default_transaction_read_only = {value}")
    sql(url, "SELECT pg_reload_conf()")
    eventually(lambda: sql(url, "SHOW default_transaction_read_only") == [(value,)])


def connections(server):
    count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'anabranch'"
    return sql(server.url("postgres"), count)[0][0]


@pytest.fixture(scope="module")
def servers(server):
    old, new = Server(fsync="off"), Server(fsync="off")
    new.password = old.password
    with old, new:
        yield old, new


@pytest.fixture
def node(servers):
    """On the old server, with a warm pool. The new one has the same single entity."""
    old, new = servers
    url, standby = old.new_database(), new.new_database()
    try:
        with Node(url.replace(f":{old.port}/", f":{old.port},127.0.0.1:{new.port}/")) as node:
            with Node(standby) as copy:
                copy.apply(create(node, "first"))
                copy._core.replica.storage.log_end()
            with ExitStack() as busy:
                for _ in range(4):
                    busy.enter_context(node.snapshot())
            node.standby = standby
            yield node
    finally:
        for each in servers:
            set_read_only(each, "off")


@pytest.mark.parametrize("action", ["write", "index", "read"])
def test_the_first_call_after_a_switchover_goes_to_the_new_server(node, servers, open_node, action):
    other = open_node(node.standby)
    create(other, "theirs", {"x": 1})
    with node.snapshot():
        set_read_only(servers[0], "on")
        if action == "write":
            create(node, "ours", {"x": 2})
            assert other.get("notes", "ours")
        elif action == "index":
            node.index("notes", "x")
            assert other.indexes("notes") == node.indexes("notes") != []
        assert node.get("notes", "theirs")
    eventually(lambda: connections(servers[0]) == 0)


def test_an_idle_hub_follows_a_switchover(node, servers, open_node):
    client = open_node()
    link = client.connect(node.serve().url)
    link.wait_synced(DEADLINE)
    set_read_only(servers[0], "on")
    other = open_node(node.standby)
    create(other, "theirs", {"x": 1})
    eventually(lambda: client.get("notes", "theirs") and connections(servers[0]) == 0)
    link.wait_stored(create(client, "ours", {"x": 2}), DEADLINE)
    assert other.get("notes", "ours")


def test_without_a_writable_server_reads_go_on_and_writes_fail(node, servers):
    storage = node._core.replica.storage
    storage.check_health()
    for each in servers:
        set_read_only(each, "on")
    for call in (lambda: create(node, "refused"), storage.check_health):
        with pytest.raises(StorageError, match="read-only"):
            call()
    assert [note.id for note in node.fetch("notes")] == ["first"]
    set_read_only(servers[1], "off")
    storage.check_health()
    create(node, "second")


def test_a_hub_is_unhealthy_while_no_server_is_writable(node, servers):
    port = port_of(node.serve())

    def health():
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=DEADLINE)) as web:
            web.request("GET", "/healthz")
            return web.getresponse().status

    assert health() == 200
    for each in reversed(servers):
        set_read_only(each, "on")
    assert health() == 503
    set_read_only(servers[1], "off")
    assert health() == 200


def test_a_new_server_that_is_behind_is_noticed_though_writes_fill_the_gap(node, servers):
    storage = node._core.replica.storage
    create(node, "lost")
    storage.log_end()
    set_read_only(servers[0], "on")
    create(node, "in its place")
    with pytest.raises(StorageError, match="earlier state"):
        storage.log_end()
