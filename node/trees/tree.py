"""Ordered trees over the entities of one collection.

An operation does what it would do to the tree that its caller sees, and moves nothing else. It
checks everything before it writes, so one that fails leaves its transaction as it was.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from ...proto.errors import NotFoundError, ValidationError
from ...proto.ids import describe
from ...proto.values import MAX_INT, Id, Value, copy_value, key_of, plain
from ..engine.entity import Entity
from ..runtime.core import Core
from ..storage.storage import Reader
from ..write.adapter import Adapted, name_of
from ..write.retry import join, run_in
from ..write.transaction import Transaction, changes_of
from .outline import Outline, TreeWork
from .positions import Position, between
from .shape import Place

T = TypeVar("T")


class Tree:
    """Made by `Node.tree`. An entity or its id names an item; the parent `None` is the top level.

    With `tx`, a method is part of that transaction and sees its changes. Without, a change is a
    transaction of its own, and a read sees one committed moment.
    """

    __slots__ = ("_core", "_outline", "_shape")

    def __init__(self, core: Core, outline: Outline) -> None:
        self._core = core
        self._outline = outline
        self._shape = outline.shape

    def __repr__(self) -> str:
        return f"Tree({self._outline.collection!r})"

    def roots(self, *, tx: Transaction | None = None) -> list[Entity]:
        """The top level, in order."""
        return self.children(None, tx=tx)

    def children(self, id: Id | None, *, tx: Transaction | None = None) -> list[Entity]:
        """The entities directly under `id`, in order."""
        [id] = self._ids(id)
        with self._reading(tx, id) as reader:
            return self._entities(reader, tx, [child for _, child in self._shape.children(id)])

    def parent(self, id: Id, *, tx: Transaction | None = None) -> Entity | None:
        """The entity that `id` is shown under, or `None` for a root."""
        id = self._id(id)
        with self._reading(tx, id) as reader:
            parent = self._shape.parent(id)
            return None if parent is None else self._entities(reader, tx, [parent])[0]

    def ancestors(self, id: Id, *, tx: Transaction | None = None) -> list[Entity]:
        """The parent first and the root last."""
        id = self._id(id)
        with self._reading(tx, id) as reader:
            return self._entities(reader, tx, list(self._shape.ancestors(id)))

    def walk(
        self, id: Id | None = None, *, tx: Transaction | None = None
    ) -> list[tuple[int, Entity]]:
        """`id` and all below it, or the whole tree, in document order, with depths from 0."""
        [id] = self._ids(id)
        with self._reading(tx, id) as reader:
            depths = {found: depth for depth, found in self._shape.walk(id)}
            return [(depths[e.id], e) for e in self._entities(reader, tx, list(depths))]

    def append(
        self,
        parent: Id | None,
        fields: Mapping[str, Value] | Adapted | None = None,
        *,
        id: str | None = None,
        tx: Transaction | None = None,
    ) -> str:
        """Create an entity as the last child of `parent`, and return its id."""
        return self.insert(parent, fields, id=id, tx=tx)

    def insert(
        self,
        parent: Id | None,
        fields: Mapping[str, Value] | Adapted | None = None,
        *,
        index: int | None = None,
        before: Id | None = None,
        after: Id | None = None,
        id: str | None = None,
        tx: Transaction | None = None,
    ) -> str:
        """Create a child of `parent`, and return its id.

        It goes at `index`, counted as by `list.insert`, or next to a sibling, or else last.
        """
        collection, field = self._outline.collection, self._outline.field
        if isinstance(fields, Mapping) and field in fields:
            raise ValidationError(f"the tree keeps the field {field!r} itself; leave it out")
        if isinstance(fields, Adapted) and name_of(type(fields)) != collection:
            raise ValidationError(f"a {type(fields).__name__} does not belong in {collection!r}")
        new = self._core.writer.next_entity_id() if id is None else self._id(id)
        parent, before, after = self._ids(parent, before, after)

        def work(tx: Transaction) -> str:
            self._touch(tx, lambda: [new, parent, before, after])
            self._require(parent)
            # A new entity of an old name does not adopt what the old one left behind.
            places = self._pinned(new)
            places |= self._make_room(tx, new, 0, parent, index, before, after)
            if isinstance(fields, Adapted):
                tx.create(fields, id=new)
            else:
                tx.create(collection, fields, new)
            self._write(tx, places)
            return new

        return self._run(tx, work)

    def move(
        self,
        id: Id,
        parent: Id | None,
        *,
        index: int | None = None,
        before: Id | None = None,
        after: Id | None = None,
        tx: Transaction | None = None,
    ) -> None:
        """Put `id`, with all below it, under `parent`. `index` counts the other children."""
        id = self._id(id)
        parent, before, after = self._ids(parent, before, after)
        shape = self._shape

        def work(tx: Transaction) -> None:
            self._touch(tx, lambda: [id, parent, before, after])
            self._touch(tx, lambda: [*shape.claimed_path(parent), *shape.roots_due_to(id)])
            self._require(id)
            self._require(parent)
            path = [] if parent is None else [parent, *shape.ancestors(parent)]
            if id in path:
                raise ValidationError(
                    f"cannot move {self._name(id)} under {parent!r}: that would form a cycle"
                )
            move = min(1 + max(shape.places[seen].move for seen in [id, *path]), MAX_INT)
            places = self._pinned(id) | self._make_room(tx, id, move, parent, index, before, after)
            self._write(tx, places)

        self._run(tx, work)

    def delete(self, id: Id, *, tx: Transaction | None = None) -> list[str]:
        """Delete `id` and all below it. Returns their ids, in document order."""
        collection, id = key_of(self._outline.collection, id)

        def subtree() -> list[str]:
            return [found for _, found in self._shape.walk(id)]

        def work(tx: Transaction) -> list[str]:
            self._touch(tx, lambda: [*subtree(), *self._shape.roots_due_to(id)])
            self._require(id)
            doomed = subtree()
            self._write(tx, {top: p for gone in doomed for top, p in self._pinned(gone).items()})
            for gone in doomed:
                tx.delete(collection, gone)
            deletions = changes_of(tx).hook(TreeWork).subtree_deletions
            deletions.update((collection, gone) for gone in doomed)
            return doomed

        return self._run(tx, work)

    def _id(self, item: Id) -> str:
        return key_of(self._outline.collection, item)[1]

    def _ids(self, *items: Id | None) -> list[str | None]:
        return [None if item is None else self._id(item) for item in items]

    @contextmanager
    def _reading(self, tx: Transaction | None, id: str | None) -> Iterator[Reader]:
        self._core.check_open()
        with self._outline.seen_by(None if tx is None else join(self._core, tx)) as reader:
            self._require(id)
            yield reader

    def _entities(self, reader: Reader, tx: Transaction | None, ids: list[str]) -> list[Entity]:
        keys = [(self._outline.collection, id) for id in ids]
        pending = {} if tx is None else changes_of(tx).pending
        stored = [key for key in keys if key not in pending]
        records = reader.records(stored) if stored else {}
        return [
            Entity(self._core.replica.states.with_fields(reader, records[key]))
            if key in records
            else Entity(pending[key].read, copy_value(pending[key].fields | pending[key].lent))
            for key in keys
        ]

    def _run(self, tx: Transaction | None, work: Callable[[Transaction], T]) -> T:
        def in_view(tx: Transaction) -> T:
            with self._outline.seen_by(changes_of(tx)):
                return work(tx)

        return run_in(self._core, tx, in_view)

    def _touch(self, tx: Transaction, wanted: Callable[[], Iterable[str | None]]) -> None:
        """Have `tx` read what an operation rests on, so that the commit judges it as it is now."""
        while True:
            for id in wanted():
                if id is not None:
                    tx.get(self._outline.collection, id)
            if not self._outline.apply_touches():
                return

    def _require(self, id: str | None) -> None:
        if id is not None and id not in self._shape.places:
            raise NotFoundError(f"{self._name(id)} does not exist")

    def _pinned(self, id: str) -> dict[str, Place]:
        """Top-level places for the entities that show as roots only because of `id`."""
        places = self._shape.places
        return {top: places[top]._replace(parent=None) for top in self._shape.roots_due_to(id)}

    def _make_room(
        self,
        tx: Transaction,
        id: str,
        move: int,
        parent: str | None,
        index: int | None,
        before: str | None,
        after: str | None,
    ) -> dict[str, Place]:
        """The place of `id`, and new ones for any siblings that leave no room before them."""
        shape = self._shape
        siblings = shape.children(parent)
        is_among = id in shape.places and shape.parent(id) == parent
        own = shape.index(id) if is_among else len(siblings)
        count = len(siblings) - is_among

        neighbour = after if before is None else before
        if [index, before, after].count(None) < 2:
            raise ValidationError("give only one of `index`, `before` and `after`")
        if neighbour is not None:
            self._require(neighbour)
            if shape.parent(neighbour) != parent:
                where = "at the top level" if parent is None else f"a child of {parent!r}"
                raise ValidationError(f"{self._name(neighbour)} is not {where}")
            at = shape.index(neighbour) + (after is not None)
            at -= own < at
        elif index is None:
            at = count
        elif type(plain(index)) is int:
            at = slice(index).indices(count)[1]
        else:
            raise ValidationError(f"an index must be an integer, not {type(index).__name__}")

        def other(at: int) -> tuple[Position, str]:
            return siblings[at + (at >= own)]

        low, end = other(at - 1)[0] if at else (), at
        while end < count and between(low, other(end)[0], id) is None:
            end += 1
        high = other(end)[0] if end < count else None
        places = {}
        for placed in [id, *[other(crowded)[1] for crowded in range(at, end)]]:
            position = between(low, high, placed)
            assert position is not None
            low = position
            places[placed] = Place(parent, low, move if placed == id else shape.places[placed].move)
        return places

    def _write(self, tx: Transaction, places: Mapping[str, Place]) -> None:
        for id, place in places.items():
            # A sibling may have been deleted since the shape was read, and then needs no place.
            if edit := tx.get(self._outline.collection, id):
                edit[self._outline.field] = place.to_value()

    def _name(self, id: str) -> str:
        return describe((self._outline.collection, id))
