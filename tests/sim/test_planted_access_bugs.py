"""More bugs on purpose: in policies, discards and mirrors, and in what follows changes."""

from dataclasses import replace

import pytest

from anabranch.node.engine import follower, removal
from anabranch.node.engine.feed import Cursor
from anabranch.node.mirror import backlog, canonical
from anabranch.node.mirror.file import MirrorFile
from anabranch.node.query import journal
from anabranch.node.rules.rulebook import Referrers
from anabranch.node.sync.access import Access
from anabranch.node.sync.full.role import FullRole
from anabranch.node.sync.policy import Policy
from anabranch.node.sync.receiver import Receiver
from anabranch.node.trees.outline import Outline
from anabranch.proto.event import load_event
from anabranch.sim import Simulation
from anabranch.sim.mixed import MixedWorkload
from anabranch.sim.trees import TreeWorkload
from tests.sim.test_planted_bugs import first_failure

POLICIES = Simulation(
    nodes=3, light=0, storage="memory", faults=["policy"], workloads=[MixedWorkload]
)
TREES = replace(POLICIES, workloads=[TreeWorkload])
LIGHT = replace(POLICIES, light=2)
MIRRORS = replace(POLICIES, faults=["policy", "mirror"])


def assert_caught(simulation, invariant, words=""):
    run = first_failure(simulation)
    assert (run.failure.invariant, words in run.failure.detail) == (invariant, True), run


class BlindToRemovals(Cursor):
    """A cursor that reads the log of events in place of the feed."""

    def __init__(self, storage):
        super().__init__(WithoutRemovals(storage))


class WithoutRemovals:
    def __init__(self, storage):
        self.storage = storage

    def __getattr__(self, name):
        return getattr(self.storage, name)

    def changes(self, after):
        log = self.storage.log(after, self.storage.log_end(), 2**40)
        return {load_event(stored.id, stored.data).key for stored in log}


def blind(monkeypatch, owner):
    """The followers that instances of `owner` make miss discards and evictions."""
    init = owner.__init__

    def blinded(self, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(follower, "Cursor", BlindToRemovals)
            init(self, *arguments)

    monkeypatch.setattr(owner, "__init__", blinded)


def test_an_event_that_leaks_through_a_policy_is_caught(monkeypatch):
    monkeypatch.setattr(Access, "readable", lambda self, events: events)
    assert_caught(POLICIES, "access", "may not read")


def test_an_answer_that_leaks_to_a_light_node_is_caught(monkeypatch):
    monkeypatch.setattr(Access, "may_read", lambda self, key: True)
    assert_caught(LIGHT, "access", "may not read")


def test_a_write_that_a_policy_forbids_is_caught(monkeypatch):
    monkeypatch.setattr(Receiver, "_denial", lambda self, group: None)
    assert_caught(POLICIES, "access", "may not write")


def test_a_refusal_without_a_reason_is_caught(monkeypatch):
    monkeypatch.setattr(Access, "may_write", lambda self, key: False)
    assert_caught(POLICIES, "protocol", "no reason to refuse")


def test_a_part_that_is_smaller_than_the_policy_allows_is_caught(monkeypatch):
    readable = Access.readable

    def one_less(self, events):
        allowed = readable(self, events)
        return allowed[:-1] if len(allowed) < len(events) else allowed

    monkeypatch.setattr(Access, "readable", one_less)
    assert first_failure(POLICIES).failure.invariant in ("atomicity", "acknowledgement")


def test_a_link_that_ignores_a_change_of_policy_is_caught(monkeypatch):
    monkeypatch.setattr(Policy, "changed", lambda self: None)
    failures = (POLICIES.run(seed).failure for seed in range(30))
    assert any(each and "although their policies allow it" in each.detail for each in failures)


def test_a_discard_that_drops_accepted_work_is_caught(monkeypatch):
    shrink = removal._shrink
    monkeypatch.setattr(removal, "_shrink", lambda replica, record, _: shrink(replica, record, []))
    assert_caught(POLICIES, "discard", "was not refused")


@pytest.mark.parametrize(("result", "words"), [([], "still holds"), (None, "for ever")])
def test_a_discard_that_drops_nothing_is_caught(monkeypatch, result, words):
    monkeypatch.setattr(FullRole, "discard", lambda self, ids: result)
    assert_caught(POLICIES, "discard", words)


def test_a_tree_that_misses_a_discard_is_caught(monkeypatch):
    blind(monkeypatch, Outline)
    assert first_failure(TREES).failure.invariant == "tree"


def test_a_rule_index_that_misses_a_discard_is_caught(monkeypatch):
    blind(monkeypatch, Referrers)
    assert_caught(TREES, "rules", "would delete")


@pytest.mark.parametrize("simulation", [TREES, replace(TREES, light=2)], ids=["full", "light"])
def test_a_derived_value_that_misses_a_removal_is_caught(monkeypatch, simulation):
    monkeypatch.setattr(journal, "Cursor", BlindToRemovals)
    assert_caught(simulation, "derived")


@pytest.mark.parametrize("writer", [backlog, canonical], ids=["appended", "rewritten"])
def test_a_mirror_that_does_not_mark_parts_is_caught(monkeypatch, writer):
    monkeypatch.setattr(writer, "as_part", lambda line, size: line)
    assert_caught(MIRRORS, "mirror", "lacks")


def test_a_mirror_that_does_not_write_a_torn_tail_again_is_caught(monkeypatch):
    skip_loaded = MirrorFile._skip_loaded

    def with_the_old_backlog(self, file):
        return skip_loaded(self, file)[0], self._backlog

    monkeypatch.setattr(MirrorFile, "_skip_loaded", with_the_old_backlog)
    monkeypatch.setattr(MirrorFile, "_export", MirrorFile._append)
    assert_caught(MIRRORS, "mirror", "lacks")
