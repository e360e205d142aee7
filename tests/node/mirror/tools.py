"""What the mirror's tests share."""

import errno
import json
import os
import subprocess

from anabranch import Counter, Text
from tests.helpers import create, update


def by_hand(node, path):
    """A mirror that loads and flushes only when it is told to."""
    return node.mirror(path, debounce=3600, poll=None)


def ids_in(path):
    return [json.loads(line)["id"] for line in path.read_bytes().splitlines()]


def ids_of(events):
    return [event.id.hex() for event in events]


def write_history(node):
    """Every backend, a transaction of two entities, and a deletion. Returns the events."""
    events = create(node, "a", {"title": "Plan", "body": Text("héllo"), "stars": Counter(1)})
    with node.begin() as tx:
        tx.edit("notes", "a").text("body").append(" wörld")
        tx.create("notes", {"n": 1}, id="b")
    events += tx.events + update(node, "a", {"stars": 3}) + create(node, "gone")
    with node.begin() as tx:
        tx.delete("notes", "gone")
    return events + tx.events


def full_disk(descriptor):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def git(folder, *arguments, check=True):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    settings = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    result = subprocess.run(
        ["git", *identity, *map(str, arguments)],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert not check or result.returncode == 0, result.stderr + result.stdout
    return result
