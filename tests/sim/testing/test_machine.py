"""The engine passes the cluster machine, which finds bugs in the engine and in applications."""

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import rule, run_state_machine_as_test

from anabranch import ValidationError
from anabranch.backends.counter import CounterTransaction
from anabranch.sim import FAULTS, InvariantError
from anabranch.sim.testing import ClusterMachine


def run(machine, examples=30):
    options = settings(max_examples=examples, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=options)


class Everything(ClusterMachine):
    nodes, topology, storage, faults = 4, "ring", "mixed", FAULTS


@pytest.mark.parametrize("machine", [ClusterMachine, Everything])
def test_the_engine_passes(machine):
    run(machine, settings().max_examples // 8)


def test_it_catches_a_counter_that_is_applied_twice(monkeypatch):
    apply = CounterTransaction.apply_ready_set
    monkeypatch.setattr(CounterTransaction, "apply_ready_set", lambda *a: (apply(*a), apply(*a)))
    with pytest.raises(InvariantError):
        run(ClusterMachine)


class Likes(ClusterMachine):
    workloads, faults, likes = (), ("partition", "crash", "reordering"), 0

    def add_one(self, post):
        post.increment("likes")

    @rule(name=ClusterMachine.running())
    def like(self, name):
        with self.cluster[name].begin() as tx:
            self.add_one(tx.get("posts", "p") or tx.create("posts", id="p"))
        self.likes += 1

    def check_settled(self):
        post = self.cluster[0].get("posts", "p") or {"likes": 0}
        assert post["likes"] == self.likes, "a like was lost"


class LikesInARegister(Likes):
    def add_one(self, post):
        post["likes"] = post.get("likes", 0) + 1


def test_a_subclass_finds_the_lost_update_of_an_application():
    run(Likes)
    with pytest.raises(AssertionError, match="a like was lost"):
        run(LikesInARegister)


def test_an_unknown_fault_is_refused():
    class Misspelt(ClusterMachine):
        faults = ("partitions",)

    with pytest.raises(ValidationError, match="partitions"):
        Misspelt()
