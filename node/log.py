"""Reading the log in pages that end where a transaction ends."""

from collections.abc import Callable, Iterable, Iterator

from ..proto.event import Event, load_event
from .storage.storage import Storage, Stored


def read_log(storage: Storage, after: int, through: int, max_bytes: int) -> list[Stored]:
    """`Storage.log`, extended to the end of the transaction in which it stops."""
    return read_page(lambda at: storage.log(at, through, max_bytes) if at < through else [], after)


def read_page(read: Callable[[int], list[Stored]], after: int) -> list[Stored]:
    """`read(after)`, and as much of what follows as belongs to its last transaction."""
    page = read(after)
    if not page:
        return page
    transaction = load_event(page[-1].id, page[-1].data).transaction

    def belongs(stored: Stored) -> bool:
        return load_event(stored.id, stored.data).transaction == transaction

    size, members = transaction[2], 1
    while members < min(size, len(page)) and belongs(page[-1 - members]):
        members += 1
    while members < size and (more := read(page[-1].position)):
        for stored in more:
            if members == size or not belongs(stored):
                return page
            page.append(stored)
            members += 1
    return page


def by_transaction(events: Iterable[Event]) -> Iterator[list[Event]]:
    """Split events in log order into their transactions, or the parts of them that are there."""
    group: list[Event] = []
    for event in events:
        if group and event.transaction != group[0].transaction:
            yield group
            group = []
        group.append(event)
        if len(group) == event.transaction[2]:
            yield group
            group = []
    if group:
        yield group
