"""Our storages pass the conformance suite, and broken ones do not."""

from contextlib import contextmanager
from itertools import count

import pytest

from anabranch.node.storage.memory.storage import MemoryStorage
from anabranch.node.storage.sqlite import SqliteStorage
from anabranch.proto.event import load_event
from anabranch.sim.testing import StorageConformance


class TestMemory(StorageConformance):
    def make_storage(self):
        return MemoryStorage()


class TestSqlite(StorageConformance):
    @pytest.fixture(autouse=True)
    def _paths(self, tmp_path):
        self.paths = (tmp_path / f"{n}.db" for n in count())

    def make_storage(self):
        return SqliteStorage(next(self.paths), durable=False)

    def open_again(self, storage):
        return SqliteStorage(storage.path, durable=False)


class IgnoresGuards(MemoryStorage):
    def write(self, writes, log, guards=()):
        return super().write(writes, log)


class WritesOneByOne(MemoryStorage):
    def write(self, writes, log, guards=()):
        return all(MemoryStorage.write(self, [each], each.events, guards) for each in writes)


class SortsTheLog(MemoryStorage):
    def write(self, writes, log, guards=()):
        return super().write(writes, sorted(log, key=lambda event: event.key), guards)


class KeepsDroppedEvents(MemoryStorage):
    def write(self, writes, log, guards=()):
        return super().write([each._replace(dropped=()) for each in writes], log, guards)


class SortsAsUtf16(MemoryStorage):
    def scan(self, collection):
        return sorted(super().scan(collection), key=lambda r: r.key[1].encode("utf-16-be"))


class LiveSnapshots(MemoryStorage):
    @contextmanager
    def snapshot(self):
        yield self


class HoldsNothing(MemoryStorage):
    @contextmanager
    def hold(self, keys):
        yield


class WatermarksFall(MemoryStorage):
    def set_watermark(self, name, watermark, *, lower=False):
        super().set_watermark(name, watermark, lower=True)


class ShortPrefixesOnly(MemoryStorage):
    def heads(self, prefix):
        return super().heads(prefix[:15])


class NeverCloses(MemoryStorage):
    def close(self):
        pass


class FeedOmitsRemovals(MemoryStorage):
    def changes(self, after):
        log = self.log(after, self.log_end(), 2**40)
        return {load_event(stored.id, stored.data).key for stored in log}


class FeedNamesEverything(MemoryStorage):
    def changes(self, after):
        return super().changes(0)


class KeepsFirstMetadata(MemoryStorage):
    def set_metadata(self, name, value):
        super().set_metadata(name, self.metadata().get(name, value))


class HealthyWhenClosed(MemoryStorage):
    def check_health(self):
        pass


def forgetting(**default):
    class Forgetful(MemoryStorage):
        def write(self, writes, log, guards=()):
            writes = [each._replace(after=each.after._replace(**default)) for each in writes]
            return super().write(writes, log, guards)

    return Forgetful


class RebasesLazily(SqliteStorage):
    def write(self, writes, log, guards=()):
        return super().write([each._replace(rebased=False) for each in writes], log, guards)


@pytest.mark.parametrize(
    ("broken", "test"),
    [
        (IgnoresGuards, "a_guard_fails"),
        (WritesOneByOne, "a_stale_write"),
        (SortsTheLog, "the_log_keeps"),
        (KeepsDroppedEvents, "a_rebased_write"),
        (RebasesLazily, "a_rebased_write"),
        (SortsAsUtf16, "odd_names"),
        (LiveSnapshots, "a_snapshot"),
        (HoldsNothing, "a_hold_keeps"),
        (WatermarksFall, "a_watermark"),
        (ShortPrefixesOnly, "random_writes"),
        (NeverCloses, "a_closed_storage"),
        (FeedOmitsRemovals, "an_emptied_head"),
        (FeedNamesEverything, "a_deleted_entity"),
        (KeepsFirstMetadata, "others_on"),
        (HealthyWhenClosed, "a_closed_storage"),
        (forgetting(floor=None), "a_rebased_write"),
        (forgetting(drops=0), "a_rebased_write"),
        (forgetting(fetched=False), "a_rebased_write"),
    ],
)
def test_the_suite_catches_a_broken_storage(broken, test, tmp_path):
    class Suite(StorageConformance):
        def make_storage(self):
            return broken(tmp_path / "db") if issubclass(broken, SqliteStorage) else broken()

    [name] = [name for name in dir(Suite) if name.startswith(f"test_{test}")]
    with pytest.raises(AssertionError):
        getattr(Suite(), name)()
