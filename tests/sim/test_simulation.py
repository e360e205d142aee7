import logging
from collections import Counter

import networkx as nx
import pytest

from anabranch import ValidationError
from anabranch.sim import FAULTS, WORKLOADS, InvariantError, Simulation, Workload
from anabranch.sim.bulk import BulkWorkload
from anabranch.sim.shrink import shrink

KINDS = {
    "delay": set(),
    "loss": {"apply"},
    "duplication": {"apply"},
    "reordering": {"apply"},
    "partition": {"partition"},
    "one-way": {"partition"},
    "disconnect": {"disconnect", "black hole"},
    "crash": {"crash"},
    "restore": {"backup", "restore"},
    "clone": {"clone"},
    "failed-write": {"failed write"},
    "skew": {"skew"},
    "policy": {"policy"},
    "mirror": {"mirror", "torn mirror"},
}
ALL_KINDS = set().union(*KINDS.values())


class Tickets(Workload):
    """An application's bug: each node sells the one ticket if it has seen no sale."""

    def step(self, cluster, name, rng):
        if cluster[name].fetch("sales"):
            return "finds it sold out"
        with cluster[name].begin() as tx:
            tx.create("sales")
        return "sells the ticket"

    def check_settled(self, cluster):
        assert len(cluster[cluster.names[0]].fetch("sales")) <= 1, "oversold"


def test_a_slice_of_the_seeds_passes_and_meets_every_fault():
    runs = [Simulation().run(seed) for seed in range(30)]
    assert [str(run) for run in runs if not run.ok] == []
    totals = sum((Counter(run.counts) for run in runs), Counter())
    assert totals.keys() >= ALL_KINDS | {"destroyed", "timeouts", "discard"}
    assert {run.topology for run in runs} == {"line", "ring", "star", "mesh", "random"}
    assert {run.storage for run in runs} == {"memory", "sqlite", "mixed"}
    assert {run.nodes for run in runs} == set(range(3, 9))


def test_many_nodes_converge():
    run = Simulation(nodes=30, topology="random", storage="memory", steps=30).run(1)
    assert run.ok, run


def test_large_wide_and_deep_writes_converge():
    run = Simulation(nodes=3, storage="mixed", steps=12, workloads=[BulkWorkload]).run(1)
    assert run.ok, run
    story = " ".join(step.text for step in run.steps)
    assert all(words in story for words in ("larger than a frame", "120 entities", "50 times"))


@pytest.mark.parametrize("fault", FAULTS)
def test_only_the_chosen_fault_happens(fault):
    run = Simulation(nodes=2, storage="memory", faults=[fault]).run(0)
    assert run.ok, run
    assert run.counts.keys() & ALL_KINDS == KINDS[fault]


@pytest.mark.parametrize("nodes", [1, 2])
def test_the_smallest_clusters_take_every_fault(nodes):
    Simulation(nodes=nodes).check(range(3))


def test_an_applications_workload_meets_no_policy_and_no_mirror():
    simulation = Simulation(nodes=3, faults=["policy", "mirror"], workloads=[*WORKLOADS, Workload])
    run = simulation.run(0)
    assert run.ok and not run.counts.keys() & ALL_KINDS


def test_a_seed_with_policies_and_mirrors_is_one_run():
    simulation = Simulation(nodes=4, light=1, faults=["policy", "mirror"])
    assert simulation.run(5) == simulation.run(5)


def test_a_seed_is_one_run():
    simulation = Simulation(nodes=3, steps=20)
    assert simulation.run(5) == simulation.run(5)
    assert simulation.run(5).digest != simulation.run(6).digest


def test_a_workloads_assertion_arrives_shrunk_with_its_command():
    with pytest.raises(InvariantError, match="Tickets: oversold") as caught:
        Simulation(nodes=3, storage="memory", workloads=[Tickets]).check()
    story = caught.value.__notes__[0]
    assert story.count("sells the ticket") == 2
    assert "finds it sold out" not in story
    assert (
        "--nodes 3 --storage memory --workload tests.sim.test_simulation:Tickets --only " in story
    )


def test_what_no_command_can_name_is_reproduced_in_python():
    simulation = Simulation(topology=nx.path_graph("abc"), storage="memory", workloads=[Tickets])
    run = simulation.shrink(next(run for run in map(simulation.run, range(20)) if not run.ok))
    again = eval(run.failure.reproduce)
    assert (again.failure.invariant, again.steps) == ("Tickets", run.steps)


def test_workloads_run_side_by_side_and_an_invariant_needs_no_steps():
    calls = Counter()

    class Watcher(Workload):
        def on_start(self, name, node):
            calls["start"] += 1

        def setup(self, cluster):
            calls["setup"] += 1

        def check(self, cluster):
            calls["check"] += 1

        def check_settled(self, cluster):
            calls["things"] = len(cluster[0].fetch("things"))

    run = Simulation(nodes=3, steps=30, faults=["clone"], workloads=[*WORKLOADS, Watcher]).run(0)
    assert run.ok, run
    assert "Watcher" not in " ".join(step.text for step in run.steps)
    assert (calls["setup"], calls["start"]) == (1, 3 + run.counts["clone"])
    assert calls["check"] > 30 and calls["things"] > 0


def test_an_exception_fails_the_run_with_its_traceback():
    class Clumsy(Workload):
        def step(self, cluster, name, rng):
            cluster[name].begin().edit("notes", "absent")

    failure = Simulation(workloads=[Clumsy]).run(0).failure
    assert (failure.invariant, failure.detail.split(":")[0]) == ("error", "NotFoundError")
    assert '"absent"' in failure.traceback


def test_an_error_that_the_engine_only_logs_fails_the_run():
    class Observing(Workload):
        def on_start(self, name, node):
            node._core.replica.observers.add(lambda batch: 1 / 0)

    handlers = list(logging.getLogger("anabranch").handlers)
    run = Simulation(workloads=[*WORKLOADS, Observing]).run(0)
    assert "ZeroDivisionError" in run.failure.detail
    assert logging.getLogger("anabranch").handlers == handlers


@pytest.mark.parametrize("needed", [set(), {0}, {59}, {3, 4, 40}, set(range(0, 60, 7))])
def test_shrinking_finds_exactly_the_steps_that_matter(needed):
    found = []

    def attempt(steps):
        if needed <= set(steps):
            found[:] = steps
            return steps
        return None

    shrink(range(60), attempt, budget=400)
    assert set(found) == needed


def test_shrinking_keeps_to_its_budget():
    attempts = []
    shrink(range(60), attempts.append, budget=7)
    assert len(attempts) == 7


@pytest.mark.parametrize(
    "settings",
    [
        {"nodes": 0},
        {"nodes": (5, 3)},
        {"nodes": "3"},
        {"topology": "torus"},
        {"storage": "tape"},
        {"steps": -1},
        {"faults": ["flood"]},
        {"faults": "crash"},
        {"workloads": [Tickets()]},
        {"workloads": Tickets},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValidationError, match=next(iter(settings)).rstrip("s")):
        Simulation(**settings)
