"""The methods of `Node` that derive values and make drafts."""

from typing import TYPE_CHECKING, Any

from ...proto.values import Id, key_of
from ..models.model import Collection
from ..runtime.core import Core

if TYPE_CHECKING:
    from ..drafts.draft import Draft
    from .evaluation import Deriver
    from .memo import Call


class Deriving:
    _core: Core
    _made_deriver: "Deriver | None" = None

    def revision(self, collection: Collection, id: Id) -> int:
        """A number, local to this database, that rises with each visible change of the entity.

        It is 0 for one that has never been here, and carries on through deletion and eviction.
        """
        return self._core.replica.storage.record(key_of(collection, id)).revision

    def draft(self) -> "Draft":
        """A place for unsaved changes, which only reads through it can see."""
        from ..drafts.draft import Draft

        self._core.check_open()
        return Draft(self._core, self._deriver)

    def _deriver(self) -> "Deriver":
        if self._made_deriver is None:
            from .evaluation import Deriver

            with self._core._lock:
                self._core.check_open()
                self._made_deriver = self._made_deriver or Deriver(self._core)
        return self._made_deriver

    def _derive(self, call: "Call") -> Any:
        deriver = self._deriver()
        return deriver.derive(call, deriver.bare)
