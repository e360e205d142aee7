"""Nodes on real files, here and in other processes."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from anabranch import Node
from tests.helpers import DEADLINE

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs the locks of Linux")

_EVALUATE = """
import os, shutil, sqlite3, sys
from anabranch import *
def add(*ids, size=0):
    for id in ids:
        node.transact(lambda tx: tx.create("c", {"v": os.urandom(size)}, id=id))
def ids(reader=None):
    return [entity.id for entity in (reader or node).fetch("c")]
for line in sys.stdin:
    answer = None
    try:
        exec(line)
    except StorageError as error:
        answer = f"StorageError: {error}"
    print(answer, flush=True)
"""


def add(node, *ids, size=0):
    for id in ids:
        with node.begin() as tx:
            tx.create("c", {"v": bytes(size)}, id=id)


def ids_in(path):
    with Node(path) as node:
        assert node.check().problems == ()
        return [entity.id for entity in node.fetch("c")]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@contextmanager
def process(folder):
    """Runs lines in another process, which is killed at the exit. Each may set `answer`."""
    pipe = subprocess.PIPE
    command = [sys.executable, "-c", _EVALUATE]
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as child:

        def run(line, expect="None"):
            print(line, file=child.stdin, flush=True)
            answer = child.stdout.readline().strip()
            assert expect in answer
            return answer

        try:
            yield run
        finally:
            child.kill()
            child.wait(DEADLINE)
