"""The built-in workload: every backend, deletions, and transactions over several entities.

Each write is made twice: on a node, and as an intent for the reference model. Whatever a node
shows must be what the model makes of the changes on that node's disk, and so must the
results of its live queries.
"""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from random import Random
from typing import Any, Final, NamedTuple

from ..backends.counter import Counter
from ..backends.text.field import Text
from ..node.node import Node
from ..node.write.edit import Edit
from ..node.write.transaction import Transaction
from ..proto.errors import ConflictError
from ..proto.values import Ref
from .cluster import Cluster, rig_of
from .errors import InvariantError
from .reference import Action, Add, Change, Intent, Outcome, Put, Remove, Type
from .topology import Name
from .views import Rows, Views
from .workload import Workload

_COLLECTION: Final = "things"
_HOT_IDS: Final = ("a", "a", "a", "b", "b", "c", "d")
"""Few, so that writers meet. A write goes to one of many other ids now and then."""
_COLD_IDS: Final = 60
_KINDS: Final[Mapping[str, tuple[type[Intent], ...]]] = {
    "title": (Put,),
    "rank": (Put,),
    "body": (Type,),
    "score": (Add,),
    "extra": (Put, Put, Remove),
    "shifting": (Put, Type, Add, Remove),
}
_RANKS: Final = (None, 1, 2, 3)
"""Few, so that live queries meet ties and nulls."""
_TEMPLATES: Final = {"body": "Hi 😀!", "shifting": ""}
"""Initial texts that several nodes may create independently, and that must then appear once."""
_TWO_BYTES: Final = (*range(0x400, 0x483), *range(0x48A, 0x507))
"""Without the combining marks: assigning one retypes its base, which would then occur twice."""
_ALPHABETS: Final = (_TWO_BYTES, range(0x4E00, 0xA000), range(0x20000, 0x110000))
_NOTHING: Final[frozenset[bytes]] = frozenset()
_LARGE: Final = 2500
"""Bytes beyond which SQLite keeps an entity as a checkpoint and a tail of events."""


class _Write(NamedTuple):
    seen: Outcome
    action: Action
    intents: dict[str, Intent]


class MixedWorkload(Workload):
    """Registers, texts and counters in the collection `things`, held to the reference model."""

    allows_light_nodes = True

    def __init__(self) -> None:
        self._views = Views(_COLLECTION)
        self._changes: dict[bytes, Change] = {}
        self._outcomes: dict[frozenset[bytes], Outcome] = {}
        self._ids: dict[str, None] = {}
        self._checked: dict[Name, dict[str, frozenset[bytes]]] = {}
        self._rows: dict[Name, Rows] = {}
        """As of the last `check`."""
        self._alphabets = [iter(alphabet) for alphabet in _ALPHABETS]

    def on_start(self, name: Name, node: Node) -> None:
        self._checked[name], self._rows[name] = {}, {}
        self._views.on_start(name, node)

    def setup(self, cluster: Cluster) -> None:
        for name, node in cluster.running.items():
            rng = rig_of(cluster).world.random("views", name)
            for _ in range(rng.randint(0, 1) + (name in cluster.light)):
                self._views.open(name, node, rng)

    def step(self, cluster: Cluster, name: Name, rng: Random) -> str:
        if rng.random() < (0.25 if name in cluster.light else 0.05):
            return self._views.change(name, cluster[name], rng)
        ids = sorted({self._pick_id(rng) for _ in range(rng.choice((1, 1, 1, 2, 3, 5)))})
        self._ids.update(dict.fromkeys(ids))
        tx = cluster[name].begin(timeout=None)
        writes = {id: self._write(tx, id, self._seen(cluster, name, id), rng) for id in ids}
        text = "; ".join(_describe(id, write) for id, write in writes.items())
        chance = rng.random()
        if chance < 0.03:
            tx.rollback()
            return f"rolls back: {text}"
        if chance < 0.06:
            return f"wins a local race: {self._race(cluster, name, tx, ids[0], rng)}"
        if chance < 0.25:  # What peers send meanwhile must neither fail the commit nor be lost.
            cluster.run(rng.uniform(0.01, 0.5))
            text = f"slowly: {text}"
        self._commit(tx, writes)
        return text

    def check(self, cluster: Cluster) -> None:
        holdings = rig_of(cluster).world.ledger.holdings
        for name, node in cluster.running.items():
            checked, by_key = self._checked[name], holdings[name].by_key
            for id in self._ids:
                seen = by_key.get((_COLLECTION, id), _NOTHING)
                if (old := checked.get(id)) is not seen and old != seen:
                    checked[id] = seen
                    entity = node.get(_COLLECTION, id)
                    self._compare(name, id, seen, None if entity is None else dict(entity))
                    self._rows[name] = {**self._rows[name], id: self._outcome(seen)}
            self._views.check(name, self._rows[name])

    def check_settled(self, cluster: Cluster) -> None:
        for name, node in cluster.running.items():
            found = {entity.id: dict(entity) for entity in node.fetch(_COLLECTION)}
            for id in sorted(found.keys() | self._ids):
                self._compare(name, id, cluster.seen(name, _COLLECTION, id), found.get(id))
        full = cluster.full[0]
        for name in cluster.light:
            is_current = partial(self._is_current, cluster, name, full)
            self._views.check_current(name, self._rows[name], self._rows[full], is_current)

    def _is_current(self, cluster: Cluster, light: Name, full: Name, id: str) -> bool:
        ours, theirs = (cluster.seen(name, _COLLECTION, id) for name in (light, full))
        # A fault has destroyed events that a snapshot includes, so the heads cannot be compared.
        lost = ours - theirs - rig_of(cluster).world.ledger.holdings[light].ids
        return theirs <= ours or bool(lost and cluster[light].counters.get("undecided"))

    def _compare(
        self, name: Name, id: str, seen: frozenset[bytes], fields: dict[str, Any] | None
    ) -> None:
        if objection := self._outcome(seen).objection(fields):
            raise InvariantError("model", f"{_COLLECTION}/{id} on node {name}: {objection}")

    def _seen(self, cluster: Cluster, name: Name, id: str) -> Outcome:
        return self._outcome(cluster.seen(name, _COLLECTION, id))

    def _outcome(self, seen: frozenset[bytes]) -> Outcome:
        if seen not in self._outcomes:
            if not seen <= self._changes.keys():
                text = f"{_COLLECTION!r} has an event that no commit of this workload returned"
                raise InvariantError("invention", text)
            self._outcomes[seen] = Outcome(self._changes[id] for id in seen)
        return self._outcomes[seen]

    def _pick_id(self, rng: Random) -> str:
        return rng.choice(_HOT_IDS) if rng.random() < 0.8 else f"x{rng.randrange(_COLD_IDS)}"

    def _commit(self, tx: Transaction, writes: Mapping[str, _Write]) -> None:
        tx.commit()
        events = {event.entity: event.id for event in tx.events}
        if events.keys() != writes.keys():
            raise InvariantError("model", f"a write to {sorted(writes)} changed {sorted(events)}")
        for id, (seen, action, intents) in writes.items():
            self._changes[events[id]] = seen.then(events[id], action, intents)

    def _race(self, cluster: Cluster, name: Name, loser: Transaction, id: str, rng: Random) -> str:
        rival = cluster[name].begin(timeout=None)
        write = self._write(rival, id, self._seen(cluster, name, id), rng)
        self._commit(rival, {id: write})
        try:
            loser.commit()
        except ConflictError:
            return _describe(id, write)
        raise InvariantError("isolation", f"two transactions on node {name} both wrote {id!r}")

    def _write(self, tx: Transaction, id: str, seen: Outcome, rng: Random) -> _Write:
        chance = rng.random()
        if seen.exists and chance < 0.06:
            tx.delete(_COLLECTION, id)
            if chance < 0.04:
                return _Write(seen, "delete", {})
        elif seen.exists:
            edit = tx.edit(_COLLECTION, id)
            return _Write(seen, "edit", self._write_fields(edit, seen, rng))
        edit = tx.create(_COLLECTION, id=id)
        return _Write(seen, "create", self._write_fields(edit, Outcome(()), rng))

    def _write_fields(self, edit: Edit, seen: Outcome, rng: Random) -> dict[str, Intent]:
        intents: dict[str, Intent] = {}
        for field in rng.sample(list(_KINDS), rng.randint(1, 3)):
            kind = rng.choice(_KINDS[field])
            if kind is Type:
                intents[field] = self._type(edit, field, seen, rng)
            elif kind is Add:
                intents[field] = _add(edit, field, seen, rng)
            elif kind is Remove and seen.kind(field) is not Remove:
                del edit[field]
                intents[field] = Remove()
            else:
                value = rng.choice(_RANKS) if field == "rank" else _value(rng)
                # A bare string or integer would be taken for an edit of the text or the counter.
                edit[field] = value = value if seen.kind(field) in (Put, Remove) else [value]
                intents[field] = Put(value)
        return intents

    def _type(self, edit: Edit, field: str, seen: Outcome, rng: Random) -> Type:
        before = seen.characters(field)
        if seen.kind(field) is Type:
            text, typed = str(edit[field]), ""
        else:
            # Only a field's first text is an initial one, so only it may repeat another writer's.
            is_first = not seen.has_text(field)
            text = typed = _TEMPLATES[field] if is_first and rng.random() < 0.6 else self._word(rng)
            edit[field] = Text(text)
        for _ in range(rng.randint(1 if seen.kind(field) is Type else 0, 2)):
            start = rng.choice((0, len(text), rng.randint(0, len(text))))
            end = min(start + rng.choice((0, 0, 1, 3, 400)), len(text))
            word = "" if end > start and rng.random() < 0.5 else self._word(rng)
            text, typed = text[:start] + word + text[end:], typed + word
            if rng.random() < 0.3:
                edit[field] = text
            else:
                edit.text(field).splice(start, end - start, word)
        return Type(frozenset(typed), frozenset(before.union(typed).difference(text)), text)

    def _word(self, rng: Random) -> str:
        """Characters that nobody has typed yet, of two, three and four bytes."""
        length = _LARGE // 4 if rng.random() < 0.01 else rng.randint(1, 4)
        alphabets = rng.choices(self._alphabets, k=length)
        return "".join(chr(next(a, 0) or next(self._alphabets[-1])) for a in alphabets)


def _add(edit: Edit, field: str, seen: Outcome, rng: Random) -> Add:
    amount = rng.choice((1, 1, 1, -1, rng.randint(2, 10**12)))
    if seen.kind(field) is Add and rng.random() < 0.8:
        edit.increment(field, amount)
    else:
        edit[field] = Counter(seen.total(field) + amount)
    return Add(amount)


def _value(rng: Random) -> Any:
    number = rng.randrange(10**6)
    if rng.random() < 0.06:
        return rng.randbytes(_LARGE)
    moment = datetime.fromtimestamp(number, UTC)
    plain = (number, f"v{number}", number / 8, None, number % 2 == 0, moment)
    return rng.choice((*plain, Ref(_COLLECTION, "a"), [number, "é"], {"n": {"m": number}}))


def _describe(id: str, write: _Write) -> str:
    verbs = {Put: "set", Remove: "remove", Add: "add to", Type: "type in"}
    parts = ", ".join(f"{verbs[type(intent)]} {field}" for field, intent in write.intents.items())
    return f"{write.action} {id}" + (f" ({parts})" if parts else "")
