"""The flush task, on a virtual clock."""

import math
import os
import threading
from functools import partial

import pytest
import trio
import trio.testing

from anabranch import ClosedError, StorageError
from anabranch.node.mirror.file import MirrorFile
from anabranch.node.mirror.manager import FlushManager
from anabranch.node.runtime.awaiting import result_of
from anabranch.node.runtime.loop import LoopHandle
from tests.helpers import create
from tests.node.mirror.tools import full_disk, ids_in, ids_of


class Rig:
    """A manager whose flushes take two seconds, and are noted as (start, full)."""

    def __init__(self, nursery, poll):
        self.nursery = nursery
        self.flushes, self.finished, self.reports = [], [], []
        self.write = lambda full: None
        self.look = lambda: False
        timing = {"debounce": 5, "max_delay": 30, "poll": poll}
        host = LoopHandle(nursery)
        self.manager = FlushManager(host, self._save, self._look, self.reports.append, **timing)

    async def _save(self, full):
        assert len(self.flushes) == len(self.finished), "two flushes overlap"
        self.flushes.append((trio.current_time(), full))
        try:
            self.write(full)
            await trio.sleep(2)
        finally:
            self.finished.append(trio.current_time())

    async def _look(self):
        return self.look()


def run(scenario, poll=math.inf):
    async def main():
        async with trio.open_nursery() as nursery:
            rig = Rig(nursery, poll)
            await scenario(rig, rig.manager)
            nursery.cancel_scope.cancel()
        return rig

    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def test_a_burst_of_marks_gives_one_flush():
    async def scenario(rig, manager):
        for _ in range(4):
            for _ in range(100):
                manager.mark_dirty()
            await trio.sleep(1)
        await trio.sleep(1000)

    assert run(scenario).flushes == [(8, False)]


def test_one_full_mark_makes_one_flush_full():
    async def scenario(rig, manager):
        manager.mark_dirty(full=True)
        manager.mark_dirty()
        await trio.sleep(100)
        manager.mark_dirty()
        await trio.sleep(100)

    assert run(scenario).flushes == [(5, True), (105, False)]


def test_steady_writing_still_flushes():
    async def scenario(rig, manager):
        for _ in range(10):
            manager.mark_dirty()
            await trio.sleep(4)

    assert run(scenario).flushes == [(30, False)]


def test_a_write_during_a_flush_gives_another():
    async def scenario(rig, manager):
        manager.mark_dirty()
        await trio.sleep(6)
        manager.mark_dirty()
        await trio.sleep(1000)

    assert run(scenario).flushes == [(5, False), (12, False)]


def test_concurrent_flushes_share_the_next_one():
    async def scenario(rig, manager):
        first = manager.flush_now()
        await trio.sleep(1)
        later = [manager.flush_now(full=n == 3) for n in range(10)]
        assert await result_of(first) is None
        assert not any(reply.done() for reply in later)
        assert [await result_of(reply) for reply in later] == [None] * 10
        await trio.sleep(1000)

    assert run(scenario).flushes == [(0, False), (2, True)]


def test_shutdown_in_the_middle_of_a_flush_finishes_it_and_flushes_again():
    async def scenario(rig, manager):
        manager.flush_now()
        await trio.sleep(1)
        replies = [manager.shut_down(), manager.shut_down()]
        await trio.sleep(2)
        replies += [manager.shut_down(), manager.flush_now()]
        assert [await result_of(reply) for reply in replies] == [None] * 4
        await result_of(manager.done)
        manager.mark_dirty()
        await trio.sleep(1000)

    rig = run(scenario)
    assert rig.finished == [2, 4]
    assert rig.manager.flush_now().result(0) is None  # The loop itself has ended by now.
    assert rig.manager.shut_down().result(0) is None


def test_a_cancelled_task_leaves_nobody_waiting():
    async def scenario(rig, manager):
        rig.reply = manager.flush_now()
        await trio.sleep(1)

    assert isinstance(run(scenario).reply.result(0), ClosedError)


def test_marks_come_from_any_thread_and_never_wait_for_the_loop():
    async def scenario(rig, manager):
        thread = threading.Thread(target=lambda: [manager.mark_dirty() for _ in range(10_000)])
        thread.start()
        thread.join()  # The loop is held up meanwhile.
        await trio.sleep(1000)

    assert run(scenario).flushes == [(5, False)]


@pytest.mark.parametrize("full", [False, True])
def test_a_full_disk_is_reported_stays_dirty_and_is_retried(open_node, tmp_path, monkeypatch, full):
    node, path = open_node(), tmp_path / "m.jsonl"
    file = MirrorFile(node._core.replica, str(path))
    events = create(node, "a")
    file.flush()
    before = path.read_bytes()
    events += create(node, "b")

    async def scenario(rig, manager):
        rig.write = file.flush
        monkeypatch.setattr(os, "fsync", full_disk)
        error = await result_of(manager.flush_now(full=full))
        assert isinstance(error, StorageError) and "No space left" in str(error)
        for _ in range(20):
            manager.mark_dirty()
            await trio.sleep(0.5)
        assert file.dirty and path.read_bytes() == before
        monkeypatch.undo()
        await trio.sleep(1000)

    rig = run(scenario)
    assert rig.flushes == [(at, full) for at in (0, 1, 3, 7, 15)]
    assert [type(report) for report in rig.reports] == [StorageError] * 4 + [type(None)]
    assert not file.dirty and sorted(ids_in(path)) == sorted(ids_of(events))
    assert not list(tmp_path.glob("*.tmp"))


def test_a_look_that_finds_work_flushes_once():
    async def scenario(rig, manager):
        rig.look = lambda: trio.current_time() >= 10 and not rig.finished
        await trio.sleep(100)

    assert run(scenario, poll=1).flushes == [(15, False)]


def test_a_failing_look_is_reported_less_and_less_often():
    async def scenario(rig, manager):
        rig.look = partial(full_disk, 0)
        await trio.sleep(20)

    assert [type(report) for report in run(scenario, poll=1).reports] == [OSError] * 4
