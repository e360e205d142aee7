"""The simulator is only evidence if it can fail. Each test breaks the engine at a seam."""

import shlex
from collections import defaultdict

import pytest
from click.testing import CliRunner

from anabranch import Node, Text
from anabranch.backends.counter import CounterBackend
from anabranch.backends.lww import LwwBackend
from anabranch.cli import main
from anabranch.node.storage.memory.storage import MemoryStorage
from anabranch.node.sync.session import Session
from anabranch.proto import messages as wire
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.ids import Clock
from anabranch.sim import Cluster, InvariantError, Simulation, Workload
from tests.helpers import create, update

SIMULATION = Simulation(nodes=(3, 4), storage="memory", steps=40)


def first_failure(simulation=SIMULATION):
    for seed in range(30):
        if not (run := simulation.run(seed)):
            return run
    pytest.fail("the planted bug went unnoticed")


def assert_caught(invariant, within_steps):
    run = first_failure()
    assert run.failure.invariant == invariant, run
    small = SIMULATION.shrink(run)
    assert small.failure.invariant == invariant
    assert len(small.steps) <= within_steps, small
    return small


def messages(frames):
    reassembler = Reassembler()
    whole = (reassembler.add(frame, 2**30) for frame in frames)
    return [wire.decode_message(data) for data in whole if data]


def frames(messages):
    return [frame for message in messages for frame in to_frames(wire.encode_message(message))]


def rewrite_output(monkeypatch, rewrite):
    """Every session sends `rewrite(session, messages)` in place of its messages."""
    poll = Session.poll
    monkeypatch.setattr(
        Session, "poll", lambda self, now: frames(rewrite(self, messages(poll(self, now))))
    )


def rewrite_writes(monkeypatch, rewrite):
    """Storage in memory stores `rewrite(writes, log)` in place of what it is given."""
    write = MemoryStorage.write
    monkeypatch.setattr(
        MemoryStorage,
        "write",
        lambda self, writes, log, *rest, **more: write(self, *rewrite(writes, log), *rest, **more),
    )


def plant_pairwise_lww(monkeypatch):
    """A write takes a register if it descends from the holder, or else if its id is greater."""
    ancestors = defaultdict(set)

    def ancestors_of(event):
        return set(event.parents).union(*[ancestors[parent] for parent in event.parents])

    def remember(writes, log):
        for event in log:
            ancestors[event.id] = ancestors_of(event)
        return writes, log

    class Pairwise:
        def __init__(self, base):
            self.values, self.stamps = dict(base.values), dict(base.stamps)

        def apply_ready_set(self, ready):
            for event in ready.concurrency:
                for field, value in event.operations.get("lww", {}).items():
                    _, holder = self.stamps.get(field, (0, b""))
                    if holder in ancestors_of(event) or event.id > holder:
                        self.values[field], self.stamps[field] = value, (event.generation, event.id)

        def commit(self):
            return LwwBackend(self.values, self.stamps)

        def rollback(self):
            pass

    rewrite_writes(monkeypatch, remember)
    monkeypatch.setattr(LwwBackend, "begin", lambda self: Pairwise(self))


def plant_double_counting(monkeypatch):
    """The increments of an event that merges two branches are applied twice."""
    begin = CounterBackend.begin

    class Twice:
        def __init__(self, base):
            self.inner = begin(base)
            self.commit, self.rollback = self.inner.commit, self.inner.rollback

        def apply_ready_set(self, ready):
            merges = [event for event in ready.concurrency if len(event.parents) > 1]
            self.inner.apply_ready_set(ready._replace(concurrency=[*ready.concurrency, *merges]))

    monkeypatch.setattr(CounterBackend, "begin", lambda self: Twice(self))


def test_the_seeds_pass_without_a_bug():
    SIMULATION.check(range(5))


def test_the_pairwise_lww_rule_is_caught(monkeypatch):
    plant_pairwise_lww(monkeypatch)
    assert "the last write was" in assert_caught("model", within_steps=10).failure.detail


def test_the_pairwise_lww_rule_is_caught_without_a_model_too(monkeypatch):
    class OneRegister(Workload):
        def step(self, cluster, name, rng):
            with cluster[name].begin() as tx:
                (tx.get("c", "e") or tx.create("c", id="e"))["field"] = rng.random()

    plant_pairwise_lww(monkeypatch)
    run = first_failure(Simulation(storage="memory", steps=30, workloads=[OneRegister]))
    assert run.failure.invariant in ("convergence", "integrity")


def test_a_dropped_tip_is_caught(monkeypatch):
    def keep_one_tip(write):
        return write._replace(after=write.after._replace(head=Clock(write.after.head[-1:])))

    rewrite_writes(monkeypatch, lambda writes, log: ([keep_one_tip(w) for w in writes], log))
    assert_caught("heads", within_steps=4)


def test_acknowledging_before_storing_is_caught(monkeypatch):
    """Events are acknowledged at once, and stored when the next frame comes."""
    receive = Session.receive
    readers, unstored, owed = defaultdict(Reassembler), defaultdict(list), defaultdict(int)

    def receive_late(self, frame, now):
        for earlier in frames(unstored.pop(self, ())):
            receive(self, earlier, now)
        if data := readers[self].add(frame, 2**30):
            message = wire.decode_message(data)
            if type(message) is wire.Events:
                unstored[self].append(message)
                owed[self] += 1
            else:
                for whole in to_frames(data):
                    receive(self, whole, now)

    def acknowledge_early(session, outgoing):
        early = [wire.Ack(owed.pop(session))] if session in owed else []
        return early + [message for message in outgoing if type(message) is not wire.Ack]

    monkeypatch.setattr(Session, "receive", receive_late)
    rewrite_output(monkeypatch, acknowledge_early)
    assert_caught("acknowledgement", within_steps=1)


def test_a_split_transaction_is_caught(monkeypatch):
    """Each event travels in a message of its own. Acknowledgements would no longer tally."""

    def split(_, outgoing):
        for message in outgoing:
            if type(message) is wire.Events:
                yield from (message._replace(events=[event]) for event in message.events)
            elif type(message) is not wire.Ack:
                yield message

    rewrite_output(monkeypatch, split)
    assert_caught("atomicity", within_steps=1)


def test_a_counter_applied_twice_is_caught(monkeypatch):
    """Every node makes the same mistake, so they agree, and only the model can tell."""
    plant_double_counting(monkeypatch)
    assert "the increments add up to" in assert_caught("model", within_steps=8).failure.detail


def test_the_printed_command_reproduces_the_shrunk_failure(monkeypatch):
    plant_double_counting(monkeypatch)
    first = CliRunner().invoke(main, ["sim", "--runs", "3", "--nodes", "3", "--storage", "memory"])
    assert first.exit_code == 1
    story, _, rest = first.output[first.output.index("seed ") :].partition("To reproduce: ")
    command = shlex.split(rest.splitlines()[0])
    assert "--only" in command
    again = CliRunner().invoke(main, command[1:])
    assert again.exit_code == 1
    assert story in again.output


def test_nodes_that_never_stop_talking_are_caught(monkeypatch):
    def ask_again(_, outgoing):
        asks = any(type(message) is wire.Reconcile for message in outgoing)
        return outgoing + [wire.Restart()] * asks

    rewrite_output(monkeypatch, ask_again)
    with Cluster(2, delay=(0.5, 1)) as cluster, pytest.raises(InvariantError, match="silence"):
        cluster.settle()


def test_a_write_that_is_never_sent_is_caught(monkeypatch):
    rewrite_output(monkeypatch, lambda _, out: [m for m in out if type(m) is not wire.Events])
    with Cluster(2) as cluster:
        create(cluster[0], "a")
        with pytest.raises(InvariantError, match="delivery: node 1 never received"):
            cluster.settle()


def test_a_commit_that_is_not_in_the_log_is_caught(monkeypatch):
    monkeypatch.setattr(MemoryStorage, "write", lambda *_, **__: True)
    with Cluster(1) as cluster:
        create(cluster[0], "a")
        with pytest.raises(InvariantError, match="durability"):
            cluster.check()


def test_a_crash_that_loses_the_write_ahead_log_is_caught(monkeypatch):
    monkeypatch.setattr("anabranch.sim.disk._FILES", ("",))
    with Cluster(1, storage="sqlite") as cluster:
        create(cluster[0], "a")
        cluster.crash(0)
        cluster.restart(0)
        with pytest.raises(InvariantError, match="durability: node 0 has lost"):
            cluster.check()


def test_an_event_that_no_node_wrote_is_caught():
    with Cluster(2) as cluster, Node() as stranger:
        cluster[0].apply(create(stranger, "a"))
        with pytest.raises(InvariantError, match="invention"):
            cluster.settle()


def test_a_session_that_fails_between_honest_nodes_is_caught(monkeypatch):
    rewrite_output(monkeypatch, lambda _, out: out + [wire.Ack(99)] * bool(out))
    with Cluster(2) as cluster, pytest.raises(InvariantError, match="protocol"):
        cluster.settle()


def test_nodes_that_show_different_values_for_the_same_events_are_caught(monkeypatch):
    with Cluster(2) as cluster:
        create(cluster[0], "a", {"title": 1, "body": Text("x")})
        cluster.settle()
        update(cluster[0], "a", {"title": 2})

        def garble(write):
            return write._replace(after=write.after._replace(fields={"title": 2.0, "body": "x"}))

        rewrite_writes(monkeypatch, lambda writes, log: ([garble(w) for w in writes], log))
        with pytest.raises(InvariantError, match=r"convergence: .* 'title' is 2 and 2\.0"):
            cluster.settle()


def test_an_apply_that_drops_events_is_caught_although_links_would_deliver_them(monkeypatch):
    monkeypatch.setattr(Node, "apply", lambda *_: None)
    run = first_failure(Simulation(storage="memory", faults=["reordering", "partition"]))
    assert run.failure.invariant == "delivery"
