"""The ledger's accounts of light nodes. It shares no code with the engine.

A light node stores only some of an entity's events. It *reflects* its head and all beneath it.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator

from .ledger import Breach, Holding, Key, Ledger


def account(
    ledger: Ledger, name: Hashable, key: Key, head: frozenset[bytes], stored: frozenset[bytes]
) -> Iterator[Breach]:
    """Take in what a light node's disk has of one entity after a write."""
    holding, entity = ledger.holdings[name], "/".join(key)
    if unknown := {id for id in head | stored if id not in ledger.entries}:
        yield "invention", f"node {name} stored {ledger.first_of(unknown)}, which nobody wrote"
        return
    beneath = _with_ancestors(ledger, [p for tip in head for p in ledger.entries[tip].parents])
    before, after = holding.by_key.get(key, frozenset()), head | beneath
    if head & beneath or not head <= stored <= after:
        yield "heads", f"the head of {entity} on node {name} is not the tips of its events"
    if head and (undone := (before - after).difference(holding.refused)):
        yield "overwriting", f"node {name} no longer reflects {ledger.first_of(undone)}"
    dropped = (before & holding.ids) - stored
    holding.discarded |= dropped.intersection(holding.refused)
    if unsaved := (dropped - ledger.hosted).difference(holding.refused):
        yield "eviction", f"node {name} dropped {ledger.first_of(unsaved)}, which no full node had"
    holding.ids -= dropped
    holding.ids |= stored
    holding.own -= dropped
    holding.by_key[key], holding.tips[key] = after, head


def _with_ancestors(ledger: Ledger, ids: Iterable[bytes]) -> set[bytes]:
    found = set(ids)
    pending = list(found)
    while pending:
        parents = ledger.entries[pending.pop()].parents - found
        found |= parents
        pending += parents
    return found


def deliverable(ledger: Ledger, light: Holding, full: Collection[bytes]) -> set[bytes]:
    """What a light node could give a full one: whole transactions, with all that they build on."""
    found: set[bytes] = set()
    for entry in ledger.entries.values():  # Parents come first.
        if entry.id == entry.transaction[0] and entry.id not in full:
            parents = (p for id in entry.transaction for p in ledger.entries[id].parents)
            is_whole = light.ids.issuperset(entry.transaction)
            if is_whole and all(parent in full or parent in found for parent in parents):
                found.update(entry.transaction)
    return found


def left_behind(
    ledger: Ledger, holding: Holding, arrived: Iterable[bytes], followed: Collection[Key]
) -> set[bytes]:
    """Events of `followed` entities that belong with those that `arrived`, and are not there."""
    transactions = {ledger.entries[id].transaction for id in arrived}
    members = (ledger.entries[id] for transaction in transactions for id in transaction)
    absent = {e.id for e in members if e.key in followed and e.id not in holding.by_key[e.key]}
    return absent - holding.discarded
