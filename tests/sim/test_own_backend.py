import json

import pytest

from anabranch.sim import Simulation, Workload


class Highest:
    """Each field keeps the greatest number written to it."""

    name = "highest"
    merge = staticmethod(max)

    def __init__(self, values=()):
        self.values = dict(values)

    def begin(self):
        return type(self)(self.values)

    def apply_ready_set(self, ready):
        for event in ready.concurrency:
            for field, number in event.operations.get(self.name, {}).items():
                self.values[field] = self.merge(self.values.get(field, 0), number)

    def commit(self):
        return self

    def rollback(self):
        pass

    def dump(self):
        return json.dumps(self.values).encode()

    @classmethod
    def load(cls, data):
        return cls(json.loads(data))

    @classmethod
    def check(cls, operation):
        pass

    @classmethod
    def preview(cls, value, edit):
        return cls.merge(value or 0, edit)

    def encode(self, field, edits, writer):
        return max(edits)


class OrderDependent(Highest):
    merge = staticmethod(lambda old, new: (3 * old + new) % 10**9)


class Forgetful(Highest):
    @classmethod
    def load(cls, data):
        return cls()


def runs(backend):
    class Scores(Workload):
        backends = (backend,)

        def step(self, cluster, name, rng):
            with cluster[name].begin() as tx:
                game = tx.get("games", "g") or tx.create("games", id="g")
                game.operate(backend, "best", rng.randrange(1000))

    return map(Simulation(nodes=3, storage="mixed", steps=30, workloads=[Scores]).run, range(5))


def test_a_sound_backend_passes():
    assert [str(run) for run in runs(Highest) if not run.ok] == []


@pytest.mark.parametrize("backend", [OrderDependent, Forgetful])
def test_an_unsound_backend_is_caught(backend):
    failure = next(run.failure for run in runs(backend) if not run.ok)
    assert failure.invariant in ("convergence", "integrity")
