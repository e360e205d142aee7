"""The faults that a simulation draws from. Each takes its own chance and says what it did."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from functools import partial
from random import Random
from typing import Final

from ..proto.errors import MissingEventError
from ..proto.event import Event
from .cluster import Cluster, rig_of
from .errors import InvariantError
from .rig import Backup
from .topology import Name

FAULTS: Final = (
    "delay",
    "loss",
    "duplication",
    "reordering",
    "partition",
    "one-way",
    "disconnect",
    "crash",
    "restore",
    "clone",
    "failed-write",
    "skew",
    "policy",
    "mirror",
)

Fault = Callable[[Name, Random], str]


class Faults:
    """The chosen faults for one cluster. Delay is no step: it belongs to the network.

    The steps of "policy" and "mirror" are in `policies.py` and `mirrors.py`.
    """

    def __init__(self, cluster: Cluster, chosen: Collection[str]) -> None:
        self._cluster = cluster
        self._rig = rig_of(cluster)
        self._chosen = chosen
        self._backups: defaultdict[Name, list[Backup]] = defaultdict(list)
        if "restore" in chosen:
            for name in cluster.names:
                self._backups[name].append(self._rig.back_up(name))

    def weighted(self) -> list[tuple[Fault, float]]:
        table: list[tuple[tuple[str, ...], Fault, float]] = [
            (("loss", "duplication", "reordering"), self._carry_events, 4),
            (("partition",), partial(self._partition, one_way=False), 2),
            (("one-way",), partial(self._partition, one_way=True), 2),
            (("disconnect",), self._disconnect, 3),
            (("crash",), self._crash, 2),
            (("restore",), self._back_up, 2),
            (("restore",), self._restore, 1.5),
            (("clone",), self._clone, 1),
            (("failed-write",), self._fail_writes, 2),
            (("skew",), self._skew, 0.5),
        ]
        chosen = set(self._chosen)
        return [(fault, weight) for names, fault, weight in table if not chosen.isdisjoint(names)]

    def _other(self, name: Name, rng: Random) -> Name:
        """A database is light or full for good, so a clone goes to a node of the same kind."""
        cluster = self._cluster
        kin = cluster.light if name in cluster.light else cluster.full
        return rng.choice([other for other in kin if other != name] or [name])

    def _partition(self, name: Name, rng: Random, one_way: bool) -> str:
        names = self._cluster.names
        side = rng.sample(names, rng.randint(1, max(len(names) - 1, 1)))
        seconds = _outage(rng)
        self._cluster.partition(side, one_way=one_way, seconds=seconds)
        who = ", ".join(str(other) for other in names if other in side)
        return f"[{who}] cannot {'send to' if one_way else 'reach'} the rest for {seconds:.1f} s"

    def _disconnect(self, name: Name, rng: Random) -> str:
        name, peer = rng.sample(rng.choice(self._cluster.links or [(name, name)]), 2)
        silently = rng.random() < 0.5
        self._cluster.disconnect(name, peer, silently=silently)
        if silently:
            return f"the connection swallows what node {name} sends to node {peer}"
        return f"node {name} drops its connection to node {peer}, which is not told"

    def _crash(self, name: Name, rng: Random) -> str:
        seconds, silently = _outage(rng) / 2, rng.random() < 0.5
        self._cluster.crash(name, silently=silently, seconds=seconds)
        return f"node {name} crashes{' silently' * silently} for {seconds:.1f} s"

    def _back_up(self, name: Name, rng: Random) -> str:
        self._backups[name].append(self._cluster.backup(name))
        return f"node {name} is backed up"

    def _restore(self, name: Name, rng: Random) -> str:
        # Any node could be restored to its first, empty backup; a later one is of more interest.
        later = [other for other, backups in self._backups.items() if len(backups) > 1]
        if later and rng.random() < 0.8:
            name = rng.choice(later)
            backup = rng.choice(self._backups[name][1:])
        else:
            backup = self._backups[name][0]
        self._cluster.restore(name, backup)
        return f"node {name} is restored from its backup of {backup.time:.2f} s"

    def _clone(self, name: Name, rng: Random) -> str:
        target = self._other(name, rng)
        self._cluster.clone(name, target)
        return f"node {target} restarts from a copy of the database of node {name}"

    def _fail_writes(self, name: Name, rng: Random) -> str:
        count = rng.randint(1, 3)
        self._cluster.fail_writes(name, count)
        return f"the disk of node {name} fails its next {count} write{'s' * (count > 1)}"

    def _skew(self, name: Name, rng: Random) -> str:
        seconds = rng.uniform(-86400, 86400)
        self._cluster.skew_clock(name, seconds)
        return f"the clock of node {name} is off by {seconds:+.0f} s"

    def _carry_events(self, name: Name, rng: Random) -> str:
        """Hand a node recent events through `apply`, past the network and its partitions."""
        cluster = self._cluster
        events = cluster.events[-rng.choice((3, 10, 30, 200)) :]
        if "loss" in self._chosen and rng.random() < 0.5:
            events = [event for event in events if rng.random() < 0.8]
        if "duplication" in self._chosen:
            events = [copy for event in events for copy in [event] * rng.choice((1, 1, 1, 2))]
        if "reordering" in self._chosen:
            rng.shuffle(events)
        self._rig.world.mark(name, "apply", f"was handed {len(events)} loose events")
        disk_is_sound = not self._rig.machines[name].failing_writes
        size = rng.randint(max(len(events) // 8, 1), len(events) + 1)
        calls = [events[start : start + size] for start in range(0, len(events), size)]
        for call in calls:
            # A light node refuses an event that its snapshot may already include.
            with suppress(MissingEventError) if name in cluster.light else nullcontext():
                cluster[name].apply([bytes(event) for event in call])
            cluster.run(rng.choice((0, 0, 0.02)))
        if disk_is_sound and name not in cluster.light:
            self._check_applied(name, calls)
        return f"node {name} is handed {len(events)} loose events"

    def _check_applied(self, name: Name, calls: list[list[Event]]) -> None:
        """Links would deliver the events later, and so hide an `apply` that dropped them.

        A node that holds a part of a transaction finds that out only from a call that repeats it.
        """
        ledger = self._rig.world.ledger
        held = ledger.holdings[name].ids
        each_call = [{event.id for event in call} for call in calls]
        all_calls = set[bytes]().union(*each_call)
        for entry in (ledger.entries[id] for id in sorted(all_calls - held)):
            offers = [all_calls] if held.isdisjoint(entry.transaction) else each_call
            is_whole = any(ids.issuperset(entry.transaction) for ids in offers)
            if is_whole and all(ledger.entries[id].parents <= held for id in entry.transaction):
                text = f"node {name} was handed {entry} and all it needs, but did not store it"
                raise InvariantError("delivery", text)


def _outage(rng: Random) -> float:
    """Often too short for a heartbeat to notice, and often long enough."""
    return rng.uniform(0.1, 5) if rng.random() < 0.5 else rng.uniform(5, 25)
