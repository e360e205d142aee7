"""Forked children, which `multiprocessing` and preloading servers make."""

import os
import subprocess
import sys

import pytest

from tests.helpers import DEADLINE

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

PRELUDE = """
import multiprocessing
from anabranch import *
context = multiprocessing.get_context("fork")
ours, theirs = context.Pipe()

def in_child(work):
    child = context.Process(target=work)
    child.start()
    return child
"""


def run(script, folder):
    command = [sys.executable, "-W", "ignore", "-c", PRELUDE + script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=DEADLINE)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_child_that_opens_the_parents_file_keeps_its_commits(tmp_path):
    script = """
def work():
    with Node("a.db") as own:
        theirs.send(own.collections())
        theirs.recv()
        own.transact(lambda tx: tx.create("child"))

with Node("a.db") as parent:
    parent.transact(lambda tx: tx.create("before"))
    child = in_child(work)
    assert ours.recv() == ["before"]
with Node("a.db") as parent:
    parent.transact(lambda tx: tx.create("parent"))
    ours.send(None)
    child.join()
with Node("a.db") as node:
    assert node.collections() == ["before", "child", "parent"] and node.check().ok
"""
    run(script, tmp_path)


def test_an_inherited_node_refuses_or_writes_under_a_name_of_its_own(tmp_path):
    script = """
def append(node, text):
    with node.begin() as tx:
        tx.edit("notes", "n").text("body").append(text)
    return [bytes(event) for event in tx.events]

def work():
    try:
        on_disk.begin()
    except ClosedError as error:
        theirs.send(str(error))
    on_disk.close()
    theirs.send(append(in_memory, "c"))

with Node("a.db") as on_disk, Node() as in_memory:
    in_memory.transact(lambda tx: tx.create("notes", {"body": Text("")}, id="n"))
    append(in_memory, "a")
    in_child(work).join()
    assert "forked" in ours.recv()
    append(in_memory, "b")
    in_memory.apply(ours.recv())
    assert sorted(in_memory.get("notes", "n")["body"]) == ["a", "b", "c"]
    on_disk.transact(lambda tx: tx.create("notes"))
"""
    run(script, tmp_path)
