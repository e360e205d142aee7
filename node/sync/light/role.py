"""A light node's `Role`."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import NoReturn

from ....proto import messages as wire
from ....proto.errors import AccessError, ValidationError
from ....proto.event import Event
from ....proto.ids import EventId, Key
from ...engine.log import log_between
from ...engine.source import outline_of
from ...runtime.core import Core
from ..exchange import Context, Exchange
from ..policy import Policy, overrides
from ..role import Role
from .client import LightClient
from .interests import Interests


class LightRole(Interests, Role):
    pushes_everything = False

    def __init__(self, core: Core) -> None:
        super().__init__(core.replica)
        core.hooks.append(self)

    def features(self, policy: Policy) -> list[str]:
        return [wire.LIGHT, *[wire.ATTESTATIONS] * overrides(policy, "trusts")]

    def exchange(self, context: Context, peer_is_light: bool) -> Exchange:
        if peer_is_light:
            raise AccessError(
                "two light nodes cannot sync with each other; one must be a full node"
            )
        return LightClient(context, self)

    def require_history(self, purpose: str) -> NoReturn:
        raise ValidationError(f"a light node has no whole history to {purpose}")

    def discard(self, ids: Collection[EventId]) -> list[Event] | None:
        if events := super().discard(self._with_unoffered(ids)):
            records = self.replica.storage.records({event.key for event in events})
            self.dropped(sorted(key for key in records if not records[key].head), by_discard=True)
        return events

    def _with_unoffered(self, ids: Collection[EventId]) -> set[EventId]:
        """Add what builds on `ids` and is offered to no peer, and so is refused by none.

        That is a part of a transaction, or an event of an entity that was only fetched.
        """
        storage, found = self.replica.storage, set(ids)
        log = log_between(storage, 0, storage.log_end()) if ids else ()
        events = [outline_of(stored.load()) for stored in log]
        held = Counter(event.transaction for event in events)
        for event in sorted(events, key=lambda event: event.generation):
            is_part = held[event.transaction] < event.transaction.size
            if found & set(event.parents) and (is_part or storage.record(event.key).fetched):
                found.add(event.id)
        return found

    def evict(
        self,
        collection: str,
        may_send: Callable[[Key], bool],
        push: Callable[[frozenset[EventId]], set[EventId]],
    ) -> int:
        selectors = [each.selector for each in self.current.values()]
        tests = [selector.matches for selector in selectors if selector.collection == collection]
        with self.replica.storage.snapshot() as reader:
            held = (self.replica.states.with_fields(reader, r) for r in reader.scan(collection))
            heads = {
                record.key: record.head
                for record in held
                if may_send(record.key) and not any(matches(record) for matches in tests)
            }
        lacking = push(frozenset().union(*heads.values()))
        return self.drop({key: head for key, head in heads.items() if lacking.isdisjoint(head)})
