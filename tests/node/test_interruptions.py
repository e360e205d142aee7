"""Ctrl-C can come at any line of a commit, and the program may carry on afterwards."""

import sys
from contextlib import suppress

import pytest

from anabranch import Counter, Text
from tests.helpers import create


def interrupt(work, files, at):
    """Run `work`, raising KeyboardInterrupt as the `at`th call from `files` begins."""
    calls = 0

    def trace(frame, event, argument):
        nonlocal calls
        if frame.f_back.f_code.co_filename.endswith(files):
            calls += 1
            if calls == at:
                raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            work()
    finally:
        sys.settrace(previous)
    return calls >= at


@pytest.mark.parametrize(
    "files",
    [
        ("memory/tables.py", "memory/index.py", "rows.py"),
        ("window.py", "tracker.py"),
        ("state.py", "text/backend.py"),
        ("sqlite/storage.py", "replica.py", "planning.py", "changeset.py", "states.py"),
    ],
    ids=["storage", "live queries", "backends", "apply path"],
)
def test_an_interrupted_commit_is_whole_or_absent_and_everything_goes_on(new_node, files):
    node = new_node()
    node.index("notes", "stars")
    for id in "abc":
        create(node, id, {"stars": Counter(0), "body": Text("")})
    live = node.live("notes", "ORDER BY stars, id LIMIT 2")

    def bump(tx):
        for id in "ab":
            tx.edit("notes", id).increment("stars")
            tx.edit("notes", id).text("body").append("x")

    def work():
        node.transact(bump)
        node.digest()

    at = 1
    while interrupt(work, files, at):
        at += 1
        assert live.items == node.fetch("notes", "ORDER BY stars LIMIT 2")
        node.transact(bump)
        a, b = node.get("notes", "a"), node.get("notes", "b")
        assert a == b == {"stars": len(a["body"]), "body": a["body"]}
        assert (
            live.items
            == [node.get("notes", "c"), a]
            == node.fetch("notes", "ORDER BY stars LIMIT 2")
        )
    assert at > 10
    assert node.check().problems == ()
