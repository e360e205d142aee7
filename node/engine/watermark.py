"""Dirty tracking: a saved counter beside a modification counter, and never a flag.

The modification counter is the end of the log. A consumer (a peer, a mirror) notes it before it
saves, and raises its watermark to that afterwards. What was written during the save lies above the
watermark and stays dirty, which a flag that is cleared after the save would forget.
"""

from typing import Final

from ..storage.storage import Storage, Watermark

PEER_PREFIX: Final = "peer "
MIRROR_PREFIX: Final = "mirror "


class SavedMark:
    """One consumer's watermark, kept in the database so that it survives a restart."""

    def __init__(self, storage: Storage, name: str) -> None:
        self._storage = storage
        self._name = name

    def read(self) -> Watermark:
        return self._storage.watermarks().get(self._name, Watermark(0))

    def raise_to(self, position: int, note: bytes = b"") -> None:
        """Record a finished save. One that a later save has overtaken changes nothing."""
        self._save(Watermark(position, note), lower=False)

    def reset_to(self, position: int, note: bytes = b"") -> None:
        """Record that the consumer has been found to hold less than it once saved."""
        self._save(Watermark(position, note), lower=True)

    def _save(self, watermark: Watermark, lower: bool) -> None:
        if not self._storage.read_only:  # A watermark is only a hint, and can be done without.
            self._storage.set_watermark(self._name, watermark, lower=lower)
