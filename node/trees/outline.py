"""The shape of one stored tree, as the node or as one of its transactions sees it.

There is one `Shape`. A transaction's places are laid over it while that transaction is the one
asking, and taken off for anyone else, so a long run of operations pays for each only once.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ...proto.ids import Key
from ..engine.follower import Follower
from ..engine.replica import Replica
from ..storage.storage import Reader, Record
from ..write.change import Change
from ..write.changeset import ChangeSet, Hook
from .shape import Place, Shape, place_of


class TreeWork(Hook):
    """What the trees note about one transaction."""

    def __init__(self) -> None:
        self.touches: list[Change] = []
        """Each change, every time that it has been handed out."""
        self.subtree_deletions: set[Key] = set()

    def touched(self, change: Change) -> None:
        self.touches.append(change)


class Outline:
    def __init__(self, replica: Replica, collection: str, field: str) -> None:
        self.collection = collection
        self.field = field
        self.shape = Shape()
        """Valid only inside `seen_by`."""
        self.placed_here: set[str] = set()
        """Entities whose place last changed along with a local commit, not by a peer alone."""
        self._commits: dict[str, int] = {}
        self._follower = Follower(replica, collection, self._take)
        self._hidden: dict[str, Place | None] = {}
        """The stored places that those of the transaction hide."""
        self._touches: list[Change] | None = None
        self._applied = 0

    @contextmanager
    def seen_by(self, changes: ChangeSet | None) -> Iterator[Reader]:
        """Make `shape` the stored tree, with what a transaction has read and written over it."""
        with self._follower.current() as reader:
            if changes is not None and TreeWork not in changes.hooks:
                changes.hook(TreeWork).touches += changes.pending.values()
            touches = None if changes is None else changes.hook(TreeWork).touches
            if touches is not self._touches:
                self.shape.update(self._hidden)
                self._hidden, self._touches, self._applied = {}, touches, 0
            self.apply_touches()
            yield reader

    def apply_touches(self) -> bool:
        """Take in what the transaction has touched since. `True` if that changed any place."""
        touched = self._touches[self._applied :] if self._touches else []
        self._applied += len(touched)
        places = {}
        for change in touched:
            collection, id = change.read.key
            if collection == self.collection:
                shown = self.shape.places.get(id)
                self._hidden.setdefault(id, shown)
                place = place_of(change.fields.get(self.field)) if change.exists else None
                if place != shown:
                    places[id] = place
        if places:
            self.shape.update(places)
        return bool(places)

    def _take(self, records: Iterable[Record]) -> None:
        places: dict[str, Place | None] = {}
        for record in records:
            id = record.id
            place = place_of((record.fields or {}).get(self.field)) if record.exists else None
            if place != self._hidden.get(id, self.shape.places.get(id)):
                # An entity that is new here may have had commits in an earlier life.
                known = self._commits.get(id, record.commits if record.life > 1 else 0)
                is_local = place is not None and record.commits > known
                (self.placed_here.add if is_local else self.placed_here.discard)(id)
            self._commits[id] = record.commits
            (self._hidden if id in self._hidden else places)[id] = place
        if places:
            self.shape.update(places)
