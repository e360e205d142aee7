"""A follower of changes that counts the fields of all notes. It would be `node/sizes.py`."""

from anabranch.node.engine.follower import Follower


class Sizes:
    def __init__(self, core):
        self._sizes = {}
        self._follower = Follower(core.replica, "notes", self._take)

    def _take(self, records):
        self._sizes.update((record.id, len(record.fields)) for record in records)

    def total(self):
        with self._follower.current():
            return sum(self._sizes.values())
