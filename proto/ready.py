"""Ready sets: the topological layers in which events reach the backends."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

E = TypeVar("E")


class ReadySet(NamedTuple, Generic[E]):
    """Events whose parents all lie in earlier ready sets or in the common history."""

    primary: Sequence[E]
    """Events that only the subject has. They are applied already and serve for comparison."""
    concurrency: Sequence[E]
    """Events that only the other side has: the ones to apply."""
