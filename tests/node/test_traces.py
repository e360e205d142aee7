"""Real editing sessions, replayed one commit an edit."""

import subprocess
import sys

import pytest

from anabranch import Node, Text
from tests.data import load_data
from tests.helpers import DEADLINE, create

FRESH_NODE = """
import sys
from anabranch import Node
path, url = sys.argv[1:]
with Node(path) as node:
    node.connect(url).wait_synced(120)
    synced = node.get("notes", "doc")["body"]
with Node(path) as node:
    assert node.get("notes", "doc")["body"] == synced and node.check().ok
sys.stdout.buffer.write(synced.encode())
"""


def commit(node, patches):
    with node.begin() as tx:
        body = tx.edit("notes", "doc").text("body")
        for position, delete, insert, *_ in patches:
            body.splice(position, delete, insert)
    return tx.events


def assert_a_fresh_process_gets(text, node, folder):
    with node.serve() as server:
        command = [sys.executable, "-c", FRESH_NODE, folder / "fresh.db", server.url]
        assert subprocess.check_output(command, timeout=3 * DEADLINE).decode() == text


@pytest.mark.parametrize("name", ["sveltecomponent", "json-crdt-blog-post"])
def test_a_sequential_trace_ends_in_its_text(name, tmp_path):
    trace = load_data(f"{name}.json.gz")
    with Node() as node:
        create(node, "doc", {"body": Text(trace.get("startContent", ""))})
        for transaction in trace["txns"]:
            commit(node, transaction["patches"])
        assert node.get("notes", "doc")["body"] == trace["endContent"]
        assert_a_fresh_process_gets(trace["endContent"], node, tmp_path)


# Ties between insertions go by writer, so each of the two gets to come first.
@pytest.mark.parametrize("writers", [b"ab", b"ba"])
def test_two_people_typing_at_once_end_in_their_text(open_node, tmp_path, writers):
    trace = load_data("friendsforever.json.gz")
    transactions = trace["txns"]
    nodes = [open_node(entropy=lambda size, w=w: bytes([w]) * size) for w in writers]
    seen, events = [set() for _ in nodes], []
    first = create(nodes[0], "doc", {"body": Text("")})
    for node in nodes:
        node.apply(first)
    for index, transaction in enumerate(transactions):
        node, has = nodes[transaction["agent"]], seen[transaction["agent"]]
        lacking, stack = [], list(transaction["parents"])
        while stack:
            if (ancestor := stack.pop()) not in has:
                has.add(ancestor)
                lacking += events[ancestor]
                stack += transactions[ancestor]["parents"]
        node.apply(lacking)
        events.append(commit(node, transaction["patches"]))
        has.add(index)
    for node in nodes:
        node.sync_with(nodes[0])
    assert {node.get("notes", "doc")["body"] for node in nodes} == {trace["endContent"]}
    assert_a_fresh_process_gets(trace["endContent"], nodes[-1], tmp_path)
