"""Reading on a light node: ask the peers that can be reached, then answer from what is held."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ....proto.errors import LimitError
from ...query.selector import Selector
from .interests import Interests


def follow(
    interests: Interests, selector: Selector, cursor: str | None = None
) -> Callable[[], None]:
    """Subscribe, and wait for each link that is up to answer. Returns how to unsubscribe."""
    interest = interests.add(selector, cursor)
    try:
        for link in interests.links:
            link._pull()
        if interest.failure:
            raise LimitError(f"the peer does not serve this query: {interest.failure}")
    except BaseException:
        interests.remove(interest)
        raise
    return lambda: interests.remove(interest)


@contextmanager
def following(interests: Interests, selector: Selector, cursor: str | None) -> Iterator[None]:
    unsubscribe = follow(interests, selector, cursor)
    try:
        yield
    finally:
        unsubscribe()
