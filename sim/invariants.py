"""What must hold among nodes that can reach each other, once the network has fallen silent.

The invariants that hold at every moment are checked where that moment passes: on each write
(`machine.py`, `ledger.py`) and on each frame (`network.py`).
"""

from collections.abc import Sequence
from typing import Any

from ..node.node import Node
from .errors import InvariantError
from .ledger import Key
from .light_ledger import deliverable
from .machine import Machine, World
from .reference import same


def check_group(world: World, machines: Sequence[Machine], light: Sequence[Machine]) -> None:
    """`machines` are full nodes, and `light` are the light nodes that reach one of them."""
    for machine in (*machines, *light):
        machine.audit_disk()
        machine.audit_heads(sorted(world.ledger.holdings[machine.name].tips))
    world.raise_failure()
    _check_delivery(world, machines)
    _check_convergence([(m.name, m.node) for m in machines if m.node is not None])
    for machine in light:
        _check_light(world, machine, machines[0])
    for machine in (*machines, *light):
        if machine.node and (problems := machine.node.check().problems):
            text = f"node {machine.name} fails its own check: {problems[0]}"
            raise InvariantError("integrity", text)


def check_link(world: World, sender: Machine, receiver: Machine) -> None:
    """Of two linked full nodes, one has each transaction of the other as far as it may read it.

    That is, unless it may refuse the transaction or has discarded some of it.
    """
    entries = world.ledger.entries
    ours, theirs = (world.ledger.holdings[machine.name] for machine in (sender, receiver))
    hides, locks = sender.limits_for(receiver.name).hides, receiver.limits_for(sender.name).locks
    lacking = {id for id in ours.ids - theirs.ids if not hides(entries[id].key)}
    for transaction in sorted({entries[id].transaction for id in lacking}):
        part = [entries[id] for id in transaction if id in ours.ids and not hides(entries[id].key)]
        if theirs.discarded.isdisjoint(transaction) and all(
            entry.parents <= theirs.ids and not locks(entry.key) for entry in part
        ):
            event = world.ledger.first_of(lacking.intersection(transaction))
            text = f"node {receiver.name} never received {event} from node {sender.name}"
            raise InvariantError("delivery", f"{text}, although their policies allow it")


def _check_light(world: World, light: Machine, full: Machine) -> None:
    ledger = world.ledger
    ours, theirs = ledger.holdings[light.name], ledger.holdings[full.name]
    if missing := ours.own & deliverable(ledger, ours, theirs.ids):
        text = f"the light node {light.name} never pushed {ledger.first_of(missing)}"
        raise InvariantError("delivery", f"{text}, although it has all that this takes")
    assert light.node and full.node
    for key, tips in sorted(ours.tips.items()):
        if tips == theirs.tips.get(key):
            found, expected = (_fields(node, key) for node in (light.node, full.node))
            if not same(found, expected):
                who = f"nodes {light.name} and {full.name}"
                text = f"{who} disagree on {'/'.join(key)}: {_difference(found, expected)}"
                raise InvariantError("convergence", text)


def _fields(node: Node, key: Key) -> dict[str, Any] | None:
    entity = node.get(*key)
    return None if entity is None else dict(entity)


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
