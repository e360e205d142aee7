"""The methods of `Node` that declare rules and trees."""

from typing import TYPE_CHECKING, Literal

from ...proto.errors import ValidationError
from ...proto.ids import check_name
from ..models.model import Collection, name_of
from ..runtime.arguments import check_callback
from ..runtime.core import Core

if TYPE_CHECKING:
    from ..trees.tree import Tree
    from .links import LinkField
    from .rulebook import Rulebook
    from .validators import Validator


class Guarding:
    """Rules bind this node's own commits until it is closed. A peer's events are never refused."""

    _core: Core

    def require_reference(
        self,
        collection: Collection,
        field: str,
        to: Collection | None = None,
        *,
        on_delete: Literal["refuse", "allow"] = "refuse",
    ) -> None:
        """Each `Ref` written to `field`, alone or in a list, must name an entity that exists.

        `to` is the collection that it must be in. Deleting an entity while the field refers to it
        is refused, unless `on_delete` allows that. The last declaration of a field counts.
        """
        collection = name_of(collection)
        link = _link(collection, field)
        to = None if to is None else name_of(to)
        if on_delete not in ("refuse", "allow"):
            raise ValidationError(f'on_delete must be "refuse" or "allow", not {on_delete!r}')
        self._rulebook(collection).add_reference(link, to, protects=on_delete == "refuse")

    def require_acyclic(self, collection: Collection, field: str) -> None:
        """Following the `Ref`s in `field` must never lead back to where it began."""
        collection = name_of(collection)
        self._rulebook(collection).add_acyclic(_link(collection, field))

    def require_valid(self, collection: Collection, validator: "Validator") -> None:
        """Call `validator` with each entity that a commit creates or edits in `collection`.

        If it raises, or returns something false other than `None`, the commit is refused.
        """
        check_callback(validator, "a validator")
        collection = name_of(collection)
        self._rulebook(collection).add_validator(collection, validator)

    def tree(self, collection: Collection, field: str = "place") -> "Tree":
        """The collection as an ordered tree. Each entity's parent and position are in `field`."""
        from ..trees.tree import Tree

        collection, field = name_of(collection), check_name(field, "a field name")
        return Tree(self._core, self._rulebook(collection).outline(collection, field))

    def _rulebook(self, collection: str) -> "Rulebook":
        from .rulebook import Rulebook

        core = self._core
        with core._lock:
            core.check_open()
            if not isinstance(core.rule, Rulebook):
                core.rule = Rulebook(core.replica)
            return core.rule


def _link(collection: str, field: str) -> "LinkField":
    from .links import LinkField

    return LinkField(collection, check_name(field, "a field name"))
