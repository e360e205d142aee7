"""What one node lets one peer read and write, and the `Policy` that says so to the engine."""

from functools import lru_cache
from random import Random
from typing import NamedTuple

from ..node.sync.policy import Peer, Policy
from .ledger import Key


class Limits(NamedTuple):
    """Shares of all entities, present and future. `salt` decides which ones they are."""

    hidden: float = 0
    locked: float = 0
    salt: int = 0

    @classmethod
    def draw(cls, rng: Random) -> "Limits":
        hidden, locked = rng.choice(((0.3, 0), (0.5, 0), (0, 0.3), (0, 0.3), (0, 1), (0.3, 0.3)))
        return cls(hidden, locked, rng.randrange(1000))

    def hides(self, key: Key) -> bool:
        return self.hidden > 0 and _chance(self.salt, "read", key) < self.hidden

    def locks(self, key: Key) -> bool:
        return self.locked > 0 and _chance(self.salt, "write", key) < self.locked

    def __str__(self) -> str:
        return f"read {1 - self.hidden:.0%} and write {1 - self.locked:.0%} of the entities"


@lru_cache(maxsize=4096)
def _chance(salt: int, purpose: str, key: Key) -> float:
    return Random(f"{salt}/{purpose}/{key}").random()


class LimitedPolicy(Policy):
    def __init__(self) -> None:
        self.limits = Limits()

    def change_to(self, limits: Limits) -> None:
        self.limits = limits
        self.changed()

    def may_read(self, peer: Peer, collection: str, id: str) -> bool:
        return not self.limits.hides((collection, id))

    def may_write(self, peer: Peer, collection: str, id: str) -> bool:
        return not self.limits.locks((collection, id))
