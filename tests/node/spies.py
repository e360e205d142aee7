"""Real storages and backends that also count, fail or interleave on cue."""

import json
from contextlib import contextmanager

from anabranch import StorageError


class Spy:
    """Passes everything on to a real storage."""

    def __init__(self, storage):
        self._storage = storage
        self.events_read = 0
        self.writes = 0
        self.before_write = []
        """Functions to call, one before each of the next writes."""

    def __getattr__(self, name):
        return getattr(self._storage, name)

    def _counted(self, events):
        self.events_read += len(events)
        return events

    def events(self, ids):
        return self._counted(self._storage.events(ids))

    def history(self, *arguments):
        return self._counted(self._storage.history(*arguments))

    @contextmanager
    def snapshot(self):
        with self._storage.snapshot() as reader:
            spy = Spy(reader)
            yield spy
            self.events_read += spy.events_read

    def write(self, *arguments):
        self.writes += 1
        if self.before_write:
            self.before_write.pop(0)()
        return self._storage.write(*arguments)


def spy_on(node):
    replica = node._core.replica
    replica.storage = Spy(replica.storage)
    return replica.storage


def fail():
    raise StorageError("the disk is on fire")


class Journal:
    """A backend whose fields list their operations in the order in which they were applied.

    The operation "explode" fails when it is applied, and "explode later" at commit.
    """

    name = "journal"
    rollbacks = 0

    def __init__(self, values=None):
        self.values = values or {}

    def begin(self):
        return JournalTransaction(self.values)

    def dump(self):
        return json.dumps(self.values).encode()

    @classmethod
    def load(cls, data):
        return cls(json.loads(data))

    @classmethod
    def check(cls, operation):
        if not isinstance(operation, str):
            raise ValueError("not a string")

    @classmethod
    def preview(cls, value, edit):
        return [*(value or []), edit]

    def encode(self, field, edits, writer):
        return edits[-1]


class JournalTransaction:
    def __init__(self, values):
        self.values = dict(values)

    def apply_ready_set(self, ready):
        for event in ready.concurrency:
            for field, operation in event.operations.get("journal", {}).items():
                if operation == "explode":
                    raise RuntimeError("exploded")
                self.values[field] = [*self.values.get(field, []), operation]

    def commit(self):
        if any("explode later" in entries for entries in self.values.values()):
            raise RuntimeError("exploded")
        return Journal(self.values)

    def rollback(self):
        Journal.rollbacks += 1
