"""Writing a file that the user names. It replaces an earlier one of its kind, and nothing else."""

import json
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Final, NamedTuple

from ...proto.errors import ValidationError
from ...proto.limits import KIB
from ..storage.storage import MIRROR_PREFIX, Storage
from .disk import FilePath, create, draft_of, failing_as, open_synced, publish, resolve

_DESCRIPTOR: Final = re.compile(r"/dev/(stdout|stderr|fd/\d+)")
_SQLITE_SIDE_FILE: Final = re.compile(r"(.+)-(wal|shm|journal)", re.DOTALL)
_BINARY_OR_MIRROR: Final = re.compile(r'\x00|"anabranch": ?\d+, ?"collection":')
_OTHER_FORMATS: Final = ("{", "[", "<", "-----BEGIN")


class FileKind(NamedTuple):
    name: str
    start: str
    """A regular expression for how such a file begins."""
    suffixes: tuple[str, ...]
    """These decide for a text that has no recognisable format."""


@contextmanager
def open_output(
    target: FilePath, kind: FileKind, storage: Storage | None = None
) -> Iterator[IO[bytes]]:
    """A file whose content replaces `target` at the exit, atomically and durably."""
    path = check_output(target, kind, storage)
    with failing_as(f"write {path!r}"):
        if is_stream(target):
            with open(target, "ab") as file:
                yield file
            return
        with draft_of(path) as draft:
            with open_synced(create(draft, like=path)) as new:
                yield new
            publish(draft, path)


def check_output(target: FilePath, kind: FileKind, storage: Storage | None = None) -> str:
    """The real path of `target`. Raises if writing there would destroy something else."""
    path = resolve(target, storage) if storage else os.path.realpath(target)
    if storage and MIRROR_PREFIX + path in storage.watermarks():
        raise ValidationError(f"{path!r} is this database's mirror; name another file")
    with failing_as(f"write {path!r}"):
        check_name_is_usable(target)
        if os.path.exists(path) and not is_stream(target) and not _is_of_kind(path, kind):
            raise ValidationError(
                f"{path!r} is not {kind.name}, and is left as it is; "
                "name another file, or delete this one first"
            )
    return path


def check_name_is_usable(target: FilePath) -> None:
    """Raise if the folder is missing, or if SQLite would use the name for another database."""
    os.stat(os.path.join(os.path.dirname(target), "."))  # `realpath` accepts "new/" and "no/../x".
    side_file = _SQLITE_SIDE_FILE.fullmatch(os.path.realpath(target))
    if side_file and os.path.isfile(side_file[1]):
        raise ValidationError(
            f"SQLite keeps the name {side_file[0]!r} for {side_file[1]!r}; name another file"
        )


def is_stream(target: FilePath) -> bool:
    """Whether `target` is a pipe, a terminal or an open descriptor, which cannot be replaced."""
    kind = stat.S_IFMT(os.stat(target).st_mode) if os.path.exists(target) else None
    return kind in (stat.S_IFIFO, stat.S_IFCHR) or bool(_DESCRIPTOR.fullmatch(os.fspath(target)))


def _is_of_kind(path: str, kind: FileKind) -> bool:
    # A database in use is not even read: closing it would drop this process's locks on it.
    if not os.path.isfile(path) or os.path.exists(f"{path}-wal"):
        return False
    with open(path, "rb") as file:
        data = file.read(64 * KIB)
    text = data.decode(json.detect_encoding(data), "replace").strip()
    if _BINARY_OR_MIRROR.search(text):
        return False
    if not text or re.match(kind.start, text):
        return True
    return path.lower().endswith(kind.suffixes) and not text.startswith(_OTHER_FORMATS)
