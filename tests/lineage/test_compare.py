import pytest

from anabranch.lineage import (
    BudgetExceeded,
    Comparison,
    Disjoint,
    DivergedSince,
    Equal,
    LayeredSource,
    Side,
    Stats,
    StrictAscends,
    StrictDescends,
    bridge_ids,
    compare,
)
from anabranch.proto.errors import (
    InvalidEventError,
    LimitError,
    MissingEventError,
    StorageError,
    ValidationError,
)

from .dags import Dag, Vertex, clock, dag, ids, settle

DIAMOND = "a<-b<-d a<-c<-d"


@pytest.mark.parametrize(
    ("subject", "other", "relation"),
    [
        ("", "", Equal()),
        ("d", "d", Equal()),
        ("d a", "b d", Equal()),
        ("d", "", StrictDescends()),
        ("d", "b c", StrictDescends()),
        ("", "a", StrictAscends()),
        ("b", "b z", StrictAscends()),
        ("b", "c", DivergedSince(clock("a"), clock("b"), clock("c"))),
        ("d", "e", DivergedSince(clock("b c"), clock("d"), clock("e"))),
        ("d", "z", Disjoint()),
    ],
)
def test_relations(subject, other, relation):
    source = dag(f"{DIAMOND} b<-e c<-e a<-e z")
    assert compare(source, clock(subject), clock(other)).relation == relation


def test_the_view_layers_both_sides_from_the_meet():
    view = compare(dag("a<-b<-c<-d a<-x<-z a<-y<-z"), [b"d"], [b"z"]).forward_view()
    for _ in range(2):
        assert [(ids(ready.primary), ids(ready.concurrency)) for ready in view] == [
            ([b"b"], [b"x", b"y"]),
            ([b"c"], [b"z"]),
            ([b"d"], []),
        ]


def test_primary_events_read_like_a_list():
    source = dag(DIAMOND)
    [(primary, concurrency)] = compare(source, [b"b"], [b"c"]).forward_view()
    b, c = source.events[b"b"], source.events[b"c"]
    assert (primary, len(primary), primary[-1], repr(primary)) == ([b], 1, b, repr([b]))
    assert (primary + concurrency, concurrency + primary) == ([b, c], [c, b])


def test_frontiers_are_the_clocks_moved_back_and_stay_as_they_were():
    source = dag("r<-a<-b<-c r<-x<-y<-z")
    stopped = compare(source, [b"c"], [b"z"], budget=2)
    relation = stopped.relation
    assert stopped.kind is BudgetExceeded
    with pytest.raises(LimitError, match="resume"):
        stopped.forward_view()
    with pytest.raises(LimitError, match="resume"):
        _ = stopped.merged
    assert stopped.resume().relation.meet == clock("r")
    assert relation == BudgetExceeded(clock("b"), clock("y"))
    assert compare(source, relation.subject, relation.other).relation.meet == clock("r")


def test_a_budget_of_nothing_reads_nothing():
    source = dag(DIAMOND)
    assert compare(source, [b"b"], [b"c"], 0).relation == BudgetExceeded([b"b"], [b"c"])
    assert compare(source, [b"b"], [b"b"], 0).relation == Equal()
    assert source.reads == []


def test_resuming_makes_progress_even_if_nothing_is_asked_in_between():
    source = dag("a<-b<-c<-d")
    result = compare(source, [b"d"], [b"a"], budget=0)
    for reads in range(1, 5):
        result = result.resume(budget=1)
        assert len(source.reads) == reads


@pytest.mark.parametrize("budget", [-1, 1.5, "9"])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValidationError, match="budget"):
        compare(dag("a"), [b"a"], [], budget)


@pytest.mark.parametrize("subject", [b"a", b"", ["a"], None])
def test_a_clock_must_be_a_list_of_ids(subject):
    with pytest.raises(ValidationError, match="list of event ids"):
        compare(dag("a"), subject, [])


def test_a_missing_event_is_named_and_the_walk_survives_it():
    source = dag("a<-b<-c")
    result = compare(source, [b"c"], [b"a"], budget=0)
    b = source.events.pop(b"b")
    with pytest.raises(MissingEventError, match=b"b".hex()):
        result.resume()
    source.events[b"b"] = b
    assert result.resume().relation == StrictDescends()


def test_a_source_may_index_a_dict_and_give_parents_as_an_iterator():
    events = dag(DIAMOND).events

    class Source:
        def get_events(self, wanted):
            return [events[id]._replace(parents=iter(events[id].parents)) for id in wanted]

    assert compare(Source(), [b"b"], [b"c"]).relation.meet == clock("a")
    with pytest.raises(MissingEventError):
        compare(Source(), [b"b"], [b"nowhere"])


def test_a_failure_of_known_loses_nothing():
    failures = [StorageError("busy")]

    def known(id):
        if id == b"c" and failures:
            raise failures.pop()
        return id == b"a"

    result = compare(dag(DIAMOND), [b"a"], [b"d"], budget=0, known=known)
    with pytest.raises(StorageError):
        result.resume()
    view = result.resume().forward_view()
    assert [ids(ready.concurrency) for ready in view] == [[b"b", b"c"], [b"d"]]


@pytest.mark.parametrize(
    "events",
    [
        [(b"a", [], 1), (b"b", [b"a"], 1)],
        [(b"a", [], 5), (b"m", [b"a"], 6), (b"b", [b"m"], 3)],
        [(b"a", [b"b"], 1), (b"b", [b"a"], 2)],
        [(b"a", [], 1), (b"b", [b"b"], 2)],
    ],
    ids=["equal", "lower", "cycle", "own parent"],
)
def test_a_generation_that_does_not_rise_is_an_error(events):
    source = Dag(Vertex(*event) for event in events)
    for attempt in (
        lambda: compare(source, [b"b"], [b"a"]).relation,
        lambda: compare(source, [b"a"], [b"b"]).relation,
        lambda: compare(source, [], [b"b"], known=lambda id: False),
        lambda: bridge_ids(source, [], [b"a", b"b"]),
    ):
        with pytest.raises(InvalidEventError, match="generation must exceed"):
            attempt()


def test_a_comparison_gives_no_verdict_until_it_has_been_fed():
    source = dag(DIAMOND)
    comparison = Comparison([b"b"], [b"c"])
    assert comparison.relation == BudgetExceeded([b"b"], [b"c"])
    assert sorted(comparison.needs()) == [b"b", b"c"]
    comparison.feed(source.get_events([b"b", b"c"]))
    assert comparison.needs() == []
    assert comparison.relation.meet == clock("a")


def test_stats_follow_the_walk_across_resumptions():
    source, stats = dag("r<-a<-b<-c r<-x<-z r<-y<-z"), Stats()
    settle(compare(source, [b"c"], [b"z"], 2, visitors=[stats]), 2)
    assert (stats.reads, stats.spent, stats.batches) == (6, 6, source.calls)
    assert stats.visited == {Side.SUBJECT: 3, Side.OTHER: 3, Side.COMMON: 0}
    assert [stats.depth(side) for side in Side] == [3, 2, 0]
    assert (stats.frontier, stats.widest_frontier) == (1, 3)


def test_a_layered_source_asks_each_layer_for_what_the_earlier_ones_lack():
    peer = dag("a<-b<-c")
    storage = Dag([peer.events[b"a"], peer.events[b"c"]])
    source = LayeredSource({b"c": peer.events[b"c"]}, storage, peer)
    assert sorted(ids(source.get_events(clock("a b c z")))) == [b"a", b"b", b"c"]
    assert ids(source.get_events([b"b"])) == [b"b"]
    assert (storage.reads, storage.calls) == ([b"a", b"b", b"z"], 1)
    assert (peer.reads, peer.calls) == ([b"b", b"z"], 1)
    assert list(source.fetched) == [b"b"]


def test_a_peers_events_cost_more_and_any_budget_makes_progress():
    peer, stats = Dag(), Stats()
    chain = peer.chain("a", 10)
    source = LayeredSource({}, Dag([peer.events[chain[0]]]), peer, peer_cost=4)
    result = compare(source, chain[:1], chain[-1:], 13, visitors=[stats])
    assert result.kind is BudgetExceeded
    assert (stats.spent, len(source.fetched)) == (13, 3)
    assert settle(result, 1).relation == StrictAscends()
    assert stats.spent == 1 + 9 * 4
