"""Light nodes in scripted clusters and in simulations."""

from collections import Counter

import networkx as nx
import pytest

from anabranch import Text, ValidationError
from anabranch.node.sync.light.answer import LONG_GAP
from anabranch.sim import FAULTS, WORKLOADS, Cluster, Simulation, Workload
from tests.helpers import create, update


def ids(live):
    return [entity.id for entity in live.items]


def write(node, **ranks):
    with node.begin() as tx:
        for id, rank in ranks.items():
            (tx.get("notes", id) or tx.create("notes", id=id))["rank"] = rank


def test_a_light_node_holds_what_it_follows_and_evicts_without_deleting():
    with Cluster(3, light=1) as cluster:
        assert (cluster.full, cluster.light) == ((0, 1), (2,))
        write(cluster[0], a=1, b=2, c=3)
        cluster.settle()
        assert cluster[2].get("notes", "a") is None
        live = cluster[2].live("notes", "ORDER BY rank LIMIT 2")
        cluster.run(0.5)  # Far less than a heartbeat, which would poll the sessions anyway.
        assert ids(live) == ["a", "b"]
        write(cluster[1], a=9)
        cluster.settle()
        assert ids(live) == ["b", "c"]
        assert not cluster.seen(2, "notes", "a")
        assert cluster[0].get("notes", "a")["rank"] == 9


@pytest.mark.parametrize("storage", ["memory", "sqlite"])
def test_a_copy_of_a_light_database_keeps_its_snapshots_and_its_offline_work(storage):
    with Cluster(3, light=2, storage=storage) as cluster:
        create(cluster[0], "a", {"body": Text("hi")})
        update(cluster[0], "a", {"rank": 1})
        cluster[1].live("notes")
        cluster.settle()
        cluster.partition([1])
        with cluster[1].begin() as tx:
            tx.edit("notes", "a").text("body").splice(2, 0, "!")
        empty = cluster.backup(2)
        cluster.clone(1, 2)
        cluster.restore(1, empty)
        cluster.settle()
        assert cluster[0].get("notes", "a")["body"] == "hi!"
        assert len(cluster.seen(2, "notes", "a")) == 3


def test_only_a_trusting_node_takes_an_attested_snapshot():
    with Cluster(3, light=2, trusting=1) as cluster:
        write(cluster[0], a=0)
        lives = [cluster[name].live("notes") for name in cluster.light]
        cluster.settle()
        for rank in range(LONG_GAP + 2):
            write(cluster[0], a=rank + 1)
        cluster.settle()
        assert [live.items[0]["rank"] for live in lives] == [LONG_GAP + 2] * 2
        assert [cluster[name].counters.get("snapshots", 0) for name in cluster.light] == [1, 0]


def test_a_write_whose_parent_was_destroyed_stays_behind_and_is_not_missed():
    with Cluster(2, light=1) as cluster:
        empty = cluster.backup(0)
        write(cluster[0], a=1)
        write(cluster[0], a=2)
        cluster[1].live("notes")
        cluster.settle()
        cluster.restore(0, empty)
        write(cluster[1], a=3)
        cluster.settle()
        assert (cluster[0].get("notes", "a"), cluster[1].get("notes", "a")["rank"]) == (None, 3)


def test_a_write_is_pushed_with_the_fetched_transaction_that_a_restored_hub_has_lost():
    with Cluster(2, light=1) as cluster:
        empty = cluster.backup(0)
        write(cluster[0], a=0, b=0)
        cluster[1].live("notes")
        cluster.settle()
        write(cluster[0], a=1, b=1)
        write(cluster[0], a=2, b=2)
        cluster.settle()
        cluster.restore(0, empty)
        write(cluster[1], a=3)
        cluster.settle()
        assert [note["rank"] for note in cluster[0].fetch("notes")] == [3, 2]


def test_an_entity_that_leaves_one_query_while_offline_stays_in_another():
    for seed in range(8):
        with Cluster(2, light=1, seed=seed, delay=(0.001, 2)) as cluster:
            write(cluster[0], a=1)
            lives = [cluster[1].live("notes", query) for query in ("rank = 1", "rank > 0")]
            cluster.settle()
            cluster.disconnect(1, 0)
            write(cluster[0], a=2)
            cluster.settle()
            assert [ids(live) for live in lives] == [[], ["a"]]


def test_an_entity_that_is_handed_to_a_light_node_is_corrected_by_its_hub():
    with Cluster(2, light=1) as cluster:
        live = cluster[1].live("notes", "rank = 1")
        cluster.settle()
        older = create(cluster[0], "a", {"rank": 1})
        write(cluster[0], a=2)
        cluster.settle()
        cluster[1].apply(older)
        cluster.settle()
        assert ids(live) == []


def test_light_nodes_dial_full_ones_which_keep_the_shape():
    with Cluster(7, topology="line", light=3) as cluster:
        among_full = {frozenset(link) for link in cluster.links if link[0] in cluster.full}
        assert among_full == {frozenset((name, name + 1)) for name in range(3)}
        assert {a for a, _ in cluster.links} >= {4, 5, 6}
    with Cluster(topology=nx.DiGraph([("hub", "phone")]), light=["phone"]) as cluster:
        assert cluster.links == (("phone", "hub"),)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"light": 3}, "one must be full"),
        ({"light": -1}, "from 0 up"),
        ({"light": "1"}, "list of names"),
        ({"light": [7]}, "no node 7"),
        ({"light": 1, "trusting": 2}, "from 0 to 1"),
        ({"topology": nx.path_graph(3), "light": [1]}, "do not relay"),
        ({"topology": nx.path_graph(3), "light": 2}, "cannot be linked"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        Cluster(**settings)


def test_a_database_cannot_change_its_kind():
    with Cluster(2, light=1) as cluster:
        with pytest.raises(ValidationError, match="cannot take a light"):
            cluster.clone(1, 0)
        with pytest.raises(ValidationError, match="cannot take a full"):
            cluster.restore(1, cluster.backup(0))
        assert len(cluster.running) == 2


def test_light_nodes_meet_every_fault():
    runs = [Simulation(nodes=4, light=2).run(seed) for seed in range(8)]
    assert [str(run) for run in runs if not run.ok] == []
    struck = {mark.kind for run in runs for mark in run._trace.marks if mark.node in (2, 3)}
    faults = {"crash", "restore", "clone", "failed write", "apply", "disconnect", "black hole"}
    assert struck >= faults | {"commit", "skew"}
    totals = sum((Counter(run.counts) for run in runs), Counter())
    assert totals.keys() >= {"snapshots", "evictions", "budget_resumes"}
    assert "3 (light)" in runs[0].to_html()


@pytest.mark.parametrize("seed", [9100456, 9100640])
def test_settling_discards_the_refused_work_that_keeps_a_light_node_behind(seed):
    faults = [fault for fault in FAULTS if fault not in ("policy", "mirror")]
    run = Simulation(nodes=(4, 6), light=2, faults=faults).run(seed)
    assert run.ok and run.counts["undecided"] and run.counts["discard"], run


def test_a_seed_chooses_light_nodes_only_if_every_workload_allows_them():
    def counts(**settings):
        simulation = Simulation(nodes=4, steps=0, storage="memory", **settings)
        return {simulation.run(seed).light for seed in range(16)}

    assert counts() == {0, 1, 2}
    assert counts(workloads=[*WORKLOADS, Workload]) == {0}
    assert counts(workloads=[Workload], light=3) == {3}
