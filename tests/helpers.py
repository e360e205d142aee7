"""What many tests share."""

import subprocess
import sys
import time

from anabranch import Node

DEADLINE = 60
"""Seconds to wait for anything. Generous, because it only ever matters when a test fails."""


def create(node, id, fields=None, collection="notes"):
    """Commit one new entity, and return the events."""
    with node.begin() as tx:
        tx.create(collection, fields, id=id)
    return tx.events


def update(node, id, fields, collection="notes"):
    with node.begin() as tx:
        tx.edit(collection, id).update(fields)
    return tx.events


def contents(node: Node):
    """Everything that a reader can see."""
    return {(name, e.id): dict(e) for name in node.collections() for e in node.fetch(name)}


def assert_converged(*nodes):
    for node in nodes:
        assert node.digest() == nodes[0].digest()
        assert contents(node) == contents(nodes[0])
        assert node.check().problems == ()


def eventually(condition, timeout=DEADLINE):
    """Wait for something that another thread or process brings about, and return it."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


def run_cli(*arguments, check=True, **options):
    """Run the real command in a process of its own."""
    command = [sys.executable, "-m", "anabranch", *map(str, arguments)]
    options = {"encoding": "utf-8", "timeout": 3 * DEADLINE, **options}
    result = subprocess.run(command, capture_output=True, **options)
    assert not check or result.returncode == 0, result.stderr
    return result
