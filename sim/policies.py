"""The steps of a run with policies: limits that change, and discards of what they refuse."""

from random import Random

from .discarding import discard_refused, is_refused
from .faults import Fault
from .invariants import check_link
from .limits import LimitedPolicy, Limits
from .rig import Rig
from .topology import Name


class Policies:
    """Gives each full node a policy for each of its peers. Make it before any time passes."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._policies: dict[tuple[Name, Name], LimitedPolicy] = {}
        rng = rig.world.random("policies")
        for link in rig.network.links:
            for name, peer in (link, link[::-1]):
                if not (machine := rig.machines[name]).light:
                    machine.policies[peer] = self._policies[name, peer] = policy = LimitedPolicy()
                    if rng.random() < 0.5:
                        policy.change_to(Limits.draw(rng))

    def weighted(self) -> list[tuple[Fault, float]]:
        return [(self._change, 3), (self._discard, 7)] if self._policies else []

    def _change(self, name: Name, rng: Random) -> str:
        name, peer = rng.choice(list(self._policies))
        limits = Limits.draw(rng) if rng.random() < 0.7 else Limits()
        self._set(name, peer, limits)
        self._rig.world.mark(name, "policy", f"lets node {peer} {limits}")
        return f"node {name} lets node {peer} {limits}"

    def _set(self, name: Name, peer: Name, limits: Limits) -> None:
        self._policies[name, peer].change_to(limits)
        self._rig.network.wake(name)

    def _discard(self, name: Name, rng: Random) -> str:
        ends = [end for ends in self._rig.network.ends.values() for end in ends]
        if not (refused := list(filter(is_refused, ends))):
            return "no node has refused work to discard"
        end = rng.choice(refused)
        count = discard_refused(self._rig, end)
        outcome = "gives up discarding" if count is None else f"discards {count} events:"
        return f"node {end.machine.name} {outcome} what node {end.other.machine.name} refuses"

    def check_settled(self) -> None:
        """Once the network is silent, all that the limits let through has gone through."""
        machines = self._rig.machines
        for name, peer in self._policies:
            if not machines[peer].light:
                check_link(self._rig.world, machines[name], machines[peer])

    def lift(self) -> None:
        for name, peer in self._policies:
            self._set(name, peer, Limits())
