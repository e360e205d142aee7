"""What must hold among nodes that can reach each other, once the network has fallen silent.

The invariants that hold at every moment are checked where that moment passes: on each write
(`machine.py`, `ledger.py`) and on each frame (`network.py`).
"""

from collections.abc import Sequence
from typing import Any

from ..node.node import Node
from .errors import InvariantError
from .ledger import Key
from .machine import Machine, World
from .reference import same


def check_group(world: World, machines: Sequence[Machine]) -> None:
    for machine in machines:
        machine.audit_disk()
        machine.audit_heads(sorted(world.ledger.holdings[machine.name].tips))
    world.raise_failure()
    _check_delivery(world, machines)
    nodes = [(machine.name, machine.node) for machine in machines if machine.node is not None]
    _check_convergence(nodes)
    for name, node in nodes:
        if problems := node.check().problems:
            raise InvariantError("integrity", f"node {name} fails its own check: {problems[0]}")


def _check_delivery(world: World, machines: Sequence[Machine]) -> None:
    holdings = {machine.name: world.ledger.holdings[machine.name].ids for machine in machines}
    everything = set().union(*holdings.values())
    for name, held in holdings.items():
        if missing := everything - held:
            event = world.ledger.first_of(missing)
            raise InvariantError("delivery", f"node {name} never received {event}")


def _check_convergence(nodes: Sequence[tuple[object, Node]]) -> None:
    (first, reference), *others = nodes
    expected, digest = _contents(reference), reference.digest()
    for name, node in others:
        found = _contents(node)
        for key in sorted(expected.keys() | found.keys()):
            if not same(expected.get(key), found.get(key)):
                difference = _difference(expected.get(key), found.get(key))
                text = f"nodes {first} and {name} disagree on {'/'.join(key)}: {difference}"
                raise InvariantError("convergence", text)
        if node.digest() != digest:
            raise InvariantError("convergence", f"nodes {first} and {name} have different digests")


def _contents(node: Node) -> dict[Key, dict[str, Any]]:
    return {(name, e.id): dict(e) for name in node.collections() for e in node.fetch(name)}


def _difference(ours: dict[str, Any] | None, theirs: dict[str, Any] | None) -> str:
    if ours is None or theirs is None:
        return "it exists on one of them only"
    if lonely := ours.keys() ^ theirs.keys():
        return f"only one of them has the field {min(lonely)!r}"
    field = min(field for field in ours if not same(ours[field], theirs[field]))
    return f"{field!r} is {ours[field]!r:.80} and {theirs[field]!r:.80}"
