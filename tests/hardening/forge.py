"""A peer that says whatever a test wants, and events built without the engine's encoder."""

import logging
import os
import subprocess
import sys
from contextlib import contextmanager
from enum import Enum
from itertools import count

import msgpack
import pytest
from blake3 import blake3

from anabranch.node.sync.session import Session
from anabranch.proto import messages as wire
from anabranch.proto.event import root_id
from anabranch.proto.frames import Reassembler, to_frames
from tests.data import PROJECT

LONG = os.environ.get("ANABRANCH_LONG") == "1"
long = pytest.mark.skipif(not LONG, reason="slow; set ANABRANCH_LONG=1")

WRITER = b"stranger"
_numbers = count(1)


def forge(id="n", operations=None, *, parents=None, generation=1, life=1, tx=None, **rest):
    """The bytes of an event. By default it is a valid first event of `notes/<id>`."""
    key = (rest.get("collection", "notes"), id)
    parents = [root_id(key)] if parents is None else sorted(parents)
    tx = tx or (WRITER, next(_numbers), 1)
    tail = [rest.get("time", 0), operations or {}, rest.get("extensions", {})]
    return msgpack.packb([1, *key, parents, generation, life, tx, *tail])


def id_of(data):
    return blake3(data).digest()


class Stage(Enum):
    GREETING = "greeting"
    RECONCILING = "reconciling"
    LIVE = "live"
    LIGHT = "light"
    """Let in as a light node."""


class Stranger:
    """The far end of a real session on `node`, brought as far as `stage`."""

    def __init__(self, node, stage=Stage.LIVE, *, leads=True, policy=None):
        self.session = Session(node._role, leads=leads, now=0, heartbeat=None, policy=policy)
        self._frames = Reassembler()
        if stage is not Stage.GREETING:
            features = ["light"] if stage is Stage.LIGHT else []
            self.say(wire.Hello(wire.PROTOCOL_NAME, [wire.PROTOCOL_VERSION], None, features))
        if stage is Stage.LIVE:
            self.say(wire.Reconcile(not leads, False))
            assert self.session.pending is not None
        assert self.session.error is None

    def send(self, message):
        """Deliver a message, or the bytes of one, and read nothing."""
        data = message if isinstance(message, bytes) else wire.encode_message(message)
        for frame in to_frames(data):
            self.session.receive(frame, 0)

    def hear(self):
        whole = [self._frames.add(frame, sys.maxsize) for frame in self.session.poll(0)]
        return [wire.decode_message(data) for data in whole if data]

    def say(self, message):
        self.send(message)
        return self.hear()

    def push(self, *events):
        """Send events, and return what the node refused."""
        replies = self.say(wire.Events(events))
        assert self.session.error is None, self.session.error
        return [each for reply in replies if type(reply) is wire.Ack for each in reply.refused]


@contextmanager
def no_internal_failure():
    """Fails if the engine logs an error, as it does for an exception that it did not expect."""
    failures = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = failures.append
    logger = logging.getLogger("anabranch")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    assert not failures, logging.Formatter().format(failures[0])


def spawn(function, *arguments, prelude="", **options):
    """Start a process that calls a module-level function with literal arguments."""
    call = f"from {function.__module__} import {function.__name__} as f; f(*{arguments!r})"
    return subprocess.Popen([sys.executable, "-c", prelude + call], cwd=PROJECT, **options)


def capped(function, *arguments, megabytes=500, seconds=30):
    """Run `function` in a process that may use this much address space and CPU time."""
    prelude = (
        "from resource import *\n"
        f"setrlimit(RLIMIT_AS, ({megabytes << 20},) * 2)\n"
        f"setrlimit(RLIMIT_CPU, ({seconds},) * 2)\n"
        "setrlimit(RLIMIT_CORE, (0, 0))\n"
        "from tests.hardening.forge import no_internal_failure\n"
        "with no_internal_failure(): "
    )
    # Each thread's arena would reserve 64 MB of address space without using it.
    env = {**os.environ, "MALLOC_ARENA_MAX": "1"}
    with spawn(function, *arguments, prelude=prelude, stderr=subprocess.PIPE, env=env) as child:
        try:
            errors = child.communicate()[1].decode()
        finally:
            child.kill()
    assert child.returncode >= 0, (
        f"out of CPU time, or crashed: {child.returncode} {errors[-2000:]}"
    )
    assert child.returncode == 0, errors[-4000:]
