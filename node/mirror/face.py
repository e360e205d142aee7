"""The methods of `Node` that work with files. What they need is imported on first use."""

from collections.abc import Callable
from functools import partial
from typing import IO, TYPE_CHECKING, Any, cast

from ...proto.errors import ValidationError
from ..models.model import Collection, name_of
from ..runtime.arguments import check_callback
from ..runtime.core import Core
from . import at_exit  # noqa: F401 (it must be registered before the application's handlers)

if TYPE_CHECKING:
    from ..files.disk import FilePath
    from ..node import Node
    from .mirror import Mirror
    from .reports import Imported


class Mirroring:
    _core: Core

    def mirror(
        self,
        path: "FilePath",
        *,
        debounce: float = 5.0,
        max_delay: float | None = None,
        poll: float | None = 1.0,
    ) -> "Mirror":
        """Load the file of events at `path`, and from now on keep it and the node in step.

        It is flushed `debounce` seconds after the last write, but at most `max_delay` (30, or the
        debounce if that is longer) after the first. Outside changes are looked for every `poll`
        seconds, or with `None` only by `load` and `flush`.
        """
        from .mirror import Mirror

        if self._core.replica.interests is not None:
            raise ValidationError("a light node has no whole history to mirror")
        return Mirror(self._core, path, debounce, max_delay, poll)

    async def mirror_async(self, path: "FilePath", **options: Any) -> "Mirror":
        """`mirror` for trio and asyncio."""
        from ..runtime.awaiting import in_thread

        return await in_thread(partial(self.mirror, path, **options))

    def import_records(
        self,
        collection: Collection,
        source: "FilePath | IO[bytes] | IO[str]",
        *,
        id_field: str | None = None,
        encoding: str | None = None,
        progress: Callable[[int, int | None], object] | None = None,
    ) -> "Imported":
        """Read JSON Lines or a JSON array from a path or a stream. Bad input writes nothing.

        A record whose `id_field`, or else whose `"$id"`, names an entity sets the fields that
        differ. `progress(done, total)` is called after each batch; `total` is `None` while the
        input is still being checked.
        """
        from ..transfer.importing import import_records

        self._core.check_open()
        report = progress or (lambda done, total: None)
        check_callback(report, "progress")
        return import_records(
            cast("Node", self), name_of(collection), source, id_field, encoding, report
        )

    def export_records(
        self,
        collection: Collection,
        target: "FilePath | IO[bytes] | IO[str]",
        *,
        ids: bool = True,
        array: bool = False,
    ) -> int:
        """Write a collection as JSON Lines, or as one `array`, and return the number of records.

        Each has its id under `"$id"`, unless `ids` is false. A path is replaced atomically.
        """
        from ..transfer.exporting import export_records

        self._core.check_open()
        return export_records(self._core.replica, name_of(collection), target, ids, array)

    def backup(self, path: "FilePath") -> None:
        """Copy the database, as of one moment, into a new SQLite file. Writers carry on."""
        from ..transfer.backup import backup

        self._core.check_open()
        backup(self._core.replica, path)
