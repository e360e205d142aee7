import os
import threading

import networkx as nx
import pytest

from anabranch import ClosedError, Counter, NotFoundError, StorageError, Text, ValidationError
from anabranch.sim import Cluster, InvariantError
from tests.helpers import contents, create, update


@pytest.fixture(params=["memory", "sqlite"])
def cluster(request):
    with Cluster(3, storage=request.param) as cluster:
        yield cluster


def holders(cluster, id):
    return [name for name, node in cluster.running.items() if node.get("notes", id)]


def connections(cluster):
    return cluster._world.trace.counts["connections"]


def test_nothing_moves_until_time_passes(cluster):
    create(cluster[0], "a")
    assert holders(cluster, "a") == [0]
    cluster.run(1)
    assert holders(cluster, "a") == [0, 1, 2]
    assert cluster.now == 1


def test_the_sides_of_a_partition_merge_once_it_heals(cluster):
    create(cluster[0], "a", {"stars": Counter(0), "body": Text("-")})
    cluster.settle()
    cluster.partition([0])
    for name, position in ((0, 0), (2, 1)):
        with cluster[name].begin() as tx:
            tx.edit("notes", "a").increment("stars", name + 1)
            tx.edit("notes", "a").text("body").insert(position, str(name))
    cluster.settle()
    assert [cluster[name].get("notes", "a")["stars"] for name in cluster.names] == [1, 3, 3]
    cluster.heal()
    cluster.settle()
    assert contents(cluster[1]) == {("notes", "a"): {"stars": 4, "body": "0-2"}}


def test_a_one_way_partition_holds_up_one_direction(cluster):
    cluster.settle()
    cluster.partition([0], one_way=True)
    create(cluster[0], "unheard")
    create(cluster[1], "heard")
    cluster.run(2)
    assert (holders(cluster, "unheard"), holders(cluster, "heard")) == ([0], [0, 1, 2])


def test_a_partition_between_two_nodes_is_bypassed_through_a_third(cluster):
    cluster.partition([0], [1])
    create(cluster[0], "a")
    cluster.settle()
    assert holders(cluster, "a") == [0, 1, 2]


@pytest.mark.parametrize(("seconds", "dialled"), [(2, 1), (30, 2)])
def test_a_connection_outlives_only_a_short_partition(seconds, dialled):
    with Cluster(2) as cluster:
        cluster.settle()
        cluster.partition([0], seconds=seconds)
        create(cluster[0], "a")
        cluster.run(seconds - 0.1)
        assert holders(cluster, "a") == [0]
        cluster.settle()
        assert (holders(cluster, "a"), connections(cluster)) == ([0, 1], dialled)


def test_overlapping_partitions_end_one_by_one():
    with Cluster(2) as cluster:
        cluster.partition([0], seconds=1)
        cluster.partition([1], seconds=10)
        create(cluster[0], "a")
        cluster.run(9)
        assert holders(cluster, "a") == [0]
        cluster.settle()
        assert holders(cluster, "a") == [0, 1]


def test_a_black_hole_is_found_by_the_heartbeat():
    with Cluster(2) as cluster:
        cluster.settle()
        cluster.disconnect(0, 1, silently=True)
        create(cluster[0], "a")
        cluster.run(5)
        assert holders(cluster, "a") == [0]
        cluster.settle()
        assert (holders(cluster, "a"), connections(cluster)) == ([0, 1], 2)


def test_an_old_end_lingers_beside_the_new_connection():
    with Cluster(2) as cluster:
        cluster.settle()
        [(dialler, listener)] = cluster.links
        create(cluster[listener], "a")
        cluster.disconnect(dialler, listener)
        cluster.run(3)
        assert holders(cluster, "a") == [0, 1]
        assert len(cluster._network.ends[listener]) == 2
        cluster.settle()
        assert len(cluster._network.ends[listener]) == 1


def test_a_crashed_node_keeps_its_disk_and_catches_up(cluster):
    old = cluster[0]
    create(old, "before")
    cluster.crash(0)
    create(cluster[1], "meanwhile")
    cluster.settle()
    assert holders(cluster, "before") == []
    with pytest.raises(ClosedError, match="restart"):
        cluster[0]
    with pytest.raises(ClosedError):
        old.get("notes", "before")
    cluster.restart(0)
    cluster.settle()
    assert holders(cluster, "before") == holders(cluster, "meanwhile") == [0, 1, 2]


def test_a_timed_crash_ends_by_itself_and_ends_no_later_one(cluster):
    cluster.crash(0, seconds=1)
    cluster.crash(1, seconds=1)
    cluster.restart(1)
    cluster.crash(1)
    cluster.run(2)
    assert list(cluster.running) == [0, 2]


def test_a_restore_loses_only_what_no_other_disk_held(cluster):
    create(cluster[0], "old")
    backup = cluster.backup(0)
    create(cluster[0], "shared")
    cluster.settle()
    create(cluster[0], "alone")
    for _ in range(2):
        cluster.restore(0, backup)
        assert list(contents(cluster[0])) == [("notes", "old")]
        cluster.settle()
        assert (holders(cluster, "shared"), holders(cluster, "alone")) == ([0, 1, 2], [])


def test_a_clone_and_its_original_both_write_on(cluster):
    create(cluster[0], "a", {"body": Text("-" * 3000)})
    cluster.clone(0, 1)
    update(cluster[0], "a", {"body": "<" + "-" * 3000})
    update(cluster[1], "a", {"body": "-" * 3000 + ">"})
    cluster.settle()
    assert cluster[2].get("notes", "a")["body"] == "<" + "-" * 3000 + ">"


def test_failed_writes_store_nothing_and_are_made_up_for(cluster):
    cluster.fail_writes(0, 3)
    with pytest.raises(StorageError):
        create(cluster[0], "failed")
    create(cluster[1], "a")
    cluster.settle()
    assert (holders(cluster, "failed"), holders(cluster, "a")) == ([], [0, 1, 2])
    assert [event.entity for event in cluster.events] == ["a"]


def test_a_disk_that_keeps_failing_is_named():
    with Cluster(2) as cluster:
        cluster.fail_writes(1, 10**6)
        create(cluster[0], "a")
        with pytest.raises(InvariantError, match="the disk of node 1 still fails"):
            cluster.settle()


def test_a_later_write_wins_whatever_the_clocks_say(cluster):
    cluster.skew_clock(0, 86400)
    [first] = create(cluster[0], "a", {"title": "first"})
    cluster.settle()
    [second] = update(cluster[1], "a", {"title": "second"})
    cluster.settle()
    assert second.time < first.time
    assert cluster[0].get("notes", "a")["title"] == "second"
    assert cluster.seen(2, "notes", "a") == {first.id, second.id}


def test_the_seed_decides_ids_and_heads():
    def digest(seed):
        with Cluster(3, seed=seed) as cluster:
            create(cluster[1], None)
            cluster.settle()
            return cluster[0].digest()

    assert digest(1) == digest(1) != digest(2)


@pytest.mark.parametrize(
    ("topology", "links"), [("line", 4), ("ring", 5), ("star", 4), ("mesh", 10)]
)
def test_named_topologies(topology, links):
    with Cluster(5, topology=topology) as cluster:
        assert len(cluster.links) == links
        create(cluster[4], "a")
        cluster.settle()
        assert holders(cluster, "a") == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("topology", ["line", "ring", "star", "mesh", "random"])
@pytest.mark.parametrize("nodes", [1, 2])
def test_the_smallest_clusters(topology, nodes):
    with Cluster(nodes, topology=topology) as cluster:
        assert len(cluster.links) == nodes - 1


def test_a_graph_names_the_nodes_and_says_who_dials():
    started = []
    graph = nx.DiGraph([("phone", "hub"), ("laptop", "hub")])
    with Cluster(topology=graph, on_start=lambda name, _: started.append(name)) as cluster:
        assert cluster.links == (("phone", "hub"), ("laptop", "hub"))
        create(cluster["phone"], "a")
        cluster.crash("hub")
        cluster.settle()
        assert holders(cluster, "a") == ["phone"]
        cluster.heal()
        cluster.settle()
        assert holders(cluster, "a") == ["phone", "hub", "laptop"]
    assert started == ["phone", "hub", "laptop", "hub"]


def test_a_cluster_starts_no_thread_and_leaves_no_file():
    threads = set(threading.enumerate())
    with Cluster(2, storage="sqlite") as cluster:
        create(cluster[0], "a")
        cluster.settle()
        assert set(threading.enumerate()) <= threads
        assert os.listdir(cluster._rig.folder.directory.name)
    assert not os.path.exists(cluster._rig.folder.directory.name)
    cluster.close()
    with pytest.raises(ClosedError):
        cluster.run(1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nodes": 0}, "at least one node"),
        ({"topology": "torus"}, "choose from line"),
        ({"topology": nx.empty_graph(2)}, "connected"),
        ({"topology": [(0, 1)]}, "networkx graph"),
        ({"storage": "tape"}, "choose from memory"),
        ({"delay": (0, 60)}, "delay"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(ValidationError, match=words):
        Cluster(**options)


def test_bad_faults_are_refused(cluster):
    with pytest.raises(NotFoundError, match="no node 7"):
        cluster.partition([7])
    with pytest.raises(ValidationError, match=r"such as \[0\]"):
        cluster.partition(0)
    with pytest.raises(ValidationError, match="both sides"):
        cluster.partition([0, 1], [1])
    with pytest.raises(ValidationError, match="seconds"):
        cluster.run(float("inf"))
    with Cluster(1) as other, pytest.raises(ValidationError, match="same cluster"):
        cluster.restore(0, other.backup(0))
