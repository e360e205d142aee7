import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anabranch.lineage import (
    BudgetExceeded,
    Comparison,
    EventAccumulator,
    Goal,
    Side,
    bridge,
    bridge_ids,
    compare,
)

from .dags import Oracle, ids, questions

both_walks = pytest.mark.parametrize("informed", [False, True], ids=["plain", "known"])


def prepare(question, informed):
    source, subject, other = question
    source.reads.clear()
    known = None
    if informed:
        oracle = Oracle(source, subject, other)
        subject, known = oracle.head(oracle.subject), oracle.subject.__contains__
    return source, subject, other, known, Oracle(source, subject, other)


def layers(view):
    return [(ids(ready.primary), ids(ready.concurrency)) for ready in view]


@both_walks
@settings(max_examples=max(500, settings().max_examples))
@given(questions(), st.permutations(range(5)))
def test_every_answer_is_the_oracles_in_any_order_of_asking(informed, question, order):
    source, subject, other, known, oracle = prepare(question, informed)
    result = compare(source, subject, other, known=known)
    new = [([], concurrency) for _, concurrency in oracle.layers() if concurrency]
    checks = [
        (lambda: result.kind, type(oracle.relation)),
        (lambda: result.relation, oracle.relation),
        (lambda: result.merged, oracle.merged),
        (lambda: layers(result.forward_view()), oracle.layers()),
        (lambda: layers(result.forward_view(primary=False)), new),
    ]
    for index in order:
        ask, expected = checks[index]
        assert ask() == expected


@both_walks
@given(questions(), st.integers(1, 4))
def test_each_resumption_spends_its_budget_and_keeps_the_common_history(informed, question, budget):
    source, subject, other, known, oracle = prepare(question, informed)
    result = compare(source, subject, other, budget, known=known)
    stops = []
    while isinstance(result.relation, BudgetExceeded):
        stops.append(result.relation)
        assert len(source.reads) == budget * len(stops)
        result = result.resume(budget=budget)
    assert len(set(source.reads)) == len(source.reads) <= budget * (len(stops) + 1)
    assert result.relation == oracle.relation
    assert layers(result.forward_view()) == oracle.layers()
    for stop in stops:
        rest = Oracle(source, stop.subject, stop.other)
        assert rest.common == oracle.common
        assert rest.subject <= oracle.subject
        assert rest.other <= oracle.other


@given(questions())
def test_with_known_only_the_others_own_events_are_read(question):
    source, subject, other, known, oracle = prepare(question, True)
    result = compare(source, subject, other, known=known)
    assert (result.kind, result.merged) == (type(oracle.relation), oracle.merged)
    assert sorted(source.reads) == sorted(oracle.other - oracle.subject)


@both_walks
@given(questions(), st.randoms(use_true_random=True))
def test_a_comparison_takes_any_events_and_visits_each_once(informed, question, random):
    source, subject, other, known, oracle = prepare(question, informed)
    seen = {side: EventAccumulator(side) for side in Side}
    comparison = Comparison(subject, other, visitors=seen.values(), known=known)
    for goal in random.sample(list(Goal), len(Goal)):
        while needed := comparison.needs(goal):
            fed = [random.choice(needed), *random.choices(list(source.events), k=2)]
            comparison.feed(source.events[id] for id in fed)
    assert (comparison.relation, comparison.merged) == (oracle.relation, oracle.merged)
    assert sorted(ids(seen[Side.SUBJECT].events)) == sorted(oracle.subject - oracle.other)
    assert sorted(ids(seen[Side.OTHER].events)) == sorted(oracle.other - oracle.subject)
    assert set(ids(seen[Side.COMMON].events)) <= oracle.common


@given(questions())
def test_a_bridge_is_what_the_peer_lacks_with_parents_first(question):
    source, have, head, _, oracle = prepare(question, False)
    for found in (ids(bridge(source, have, head)), bridge_ids(source, have, head)):
        assert sorted(found) == sorted(oracle.other - oracle.subject)
        for at, id in enumerate(found):
            assert set(source.events[id].parents).isdisjoint(found[at:])
