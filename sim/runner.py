"""One run: the steps that a seed draws, then healing, settling and the last checks.

Every step has its own time and its own stream of chance, whichever others are left out. That is
what lets a failure be shrunk to a few steps.
"""

import logging
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from random import Random
from typing import Final

from .cluster import Cluster, rig_of
from .discarding import discard_refused, is_refused
from .disk import InjectedError
from .errors import InvariantError
from .faults import Fault, Faults
from .mirrors import Mirrors
from .mixed import MixedWorkload
from .policies import Policies
from .topology import Name
from .trace import Step
from .workload import Workload

_FAULT_SHARE: Final = 0.3


class Runner:
    def __init__(
        self, cluster: Cluster, workloads: Sequence[Workload], faults: Collection[str]
    ) -> None:
        self.steps: list[Step] = []
        self._cluster = cluster
        self._rig = rig = rig_of(cluster)
        self._workloads = workloads
        self._faults = faults
        self._policies = Policies(rig) if "policy" in faults else None
        self._mirrors = Mirrors(rig) if "mirror" in faults else None

    def run(self, count: int, only: Collection[int] | None) -> None:
        cluster = self._cluster
        with _logged_errors(self._rig.world.fail):
            self._each("setup")
            actions, weights = self._actions()
            time = cluster.now
            for number in range(count if actions else 0):
                rng = self._rig.world.random("step", number)
                time += _pause(rng)
                cluster.run(max(time - cluster.now, 0))
                self._each("check")  # Also for a step that is left out: a failure may be brief.
                if only is None or number in only:
                    self._take(number, rng.choices(actions, weights)[0], rng)
                    self._each("check")
            self._settle()
            self._each("check_settled")
            cluster.check()

    def _settle(self) -> None:
        self._cluster.heal()
        self._await_silence()
        if self._policies:
            self._policies.check_settled()
            self._policies.lift()
        if self._mirrors:
            self._mirrors.check_settled()  # No time has passed, so it may still hold only parts.
        if self._mirrors or self._policies:
            self._await_silence()
        self._rig.check_agreement()  # First, or a discard could hide work that was never pushed.
        if any(isinstance(w, MixedWorkload) for w in self._workloads) and self._free_light_nodes():
            self._await_silence()
            self._rig.check_agreement()

    def _await_silence(self) -> None:
        self._rig.await_silence()
        self._each("check")  # A model can say which node is wrong; agreement only that one is.

    def _free_light_nodes(self) -> bool:
        """Discard refused work on the light nodes that could not compare heads, as a user would.

        Its own commits on events that a fault destroyed keep such a node behind until then.
        """
        cluster, ends = self._cluster, self._rig.network.ends
        stuck = [name for name in cluster.light if cluster[name].counters.get("undecided")]
        refused = (end for name in stuck for end in ends[name].copy() if is_refused(end))
        return sum(discard_refused(self._rig, end) or 0 for end in refused) > 0

    def _actions(self) -> tuple[list[Fault], list[float]]:
        work: list[tuple[Fault, float]] = [
            (partial(self._work, workload), workload.weight)
            for workload in self._workloads
            if type(workload).step is not Workload.step and workload.weight > 0
        ]
        sources = (Faults(self._cluster, self._faults), self._policies, self._mirrors)
        faults = [fault for source in sources if source for fault in source.weighted()]
        actions, weights = [], []
        for group, share in ((work, 1 - _FAULT_SHARE), (faults, _FAULT_SHARE)):
            total = sum(weight for _, weight in group)
            actions += [action for action, _ in group]
            weights += [share * weight / total for _, weight in group]
        return actions, weights

    def _take(self, number: int, action: Fault, rng: Random) -> None:
        cluster = self._cluster
        start, names = cluster.now, cluster.names
        name = rng.choice(names)
        if name not in cluster.running:
            if not cluster.running:
                return
            first = names.index(name)
            name = next(n for n in names[first:] + names[:first] if n in cluster.running)
        text = f"node {name} was in the middle of this step"
        try:
            text = action(name, rng)
        except InjectedError:
            text = f"node {name} tries to write, and its disk fails"
        finally:
            self.steps.append(Step(number, start, text))

    def _work(self, workload: Workload, name: Name, rng: Random) -> str:
        with _asserting(workload):
            text = workload.step(self._cluster, name, rng)
        return f"node {name}: {text or f'a step of {type(workload).__name__}'}"

    def _each(self, method: str) -> None:
        self._cluster.check()
        for workload in self._workloads:
            with _asserting(workload):
                getattr(workload, method)(self._cluster)


def _pause(rng: Random) -> float:
    """Mostly too short for the last write to have spread."""
    return rng.expovariate(1 / rng.choice((0.002, 0.02, 0.2, 2)))


@contextmanager
def _asserting(workload: Workload) -> Iterator[None]:
    """A workload's plain `assert` is an invariant, which goes by the workload's name."""
    try:
        yield
    except InvariantError:
        raise
    except AssertionError as error:
        detail = str(error) or "an assertion failed"
        raise InvariantError(type(workload).__name__, detail) from error


class _ErrorHandler(logging.Handler):
    def __init__(self, fail: Callable[[str, str], None]) -> None:
        super().__init__(logging.ERROR)
        self._fail = fail
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info and record.exc_info[1]
        if threading.get_ident() == self._thread and not isinstance(error, InjectedError):
            self._fail("error", record.getMessage() + (f": {error!r}" if error else ""))


@contextmanager
def _logged_errors(fail: Callable[[str, str], None]) -> Iterator[None]:
    """The engine only logs what goes wrong in an observer or a callback. Here it fails the run."""
    logger, handler = logging.getLogger("anabranch"), _ErrorHandler(fail)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
