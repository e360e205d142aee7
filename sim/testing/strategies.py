"""Hypothesis strategies for values, DAGs, histories of real events, and ways to deliver them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC
from functools import cache
from random import Random
from typing import Final, NamedTuple, TypeAlias, TypeVar

from hypothesis import strategies as st

from ...backends import PropertyBackend
from ...node.node import Node
from ...node.write.transaction import Transaction
from ...proto.errors import ValidationError
from ...proto.event import Event
from ...proto.values import MAX_INT, MIN_INT, Ref, Value

T = TypeVar("T")
Work: TypeAlias = Callable[[Transaction], object]

_COLLECTION: Final = "notes"


@cache
def values() -> st.SearchStrategy[Value]:
    """Anything that a field can hold. NaN is left out, so that `==` can compare the results."""
    names = st.text(min_size=1, max_size=8)
    scalars = st.one_of(
        st.none(),
        st.booleans(),
        st.integers(MIN_INT, MAX_INT),
        st.floats(allow_nan=False),
        st.text(),
        st.binary(),
        st.datetimes(timezones=st.just(UTC)),
        st.builds(Ref, names, names),
    )
    return st.recursive(
        scalars,
        lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=8), inner),
        max_leaves=8,
    )


class Vertex(NamedTuple):
    id: bytes
    parents: tuple[bytes, ...]
    generation: int


class Dag:
    """A history without payloads. It is a source for `anabranch.lineage.compare`."""

    def __init__(self, events: Iterable[Vertex]) -> None:
        self.events = tuple(events)
        """Each has `id`, `parents` and `generation`. Parents come first."""
        self._by_id = {event.id: event for event in self.events}

    def get_events(self, ids: Iterable[bytes]) -> Iterator[Vertex]:
        return (self._by_id[id] for id in ids if id in self._by_id)

    def ancestors(self, ids: Iterable[bytes]) -> set[bytes]:
        """These events and everything before them."""
        found = set(ids)
        for event in reversed(self.events):
            if event.id in found:
                found.update(event.parents)
        return found

    def tips(self, ids: Iterable[bytes]) -> list[bytes]:
        """Those of the events that are no ancestor of another among them, sorted."""
        chosen = set(ids)
        return sorted(chosen - self.ancestors(p for id in chosen for p in self._by_id[id].parents))

    def clocks(self) -> st.SearchStrategy[list[bytes]]:
        """Points in this history."""
        return st.lists(st.sampled_from(list(self._by_id)), min_size=1, max_size=4).map(self.tips)

    def __repr__(self) -> str:
        edges = (f"{'+'.join(p.hex() for p in e.parents)}<-{e.id.hex()}" for e in self.events)
        return f"<Dag {' '.join(edge.removeprefix('<-') for edge in edges)}>"


def dags(*, max_size: int = 20, max_parents: int = 3) -> st.SearchStrategy[Dag]:
    """DAGs with one root. The order of ids says nothing about the order of events."""
    _check_counts(max_size=max_size, max_parents=max_parents)

    @st.composite
    def dag(draw: st.DrawFn) -> Dag:
        size = draw(st.integers(1, max_size))
        width = (max_size.bit_length() + 7) // 8
        root, *ids = (n.to_bytes(width) for n in draw(st.permutations(range(size))))
        events = [Vertex(root, (), 0)]
        for id in ids:
            chosen = draw(st.lists(st.sampled_from(events[::-1]), min_size=1, max_size=max_parents))
            parents = Dag(events).tips(event.id for event in chosen)
            events.append(Vertex(id, tuple(parents), 1 + max(e.generation for e in chosen)))
        return Dag(events)

    return dag()


class _Change(NamedTuple):
    id: str
    verb: str
    value: Value = None
    """What to set, to add, or to splice: a position, a count to delete and an insertion."""


@dataclass(frozen=True, slots=True)
class _Write:
    """Changes that can be made in any state, and that read well in a failure's report."""

    changes: list[_Change]

    def __call__(self, tx: Transaction) -> None:
        for id, verb, value in self.changes:
            note = tx.get(_COLLECTION, id) or tx.create(_COLLECTION, id=id)
            match verb:
                case "set":
                    note["title"] = value
                case "remove":
                    note.pop("title", None)
                case "add":
                    note.increment("stars", value)
                case "splice":
                    body = note.text("body")
                    position = value[0] % (len(body) + 1)
                    body.splice(position, min(value[1], len(body) - position), value[2])
                case "delete":
                    tx.delete(_COLLECTION, id)


def writes() -> st.SearchStrategy[Work]:
    """Functions for `Node.transact` that change a few `notes`, through every built-in backend."""
    splices = st.tuples(st.integers(0, 30), st.integers(0, 3), st.text("abé😀", max_size=4))
    arguments = {
        "set": values(),
        "add": st.integers(-9, 9),
        "splice": splices,
        "remove": st.none(),
        "delete": st.none(),
    }
    changes = st.one_of(
        [
            st.builds(_Change, st.sampled_from("abc"), st.just(verb), value)
            for verb, value in arguments.items()
        ]
    )
    return st.builds(_Write, st.lists(changes, min_size=1, max_size=4))


def histories(
    work: st.SearchStrategy[Work] | None = None,
    *,
    writers: int = 3,
    max_commits: int = 12,
    backends: Iterable[type[PropertyBackend]] = (),
) -> st.SearchStrategy[list[Event]]:
    """The events, oldest first, of real nodes that run `work` and now and then hear of each other.

    `work` draws functions for `Node.transact`, and defaults to `writes()`.
    """
    _check_counts(writers=writers, max_commits=max_commits)
    own_backends = tuple(backends)
    writer = st.integers(0, writers - 1)
    steps = st.tuples(writer, st.sets(writer), writes() if work is None else work)

    def play(script: list[tuple[int, set[int], Work]]) -> list[Event]:
        events: list[Event] = []
        held: list[set[Event]] = [set() for _ in range(writers)]
        with ExitStack() as stack:
            nodes = [
                stack.enter_context(
                    Node(backends=own_backends, clock=lambda: 0, entropy=Random(n).randbytes)
                )
                for n in range(writers)
            ]
            for author, heard, function in script:
                held[author].update(*[held[other] for other in heard])
                nodes[author].apply([event for event in events if event in held[author]])
                with nodes[author].begin(timeout=None) as tx:
                    function(tx)
                events += tx.events
                held[author].update(tx.events)
        return events

    return st.lists(steps, min_size=1, max_size=max_commits).map(play)


def deliveries(events: Sequence[T], *, duplicates: bool = True) -> st.SearchStrategy[list[list[T]]]:
    """Batches that hold each of `events` at least once, in any order: one for each `Node.apply`."""

    @st.composite
    def delivery(draw: st.DrawFn) -> list[list[T]]:
        repeats = st.lists(st.sampled_from(events), max_size=len(events)) if events else st.just([])
        batches: list[list[T]] = []
        for event in draw(st.permutations([*events, *(draw(repeats) if duplicates else ())])):
            if not batches or draw(st.booleans()):
                batches.append([])
            batches[-1].append(event)
        return batches

    return delivery()


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if type(count) is not int or count < 1:
            raise ValidationError(f"{name} is a number from 1 up, not {count!r}")
