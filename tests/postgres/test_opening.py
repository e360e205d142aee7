"""URLs, the schema, and errors that keep the password to themselves."""

import logging
import socket
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from anabranch import Node, StorageError, ValidationError, VersionError
from tests.helpers import DEADLINE, assert_converged, create, eventually, run_cli

from .server import sql


def refusal(kind, location, caplog):
    """All that a failure to open shows: its traceback, its causes, and the logs."""
    caplog.set_level(logging.DEBUG)
    with pytest.raises(kind) as caught:
        Node(location)
    assert caught.value.__cause__ is caught.value.__context__ is None
    return "".join(traceback.format_exception(caught.value)) + caplog.text


def test_many_nodes_can_be_the_first_to_open_a_database(url, open_node):
    with ThreadPoolExecutor(6) as pool:
        nodes = list(pool.map(open_node, [url, url.replace("postgresql:", "postgres:")] * 3))
    for number, node in enumerate(nodes):
        create(node, str(number))
    assert [len(node.fetch("notes")) for node in nodes] == [6] * 6


def test_a_newer_format_is_refused(url):
    Node(url).close()
    sql(url, "UPDATE format SET version = 3")
    with pytest.raises(VersionError, match=r"version 3.*upgrade"):
        Node(url)


def test_tables_of_others_are_left_alone(url, open_node):
    sql(url, "CREATE TABLE public.entities (n int); CREATE SCHEMA anabranch; CREATE TABLE x ()")
    with pytest.raises(StorageError, match="tables of something else"):
        Node(url)
    sql(url, "DROP TABLE x")
    create(open_node(url), "n")
    assert sql(url, "SELECT * FROM public.entities") == []


def test_a_role_needs_only_a_schema_of_its_own(server, url, open_node):
    password = "p@ss/w?rd% &é"
    sql(url, f"CREATE ROLE hub LOGIN PASSWORD '{password}'")
    own = url.replace(f"owner:{server.password}", f"hub:{quote(password, safe='')}")
    with pytest.raises(StorageError, match="permission denied"):
        Node(own)
    sql(url, "CREATE SCHEMA anabranch AUTHORIZATION hub")
    create(node := open_node(own), "n")
    assert node.check().events == 1


def test_commits_are_synchronous_whatever_is_asked(url, open_node):
    node = open_node(f"{url}?options=-c%20synchronous_commit%3Doff", durability="normal")
    assert node._core.replica.storage.fetch("SHOW synchronous_commit") == [("on",)]


def test_closing_a_node_closes_its_connections(server, url):
    with Node(url) as node:
        node.live("notes"), node.snapshot(), create(node, "n")
        count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'anabranch'"
        eventually(lambda: sql(url, f"{count} AND query LIKE 'LISTEN%'") == [(1,)])
        assert server.password not in repr(node) + repr(node._core.replica.storage)
    eventually(lambda: sql(url, count) == [(0,)])


@pytest.mark.parametrize(
    ("form", "kind", "reason"),
    [
        ("postgresql://owner:hunter2@{at}/postgres", StorageError, "password authentication"),
        ("postgresql://{at}/postgres?user=owner&password=hunter2", StorageError, "authentication"),
        ("postgresql://owner:hunter2@{at}/x?sslmode=odd", StorageError, "sslmode"),
        ("postgresql://owner:x@hunter2@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2/x@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:1/hunter2@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2%zz@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2%ff@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2\0@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2@[{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql://{at}?password=x@hunter2", ValidationError, "percent-encode"),
        ("postgresql://{at}/postgres?password=x&hunter2", ValidationError, "percent-encode"),
        ("postgresql://owner:hunter2/postgres", ValidationError, "percent-encode"),
        ("postgresql:/owner:hunter2@{at}/postgres", ValidationError, "percent-encode"),
        ("postgresql+psycopg://owner:hunter2@{at}/x", ValidationError, "'postgresql+psycopg'"),
        ("postgresql://{at},{at}?password=x@hunter2", ValidationError, "percent-encode"),
        ("user=owner password=hunter2", ValidationError, "postgresql://USER"),
        ("mysql://owner:hunter2@{at}/x", ValidationError, "'mysql'"),
    ],
)
def test_a_bad_url_gives_its_reason_and_not_its_password(server, caplog, form, kind, reason):
    shown = refusal(kind, form.format(at=f"127.0.0.1:{server.port}"), caplog)
    assert reason in shown and "hunter2" not in shown


@pytest.mark.parametrize(("listens", "reason"), [(False, "refused"), (True, "timeout")])
def test_a_server_that_does_not_answer_is_an_error(server, caplog, listens, reason):
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        place = f"127.0.0.1:{mute.getsockname()[1]}"
        location = f"postgresql://owner:hunter2@{place}/x?connect_timeout=2"
        shown = refusal(StorageError, location, caplog)
    assert place in shown and reason in shown and "hunter2" not in shown


def test_the_command_keeps_the_password_out_of_its_errors(server):
    result = run_cli("serve", server.url("missing"), "--port", 0, "-vv", check=False)
    assert result.returncode == 1 and "does not exist" in result.stderr
    assert server.password not in result.stdout + result.stderr


def test_without_psycopg_the_error_names_the_extra():
    script = "import sys, anabranch; sys.modules['psycopg'] = None; anabranch.Node('postgres:')"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=DEADLINE
    )
    assert "StorageError" in result.stderr and "anabranch[postgres]" in result.stderr


def test_data_moves_from_sqlite_to_postgresql_and_back(url, open_node, tmp_path):
    old = open_node(tmp_path / "old.db")
    for number in range(30):
        create(old, str(number), {"n": number, "blob": bytes(200 * number)})
    run_cli("sync", url, old.serve("127.0.0.1", 0).url)
    hub = open_node(url)
    run_cli("sync", tmp_path / "new.db", hub.serve("127.0.0.1", 0).url)
    assert_converged(old, hub, open_node(tmp_path / "new.db"))
