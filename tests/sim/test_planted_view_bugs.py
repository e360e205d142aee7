"""More bugs on purpose: in trees, in live queries, and in light nodes."""

from dataclasses import replace

import pytest

from anabranch.node.query.window import Window
from anabranch.node.sync.light.answer import AnswerBuilder
from anabranch.node.sync.light.interests import Interests
from anabranch.node.sync.light.pusher import Probe
from anabranch.node.sync.light.subscriptions import Subscriptions
from anabranch.node.sync.light.target import Target
from anabranch.node.trees.shape import Shape
from anabranch.node.trees.tree import Tree
from anabranch.proto import messages as wire
from anabranch.sim import Cluster, InvariantError, Simulation
from anabranch.sim.mixed import MixedWorkload
from anabranch.sim.trees import TreeWorkload
from tests.sim.test_light import write
from tests.sim.test_planted_bugs import first_failure, rewrite_output

TREES = Simulation(nodes=3, light=0, storage="memory", faults=[], workloads=[TreeWorkload])
VIEWS = Simulation(nodes=3, light=0, storage="memory", faults=[], workloads=[MixedWorkload])
LIGHT = Simulation(nodes=4, light=3, storage="memory", faults=[], workloads=[MixedWorkload])


@pytest.fixture
def pair():
    """A hub and a light node that follows `a` and `b`. A frame takes one second."""
    with Cluster(2, light=1, delay=(1, 1)) as cluster:
        write(cluster[0], a=1, b=1)
        cluster[1].live("notes", "rank < 5")
        cluster.settle()
        yield cluster


def assert_breaks(cluster, invariant):
    with pytest.raises(InvariantError) as caught:
        cluster.settle()
    assert caught.value.invariant == invariant, caught.value


def test_a_cycle_that_is_left_unrepaired_is_caught(monkeypatch):
    monkeypatch.setattr(Shape, "_find_cycles", lambda *_: ())
    run = TREES.shrink(first_failure(TREES), attempts=30)
    assert (run.failure.invariant, len(run.steps) <= 3) == ("tree", True), run
    assert "its places make" in run.failure.detail


def test_an_operation_that_moves_a_bystander_is_caught(monkeypatch):
    monkeypatch.setattr(Tree, "_pinned", lambda *_: {})
    failure = first_failure(TREES).failure
    assert (failure.invariant, "it had" in failure.detail) == ("tree", True)


def test_a_live_query_that_misses_deletions_is_caught(monkeypatch):
    put = Window.put
    monkeypatch.setattr(Window, "put", lambda self, record: record.exists and put(self, record))
    assert first_failure(VIEWS).failure.invariant == "live"


def test_a_window_that_the_hub_does_not_refill_is_caught(monkeypatch):
    update = Subscriptions._update

    def without_filling(self, reader, changed):
        return {key: row for key, row in update(self, reader, changed).items() if key in changed}

    monkeypatch.setattr(Subscriptions, "_update", without_filling)
    failure = first_failure(replace(LIGHT, nodes=8, light=7, steps=30)).failure
    assert (failure.invariant, "--light 7" in failure.reproduce) == ("subscription", True)


def test_a_snapshot_of_an_older_state_is_caught(monkeypatch):
    snapshot, first = AnswerBuilder._snapshot, {}

    def stale(self, record, source):
        made = snapshot(self, record, source)
        return made._replace(state=first.setdefault((record.key, record.life), made.state))

    monkeypatch.setattr(AnswerBuilder, "_snapshot", stale)
    assert first_failure(LIGHT).failure.invariant == "model"


def test_a_snapshot_that_overwrites_local_work_is_caught(monkeypatch, pair):
    monkeypatch.setattr(Target, "_is_attested", lambda *_: True)
    write(pair[0], c=1)
    write(pair[0], c=2)
    pair.run(0.5)
    write(pair[1], c=3)
    assert_breaks(pair, "overwriting")


def test_evicting_a_write_that_was_not_pushed_is_caught(monkeypatch, pair):
    drop = Interests.drop

    def whatever_its_head(self, heads):
        return drop(self, {key: self.replica.storage.record(key).head for key in heads})

    monkeypatch.setattr(Interests, "drop", whatever_its_head)
    write(pair[0], a=9)
    pair.run(0.5)
    write(pair[1], a=8)
    assert_breaks(pair, "eviction")


def test_an_eviction_that_deletes_is_caught(monkeypatch, pair):
    def delete(self, heads):
        with pair[1].begin() as tx:
            for key in heads:
                tx.delete(*key)

    monkeypatch.setattr(Interests, "drop", delete)
    write(pair[0], a=9)
    assert_breaks(pair, "eviction")


def test_an_answer_with_part_of_a_transaction_is_caught(monkeypatch, pair):
    def cut(message):
        is_answer = type(message) is wire.Answer
        return message._replace(bridges=message.bridges[:1]) if is_answer else message

    rewrite_output(monkeypatch, lambda _, out: map(cut, out))
    write(pair[0], a=2, b=2)
    assert_breaks(pair, "atomicity")


def test_answering_a_reconnections_queries_one_by_one_is_caught(monkeypatch):
    def alone(message):
        return message._replace(more=False) if type(message) is wire.Subscribe else message

    rewrite_output(monkeypatch, lambda _, out: map(alone, out))
    with Cluster(2, light=1, delay=(0.001, 2)) as cluster:
        for id in "ab":
            cluster[1].live("notes", "id = ?", id)
        with pytest.raises(InvariantError, match="atomicity"):
            for rank in range(20):
                cluster.disconnect(1, 0)
                write(cluster[0], a=rank, b=rank)
                cluster.settle()


def test_a_light_nodes_write_that_is_never_pushed_is_caught(monkeypatch, pair):
    rewrite_output(monkeypatch, lambda _, out: [m for m in out if type(m) is not wire.Events])
    write(pair[1], a=2)
    assert_breaks(pair, "delivery")


def test_offline_work_that_is_taken_for_stored_is_caught(monkeypatch, pair):
    hear = Probe.hear
    monkeypatch.setattr(Probe, "hear", lambda self, lacks: hear(self, wire.Lacks(b"")))
    pair.disconnect(1, 0)
    write(pair[1], a=2)
    assert_breaks(pair, "acknowledgement")


def test_a_hub_that_keeps_a_light_node_talking_is_caught(monkeypatch, pair):
    def ask_again(_, outgoing):
        return outgoing + [wire.Restart()] * any(type(m) is wire.Lacks for m in outgoing)

    rewrite_output(monkeypatch, ask_again)
    write(pair[1], a=2)
    pair.disconnect(1, 0)
    assert_breaks(pair, "silence")
