"""The strategies draw what they promise, and reach the cases that matter."""

import subprocess
import sys

import networkx as nx
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

from anabranch import Node, ValidationError
from anabranch.lineage import Equal, compare
from anabranch.sim.testing import dags, deliveries, histories, values
from tests.helpers import assert_converged, create


def reaches(strategy, condition):
    find(strategy, condition, settings=settings(phases=[Phase.generate], max_examples=1000))


@given(values())
def test_every_value_can_be_stored_and_synced(value):
    with Node() as node, Node() as peer:
        peer.apply(create(node, "n", {"f": value}))
        assert peer.get("notes", "n") == {"f": value}


@given(dags(), st.data())
def test_a_dag_agrees_with_networkx_and_can_be_compared(dag, data):
    graph = nx.DiGraph({event.id: event.parents for event in dag.events})
    assert set(nx.transitive_reduction(graph).edges) == set(graph.edges)
    layers = nx.topological_generations(graph.reverse())
    depths = {id: depth for depth, layer in enumerate(layers) for id in layer}
    assert depths == {event.id: event.generation for event in dag.events}
    assert list(depths.values()).count(0) == 1
    a, b = data.draw(dag.clocks()), data.draw(dag.clocks())
    before = set().union(*(nx.descendants(graph, tip) for tip in a))
    assert before.isdisjoint(a)
    assert dag.ancestors(a) == before.union(a)
    assert isinstance(compare(dag, a, b).relation, Equal) == (a == b)


@settings(max_examples=settings().max_examples // 2)
@given(histories(), st.data())
def test_every_delivery_of_a_history_gives_the_same_node(events, data):
    with Node() as in_order, Node() as shuffled:
        for stored, event in enumerate(events, 1):
            waiting = in_order.apply(event).waiting
            assert waiting < event.transaction[2], f"event {stored} came before its parents"
        for batch in data.draw(deliveries(events)):
            shuffled.apply(batch)
        assert shuffled.check().events == len(events)
        assert_converged(in_order, shuffled)


def test_the_strategies_reach_merges_deletions_wide_commits_and_disorder():
    reaches(dags(), lambda dag: any(len(event.parents) == 3 for event in dag.events))
    reaches(histories(), lambda events: any(len(event.parents) > 1 for event in events))
    reaches(histories(), lambda events: any(event.life > 2 for event in events))
    reaches(histories(), lambda events: any(event.transaction[2] > 1 for event in events))
    backends = {"lww", "text", "counter", "unset"}
    reaches(histories(), lambda events: backends == {n for e in events for n in e.operations})
    reaches(deliveries([1, 2]), lambda batches: batches == [[2], [1, 2]])


@given(deliveries(range(5), duplicates=False), deliveries([]))
def test_a_delivery_without_duplicates_holds_each_event_once(batches, nothing):
    assert (sorted(n for batch in batches for n in batch), nothing) == (list(range(5)), [])


def test_a_size_below_one_is_refused():
    with pytest.raises(ValidationError, match="max_size"):
        dags(max_size=0)


def import_without(module):
    program = f"import sys; sys.modules[{module!r}] = None; import anabranch.sim.testing"
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_the_kits_need_no_pytest_and_say_how_to_get_hypothesis():
    assert import_without("pytest").stderr == ""
    assert 'pip install "anabranch[testing]"' in import_without("hypothesis").stderr
