"""Reading the log: a stretch of it, or pages that end where a transaction ends."""

from collections.abc import Callable, Iterable, Iterator

from ...proto.event import Event
from ...proto.ids import Key
from ...proto.limits import MAX_TRANSACTION_BYTES, MAX_TRANSACTION_ITEMS, MIB
from ..storage.storage import Storage, Stored


def log_between(storage: Storage, after: int, through: int) -> Iterator[Stored]:
    """Every event with `after < position <= through`, read a page at a time."""
    while after < through and (page := storage.log(after, through, MIB)):
        yield from page
        after = page[-1].position


def read_log(storage: Storage, after: int, through: int, max_bytes: int) -> list[Stored]:
    """`Storage.log`, extended to the end of the transaction in which it stops."""
    return read_page(lambda at: storage.log(at, through, max_bytes) if at < through else [], after)


def read_page(read: Callable[[int], list[Stored]], after: int) -> list[Stored]:
    """`read(after)`, and as much of what follows as belongs to its last transaction."""
    page = read(after)
    if not page or (transaction := page[-1].load().transaction)[2] == 1:
        return page
    length = len(page)
    end = length - 1
    while end and page[end - 1].load().transaction == transaction:
        end -= 1

    def onward(at: int) -> Iterator[Event]:
        while True:
            if at == len(page):
                page.extend(read(page[-1].position))
            if at == len(page):
                return
            yield page[at].load()
            at += 1

    groups = by_transaction(onward(end))
    while end < length:
        end += len(next(groups))
    return page[:end]


def by_transaction(events: Iterable[Event]) -> Iterator[list[Event]]:
    """Split events in log order into their transactions, or the parts of them that are there.

    A dishonest writer can give one transaction id to many events. So a group also ends where no
    honest transaction could go on; otherwise one stored run could be too large ever to relay.
    """
    group: list[Event] = []
    keys: set[Key] = set()
    size = items = 0
    for event in events:
        if not group and event.transaction.size == 1:
            yield [event]
            continue
        if group and (
            event.transaction != group[0].transaction
            or event.key in keys
            or size + len(event.data) > MAX_TRANSACTION_BYTES
            or items + event.items > MAX_TRANSACTION_ITEMS
        ):
            yield group
            group = []
        if not group:
            keys, size, items = set(), 0, 0
        group.append(event)
        keys.add(event.key)
        size, items = size + len(event.data), items + event.items
        if len(group) == event.transaction.size:
            yield group
            group = []
    if group:
        yield group
