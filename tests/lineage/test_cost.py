"""What a comparison reads and holds follows the divergence, not the history."""

import sys
import weakref

import pytest

from anabranch.lineage import DivergedSince, StrictAscends, bridge, bridge_ids, compare
from anabranch.lineage.source import BATCH
from anabranch.proto.ids import Clock

from .dags import Dag, ids, settle


@pytest.fixture(scope="module")
def trunk():
    source = Dag()
    source.chain("a", 100_000)
    return source.events


@pytest.fixture
def source(trunk):
    return Dag(trunk.values())


@pytest.mark.parametrize(
    ("parents", "kind", "left"),
    [
        ([b"a99999"], DivergedSince, [b"t"]),
        ([b"t"], DivergedSince, [b"a99999"]),
        ([b"a7"], DivergedSince, [b"t", b"a99999"]),
        ([b"t", b"a99999"], StrictAscends, []),
    ],
)
def test_with_known_one_event_costs_one_read_beside_an_old_tip(source, parents, kind, left):
    source.add(b"t", [b"a4"])
    source.add(b"new", parents)
    result = compare(source, [b"t", b"a99999"], [b"new"], known=lambda id: id != b"new")
    assert (result.kind, result.merged) == (kind, Clock([b"new", *left]))
    if kind is DivergedSince:
        assert result.relation.meet == Clock(parents)
    assert source.reads == [b"new"]
    assert [ids(ready.concurrency) for ready in result.forward_view(primary=False)] == [[b"new"]]
    assert source.reads == [b"new", b"new"]


def test_with_known_the_tips_of_a_wide_head_are_not_read(source):
    tips = [source.add(b"t%d" % n, [b"a%d" % n]) for n in range(2000)]
    source.add(b"new", tips[:2])
    result = compare(source, tips, [b"new"], known=lambda id: id != b"new")
    assert result.relation.meet == Clock(tips[:2])
    assert result.merged == Clock([b"new", *tips[2:]])
    assert source.reads == [b"new"]


def test_with_known_the_meet_is_walked_for_only_when_asked(source):
    source.add(b"new", [b"a10", b"a20"])
    result = compare(source, [b"a99999"], [b"new"], known=lambda id: id != b"new")
    assert (result.kind, source.reads) == (DivergedSince, [b"new"])
    assert result.relation.meet == Clock([b"a20"])
    assert len(source.reads) <= 13


def test_a_deep_fork_reads_its_branches_and_nothing_below(source):
    left, right = (source.chain(name, 5000, [b"a99999"]) for name in "lr")
    assert compare(source, left[-1:], right[-1:]).relation.meet == Clock([b"a99999"])
    assert sorted(source.reads) == sorted(left + right)


def test_primary_events_cost_nothing_until_they_are_looked_at(source):
    branch = source.chain("b", 3, [b"a98999"])
    result = compare(source, [b"a99999"], branch[-1:], known=lambda id: id not in branch)
    first = next(iter(result.forward_view()))
    assert set(source.reads) == set(branch)
    assert ids(first.primary) == [b"a99000"]


def test_the_view_holds_one_batch_of_payloads():
    alive = weakref.WeakSet()

    class Heavy:
        def __init__(self, vertex):
            self.id, self.parents, self.generation = vertex
            alive.add(self)

    class Source(Dag):
        def get_events(self, ids):
            return map(Heavy, super().get_events(ids))

    source = Source()
    chain = source.chain("a", 10 * BATCH)
    result = compare(source, [], chain[-1:])
    assert not alive
    source.calls, seen = 0, []
    for ready in result.forward_view():
        seen += ids(ready.concurrency)
        assert len(alive) <= BATCH + 1
    assert (seen, source.calls) == (chain, 10)


def test_a_bridge_does_not_walk_down_to_old_samples(source):
    have = [b"a%d" % (99_900 - 2**n) for n in range(17)]
    gap = [b"a%d" % n for n in range(99_900, 100_000)]
    for find in (bridge_ids, lambda *arguments: ids(bridge(*arguments))):
        source.reads.clear()
        assert find(source, have, gap[-1:]) == gap
        assert sorted(source.reads) == sorted(have + gap)


@pytest.mark.parametrize("informed", [False, True], ids=["plain", "known"])
def test_resuming_one_event_at_a_time_is_linear_in_the_tips(informed):
    def lines_run(width):
        source = Dag()
        bases = [source.add(b"m%d" % n) for n in range(width)]
        left, right = ([source.add(s + base, [base]) for base in bases] for s in (b"l", b"r"))
        known = (lambda id: not id.startswith(b"r")) if informed else None
        lines = 0

        def trace(frame, event, argument):
            nonlocal lines
            lines += 1
            return trace

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            result = settle(compare(source, left, right, 1, known=known), 1)
        finally:
            sys.settrace(before)
        assert result.relation.meet == Clock(bases)
        return lines

    assert lines_run(2000) < 11 * lines_run(200)
