"""The shape of one stored tree, as the node or as one of its transactions sees it.

There is one `Shape`. A transaction's places are laid over it while that transaction is the one
asking, and taken off for anyone else, so a long run of operations pays for each only once.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..engine.follower import Change, Follower
from ..engine.replica import Replica
from ..storage.storage import Reader
from ..write.edit import Edit
from ..write.transaction import Transaction
from .shape import Place, Shape, place_of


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
        self._covered: dict[str, Place | None] = {}
        """The stored places that those of the transaction hide."""
        self._journal: list[Edit] | None = None
        self._followed = 0

    @contextmanager
    def seen_by(self, tx: Transaction | None) -> Iterator[Reader]:
        """Make `shape` the stored tree, with what `tx` has read and written in its place."""
        with self._follower.current() as reader:
            if tx is not None and tx._journal is None:
                tx._journal = list(tx._edits.values())
            journal = None if tx is None else tx._journal
            if journal is not self._journal:
                self.shape.update(self._covered)
                self._covered, self._journal, self._followed = {}, journal, 0
            self.follow()
            yield reader

    def follow(self) -> bool:
        """Take in what the transaction has touched since. `True` if that changed any place."""
        edits = self._journal[self._followed :] if self._journal else []
        self._followed += len(edits)
        changes = {}
        for edit in edits:
            if edit.collection == self.collection:
                shown = self.shape.places.get(edit.id)
                self._covered.setdefault(edit.id, shown)
                place = place_of(edit._fields.get(self.field)) if edit._life % 2 else None
                if place != shown:
                    changes[edit.id] = place
        if changes:
            self.shape.update(changes)
        return bool(changes)

    def _take(self, changes: Iterable[Change]) -> None:
        places: dict[str, Place | None] = {}
        for record, fields in changes:
            id = record.key[1]
            place = None if fields is None else place_of(fields.get(self.field))
            if place != self._covered.get(id, self.shape.places.get(id)):
                # An entity that is new here may have had commits in an earlier life.
                known = self._commits.get(id, record.commits if record.life > 1 else 0)
                is_local = place is not None and record.commits > known
                (self.placed_here.add if is_local else self.placed_here.discard)(id)
            self._commits[id] = record.commits
            (self._covered if id in self._covered else places)[id] = place
        if places:
            self.shape.update(places)
